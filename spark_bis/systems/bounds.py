"""Bounds to compare the rank of a system with."""

import math

from spark_bis.checks import check_imbalance, check_k


def rank_lower_bound(k: int, *, imbalance: float = 1.0) -> float:
    """Return the paper's lower bound on the average rank of any system with k parts.

    If the imbalance is 1 + e, the bound is the square root of k(1 - e(k - 1)), and at least 1.

    Parameters
    ----------
    k : int
        The number of parts.
    imbalance : float, default 1.0
        The largest imbalance that the system may have.

    Returns
    -------
    float

    Examples
    --------
    >>> rank_lower_bound(64)
    8.0
    """
    k = check_k(k)
    slack = check_imbalance("imbalance", imbalance) - 1
    return math.sqrt(max(1.0, k * (1 - slack * (k - 1))))


def grid_bound(k: int) -> int:
    """Return the most parts that GraphX's EdgePartition2D can copy a vertex to."""
    columns = math.isqrt(k - 1) + 1
    rows = -(-k // columns)
    return columns + rows - 1
