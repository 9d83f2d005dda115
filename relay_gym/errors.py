"""Errors that are the user's to fix. The command line prints them without a traceback."""


class InputError(ValueError):
    """A scenario, file, action or argument is invalid; the message names the cause."""


class UnsupportedError(InputError):
    """A method does not apply to this scenario, or is past its size limit; the message names another."""
