"""The distributions that a hybrid mixes. Each serves batches, one word and the whole vocabulary.

An `NgramTerm` sees the last words, and a `DependencyTerm` sees the head. `mixture.py` lists those
that a model has, and `gate.py` weighs them.
"""
