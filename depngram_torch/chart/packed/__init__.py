"""The chart for scores on arcs alone: Eisner's recursion on sentences laid end to end."""
