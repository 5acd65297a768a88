"""Errors whose message is written for the user, and shown without a traceback."""


class MonitorError(Exception):
    """The work could not be done. The command exits 1."""


class InputError(MonitorError):
    """An argument, the config or a file is wrong. The command exits 2."""


def first_line(error: Exception) -> str:
    """Any error as a cause that fits a table or an alert."""
    return str(error).partition("\n")[0] or type(error).__name__
