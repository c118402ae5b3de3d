"""From files to sentences, and from sentences to batches of word ids."""
