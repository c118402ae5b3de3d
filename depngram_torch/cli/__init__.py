"""The two commands. Only this package knows Hydra."""
