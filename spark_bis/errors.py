"""The one error and the one warning that users see, and the argument checks behind them."""

import importlib
import math
import numbers
import sys
import warnings
from collections.abc import Collection
from typing import Any

MAX_PARTS = 32_768
LONG = (-(2**63), 2**63 - 1)


class BisError(ValueError):
    """Bad input. The message names the cause and the fix."""


class JobError(BisError):
    """Spark or a file system failed. The message is the innermost cause."""


class TaskTrace(Exception):
    """The stack of an error in a task. It is that error's cause, when the driver raises it."""


class BisWarning(UserWarning):
    """The result is valid, but falls short of what was asked for."""


def warn(message: str) -> None:
    """Issue a BisWarning that points at the caller's own line."""
    level, frame = 1, sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(
        ("spark_bis.", "contextlib")
    ):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, BisWarning, stacklevel=level)


def check_int(name: str, value: object, low: int, high: int) -> int:
    """Return `value` as an int, or refuse it unless it is a whole number in low..high."""
    if isinstance(value, numbers.Integral) and not isinstance(value, bool):
        number = int(value)
        if low <= number <= high:
            return number
    raise BisError(f"{name} must be an integer from {low:,} to {high:,}, got {brief(value)}")


def check_k(k: object) -> int:
    """Return the number of parts, or refuse it."""
    return check_int("k", k, 1, MAX_PARTS)


def check_imbalance(name: str, value: object) -> float:
    """Return an imbalance, or refuse it."""
    if isinstance(value, numbers.Real) and 1 <= float(value) < math.inf:
        return float(value)
    raise BisError(f"{name} must be a number of at least 1, such as 1.05, got {brief(value)}")


def check_choice(name: str, value: object, choices: Collection[str]) -> str:
    """Return `value` if it is one of `choices`, or refuse it and list them."""
    if isinstance(value, str) and value in choices:
        return value
    raise BisError(f"{name} must be one of {', '.join(choices)}, got {brief(value)}")


def check_switch(name: str, value: Any) -> bool:
    """Return a value that is True or False, of Python's or of NumPy's; or refuse it."""
    if not (getattr(value, "shape", ()) == () and value in (True, False)):
        raise BisError(f"{name} must be True or False, got {brief(value)}")
    return bool(value)


def require(module: str, purpose: str, extra: str) -> Any:
    """Import an optional module, or name the extra that installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise BisError(
            f"{purpose} needs the package {(error.name or module).partition('.')[0]}; "
            f"install spark-bis with the extra [{extra}]"
        ) from None


class _Lazy:
    def __init__(self, *requirement: str) -> None:
        self._requirement = requirement

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):  # As pickle and doctest ask for.
            raise AttributeError(name)
        return getattr(require(*self._requirement), name)


def lazily(module: str, purpose: str, extra: str) -> Any:
    """Return a stand-in for a module, which `require` imports on first use."""
    return _Lazy(module, purpose, extra)


def brief(value: object, limit: int = 200) -> str:
    """Quote a value for a message, cut to a length that a person can read."""
    text = repr(value)
    return text if len(text) <= limit else f"{text[:limit]}..."
