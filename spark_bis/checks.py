"""Checks of arguments, whose errors name the argument, the requirement and the value."""

import difflib
import math
import numbers
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from decimal import Decimal
from itertools import islice
from typing import Any, TypeVar

from spark_bis.errors import BisError, brief

MAX_PARTS = 32_768
LONG = (-(2**63), 2**63 - 1)
"""The smallest and the largest value of Spark's `long` type."""

_MAX_LISTED = 10_000_000

_Choice = TypeVar("_Choice", bound=str)


def check_int(name: str, value: object, low: int, high: int) -> int:
    """Return `value` as an int. Raise BisError unless it is an integer from `low` to `high`."""
    if isinstance(value, numbers.Integral) and not isinstance(value, bool):
        number = int(value)
        if low <= number <= high:
            return number
    raise BisError(f"{name} must be an integer from {low:,} to {high:,}, got {brief(value)}")


def check_k(k: object) -> int:
    """Return the number of parts as an int. Raise BisError if it is out of range."""
    return check_int("k", k, 1, MAX_PARTS)


def to_float(value: object) -> float:
    """Return a number as a float. Anything else, or a number beyond the floats, becomes NaN.

    NaN fails every comparison, so the caller's check of the range refuses it.
    """
    if isinstance(value, numbers.Real | Decimal) and not isinstance(value, bool):
        with suppress(OverflowError, ValueError):
            return float(value)
    return math.nan


def check_listed(name: str, ids: Iterable[Any]) -> list[Any]:
    """Return ids as a list. Raise BisError if a range or an iterator has too many to unpack."""
    is_lazy = isinstance(ids, range | Iterator)
    is_long_range = isinstance(ids, range) and bool(ids[_MAX_LISTED:])
    listed = [] if is_long_range else list(islice(ids, _MAX_LISTED + 1) if is_lazy else ids)
    if is_long_range or (is_lazy and len(listed) > _MAX_LISTED):
        raise BisError(
            f"{name} lists more than {_MAX_LISTED:,} ids, which the driver would have to hold; "
            "pass a DataFrame with a column id"
        )
    return listed


def check_imbalance(name: str, value: object) -> float:
    """Return an imbalance as a float. Raise BisError unless it is finite and at least 1."""
    if isinstance(value, numbers.Real) and 1 <= (number := to_float(value)) < math.inf:
        return number
    raise BisError(f"{name} must be a number of at least 1, such as 1.05, got {brief(value)}")


def check_switch(name: str, value: Any) -> bool:
    """Return a Python or NumPy boolean as a bool. Raise BisError for anything else."""
    is_scalar = getattr(value, "shape", ()) == ()
    if not (is_scalar and value in (True, False)):
        raise BisError(f"{name} must be True or False, got {brief(value)}")
    return bool(value)


def check_choice(name: str, value: object, choices: Collection[_Choice]) -> _Choice:
    """Return `value` if it is one of `choices`. Otherwise raise BisError with a suggestion."""
    if isinstance(value, str):
        for choice in choices:
            if value == choice:
                return choice
    raise BisError(
        f"{name} must be one of {', '.join(choices)}, got {brief(value)}"
        + did_you_mean(value, choices)
    )


def check_option_names(given: Iterable[str], known: Collection[str], function: str) -> None:
    """Raise TypeError, as Python does, if `function` was given an option that it does not have.

    >>> check_option_names(["stratgy"], ["seed", "strategy"], "fit_plan")
    Traceback (most recent call last):
    TypeError: fit_plan() got an unexpected keyword argument 'stratgy'; did you mean 'strategy'?
    """
    for name in given:
        if name not in known:
            advice = did_you_mean(name, known) or f"; its options are {', '.join(sorted(known))}"
            raise TypeError(f"{function}() got an unexpected keyword argument {name!r}{advice}")


def did_you_mean(mistyped: object, choices: Iterable[str]) -> str:
    """Return "; did you mean 'x'?" for the most similar choice, or "" if none is similar."""
    if not isinstance(mistyped, str):
        return ""
    by_lower_case = {choice.lower(): choice for choice in choices}
    matches = difflib.get_close_matches(mistyped.lower(), by_lower_case, n=1)
    return f"; did you mean {by_lower_case[matches[0]]!r}?" if matches else ""
