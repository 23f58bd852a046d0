"""Warn of shared options that mean nothing to an algorithm."""

import numpy as np

from spark_bis.algorithms.inputs.options import GraphOptions
from spark_bis.errors import warn


def ignore_weight(algorithm: str, options: GraphOptions, advice: str = "") -> None:
    """Warn if the call names a weight, and remove it from the options, so that it is not loaded."""
    if options.get("weight") is not None:
        warn(f"weight has no effect, because {algorithm} does not use weights{advice}")
    options["weight"] = None


def ignore_direction(algorithm: str, options: GraphOptions, advice: str = "") -> None:
    """Warn if the call says `directed=True`. Leaving the option out is fine, and so is False."""
    directed = options.get("directed")
    if isinstance(directed, int | np.bool_) and directed == 1:
        warn(f"directed=True has no effect, because {algorithm} follows edges both ways{advice}")
