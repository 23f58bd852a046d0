"""Decide which calls we understand under the installed version of GraphFrames."""

import functools
import inspect
import re
from collections.abc import Callable
from typing import Any

from spark_bis.errors import warn
from spark_bis.optional_imports import require

graphframes: Any = require("graphframes", "spark_bis.graphframes", "graphframes")
OriginalGraphFrame: Any = graphframes.GraphFrame
"""GraphFrames' own class, which this name keeps even after `install()`."""

TESTED_VERSIONS = ("0.11", "0.12")
_ANNOUNCED_TO_CHANGE = ("pageRank",)
"""GraphFrames plans to change what these return, which a signature may not show."""


def installed_version() -> str:
    """Return the version of GraphFrames' Python package."""
    return str(getattr(graphframes, "__version__", "unknown"))


def is_tested_version() -> bool:
    """Tell whether our tests run against this minor version of GraphFrames."""
    return ".".join(installed_version().split(".")[:2]) in TESTED_VERSIONS


def warn_if_untested() -> None:
    """Warn, once in a process, if we have not tested the installed version."""
    if not is_tested_version():
        _warn_once(installed_version())


@functools.cache
def _warn_once(version: str) -> None:
    warn(
        f"spark-bis is tested with GraphFrames {' and '.join(TESTED_VERSIONS)}, but version "
        f"{version} is installed. pageRank, and every method whose signature differs, will run in "
        f"GraphFrames and need its jar; install graphframes-py=={TESTED_VERSIONS[-1]}.* to avoid it"
    )


def may_misread(ours: Callable[..., Any]) -> bool:
    """Tell whether the installed GraphFrames may mean something else by one of our methods."""
    original = getattr(OriginalGraphFrame, ours.__name__, None)
    if original is None:
        return False
    expected = _describe(ours, keyword_only=False)
    actual = _describe(getattr(original, "fget", original))
    if is_tested_version():
        # A patch release could still add a parameter. The defaults differ within our versions.
        return list(actual[0]) != list(expected[0])
    return ours.__name__ in _ANNOUNCED_TO_CHANGE or actual != expected


def _describe(
    method: Callable[..., Any], keyword_only: bool = True
) -> tuple[dict[tuple[int, str], str], list[str]]:
    """Return a method's parameters with their defaults, and the classes that it returns."""
    signature = inspect.signature(method)
    defaults = {
        (position, parameter.name): repr(parameter.default)
        for position, parameter in enumerate(signature.parameters.values())
        if keyword_only or parameter.kind is not parameter.KEYWORD_ONLY
    }
    returned = re.findall(r"DataFrame|GraphFrame|Pregel|tuple", str(signature.return_annotation))
    return defaults, returned
