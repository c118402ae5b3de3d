"""From typed text to sentences and their tokens."""
