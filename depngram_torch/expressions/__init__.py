"""The recurring expressions of a parsed text. `search.py` shows the steps in order."""
