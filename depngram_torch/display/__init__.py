"""Trees written as CoNLL-U, text or HTML."""
