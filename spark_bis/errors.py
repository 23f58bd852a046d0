"""The errors and the warning that users see."""

import math
import sys
import warnings


class BisError(ValueError):
    """Raised for bad input or a failed job. The message names the cause and how to fix it.

    Examples
    --------
    >>> import spark_bis as bis
    >>> bis.make_plan(0)
    Traceback (most recent call last):
    spark_bis.errors.BisError: k must be an integer from 1 to 32,768, got 0
    """


class JobError(BisError):
    """Raised when Spark or a file system fails. The message is the innermost cause."""


class TaskTrace(Exception):
    """Holds the stack trace of an error in a task.

    When the driver raises the task's error again, this is attached as its `__cause__`.
    """


class BisWarning(UserWarning):
    """Issued when the result is valid but may not be what you asked for.

    Examples
    --------
    To turn these warnings into errors:

    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", BisWarning)
    """


def warn(message: str) -> None:
    """Issue a BisWarning that points at the line in the user's code that called us."""
    level = 1
    frame = sys._getframe()
    internal_modules = ("spark_bis.", "contextlib")
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(internal_modules):
        level += 1
        frame = frame.f_back
    warnings.warn(message, BisWarning, stacklevel=level)


def brief(value: object, limit: int = 200) -> str:
    """Return `repr(value)` for use in a message, truncated to `limit` characters."""
    if isinstance(value, int) and abs(value) >= 10**limit:
        return f"an integer of about {int(value.bit_length() * math.log10(2)):,} digits"
    try:
        text = repr(value)
    except ValueError:  # Python refuses to print an integer of thousands of digits.
        return f"a {type(value).__name__} that is too long to print"
    return text if len(text) <= limit else f"{text[:limit]}..."
