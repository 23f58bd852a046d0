"""Fall back on the public API when this Spark lacks a private class or method."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

FALLBACK_LOG = logging.getLogger("spark_bis.fallback")


@contextmanager
def if_possible() -> Iterator[None]:
    """Leave the block if Spark lacks a private class, method or attribute that the block uses.

    Every other error is raised as usual, such as a failed job or a mistake in our own code.
    """
    try:
        yield
    except Exception as error:
        if not _is_missing_from_spark(error):
            raise
        FALLBACK_LOG.debug("falling back to the public API: %s", error)


def _is_missing_from_spark(error: Exception) -> bool:
    # The classes are compared by name, because a Spark Connect client may not have Py4J.
    if type(error).__name__ == "Py4JError":
        return True
    if isinstance(error, TypeError):
        # Py4J takes an unknown class for a package, and fails only when it is called.
        return str(error).startswith("'JavaPackage' object")
    if isinstance(error, AttributeError):
        modules = (type(error).__module__, type(error.obj).__module__)
        return any(module.startswith(("pyspark", "py4j")) for module in modules)
    return False
