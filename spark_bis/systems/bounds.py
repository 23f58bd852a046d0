"""Ranks to measure a system against."""

import math

from spark_bis.errors import check_imbalance, check_k


def rank_lower_bound(k: int, *, imbalance: float = 1.0) -> float:
    """Return the paper's bound: no system this even on k parts has a lower average rank.

    With imbalance 1 + e, the rank is at least 1 and its square at least k(1 - e(k - 1)).

    >>> rank_lower_bound(64)
    8.0
    """
    k, slack = check_k(k), check_imbalance("imbalance", imbalance) - 1
    return math.sqrt(max(1.0, k * (1 - slack * (k - 1))))


def grid_bound(k: int) -> int:
    """Return the most parts that GraphX's EdgePartition2D can copy a vertex to."""
    columns = math.isqrt(k - 1) + 1
    return columns + -(-k // columns) - 1
