"""Import the compiled loops only when they are first used, so that the driver never loads Numba."""

from typing import Any

from spark_bis.optional_imports import lazily


def import_kernels(name: str) -> Any:
    """Return a proxy for the module `strategies.<name>`, which is imported on first use."""
    return lazily(f"spark_bis.partitioning.strategies.{name}", "fitting", "clustered")
