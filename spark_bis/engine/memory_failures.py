"""Tell from an error, or from what the cluster says of a lost process, that memory ran out."""

import re
from collections.abc import Iterable
from enum import Enum

from spark_bis.spark.causes import Cause


class MemoryFailure(Enum):
    """The ways in which memory runs out, with the surest signs first."""

    VIRTUAL_MEMORY = "YARN killed an executor's container for mapping too much virtual memory"
    CONTAINER = "the cluster killed an executor's container for using too much memory"
    ADDRESS_SPACE = "a task ran out of the address space that spark.executor.pyspark.memory allows"
    ALLOCATION = "a task ran out of memory"
    KILLED = "an executor or its Python worker was killed, probably for using too much memory"
    """The kernel kills a process that exceeds its cgroup's limit, and tells nobody why."""


_SIGNS_IN_LOSS_REASON = {
    r"beyond (the 'VIRTUAL'|virtual) memory limit|exceeding virtual": MemoryFailure.VIRTUAL_MEMORY,
    r"(exceeding|beyond)[\w' ]* memory limit|OOMKilled": MemoryFailure.CONTAINER,
    r"low on resource: (?!memory)|ephemeral local storage": None,
    r"low on resource: memory|(code|status)( is|:)? 137\b": MemoryFailure.KILLED,
}
"""A cluster manager gives its reason only as text, which holds nothing of the user's data."""


def find_memory_failure(
    causes: Iterable[Cause], limits_address_space: bool
) -> MemoryFailure | None:
    """Return the surest sign among some causes that memory ran out, if there is one."""
    found = {_failure_in(cause, limits_address_space) for cause in causes}
    return next((failure for failure in MemoryFailure if failure in found), None)


def _failure_in(cause: Cause, limits_address_space: bool) -> MemoryFailure | None:
    if cause.name == "ExecutorLostFailure":
        for sign, failure in _SIGNS_IN_LOSS_REASON.items():
            if re.search(sign, cause.message, re.IGNORECASE):
                return failure
    if cause.is_sparks("Python worker exited unexpectedly"):
        return MemoryFailure.KILLED
    if cause.is_python and (
        cause.name.endswith("MemoryError")
        or (cause.name == "OSError" and cause.message.startswith("[Errno 12]"))
        or (cause.name in ("ImportError", "OSError") and "failed to map segment" in cause.message)
    ):
        return MemoryFailure.ADDRESS_SPACE if limits_address_space else MemoryFailure.ALLOCATION
    return None
