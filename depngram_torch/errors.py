"""Errors that a user can mend."""


class UserError(ValueError):
    """Its message, one or two lines, names the cause and the remedy."""
