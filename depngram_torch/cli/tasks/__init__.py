"""One module for each `task=`, with its own keys as `Options`, and `run`."""
