"""ARPA files, the text form of a back-off N-gram model."""
