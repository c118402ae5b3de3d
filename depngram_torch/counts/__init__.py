"""Sparse N-gram tables and their smoothing."""
