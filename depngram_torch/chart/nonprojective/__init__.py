"""Trees whose arcs may cross: their sum, their best, and random ones."""
