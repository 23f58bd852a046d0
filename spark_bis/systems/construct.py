"""Build a balanced intersecting system for any number of parts.

Projective planes give the best systems, but exist only for some k. For any other k we start from a
nearby plane, and grow or fold it. docs/method.md describes these steps.
"""

import math
from collections.abc import Iterator
from functools import lru_cache
from typing import Literal, NamedTuple, get_args

from spark_bis.checks import check_choice, check_k
from spark_bis.systems.fold import fold
from spark_bis.systems.planar import PlanarSystem
from spark_bis.systems.singer import difference_set, plane_size, prime_base
from spark_bis.systems.system import System
from spark_bis.systems.table import tabulate

Construction = Literal["best", "paper"]
CONSTRUCTIONS: tuple[Construction, ...] = get_args(Construction)
# Every order of a plane that is needed for up to 32,768 parts. Order 1 is the triangle.
_ORDERS = [1, *(q for q in range(2, 182) if prime_base(q))]


class _Growth(NamedTuple):
    """One way to add parts to a plane, and the average rank that results."""

    average_rank: float
    overlay: int
    extensions: tuple[int, ...]


def build_system(k: int, *, construction: Construction = "best") -> System:
    """Return a balanced intersecting system with k parts. It is the same on every machine.

    Parameters
    ----------
    k : int
        The number of parts, from 1 to 32,768.
    construction : {"best", "paper"}, default "best"
        "paper" extends the largest projective plane that has at most k points. "best" also tries
        overlays and folds. It takes the lowest average rank among the systems whose maximum rank is
        no higher than the paper's.

    Returns
    -------
    System

    Raises
    ------
    BisError
        If `k` is out of range, or the construction is unknown.

    Examples
    --------
    >>> build_system(128).max_rank, build_system(128, construction="paper").max_rank
    (12, 14)
    """
    return _build(check_k(k), check_choice("construction", construction, CONSTRUCTIONS))


@lru_cache(maxsize=16)
def _build(k: int, construction: str) -> System:
    if k in (1, 2, 4):
        return _optimal_small_system(k)
    order = max(q for q in _ORDERS if plane_size(q) <= k)
    extensions = _extensions_of_the_paper(order, k)
    if construction == "paper" or not extensions:
        return PlanarSystem(difference_set(order), extensions=extensions)

    papers_max_rank = order + 1 + len(extensions)
    grown = min(_list_growths(order, k, papers_max_rank))
    next_order = _ORDERS[_ORDERS.index(order) + 1]
    # A fold takes long to solve, so we try it only if its rank could win.
    if next_order + 1 <= papers_max_rank and grown.average_rank > next_order + 0.5:
        folded = fold(next_order, k)
        # The ranks are rounded, because the last digits of a dot product differ between machines.
        if folded and round(folded.average_rank, 6) <= round(grown.average_rank, 6):
            return folded
    return PlanarSystem(difference_set(order), grown.overlay, grown.extensions)


def _extensions_of_the_paper(order: int, k: int) -> tuple[int, ...]:
    """Return how many parts each of the paper's extension steps adds to a plane, to reach k."""
    extensions: list[int] = []
    missing = k - plane_size(order)
    while missing:
        extensions.append(min(missing, order + 2 + len(extensions)))
        missing -= extensions[-1]
    return tuple(extensions)


def _list_growths(order: int, k: int, max_rank: int) -> Iterator[_Growth]:
    """Yield the ways to grow a plane to k parts without exceeding `max_rank`."""
    points = plane_size(order)
    for overlay in range(min(k - points, order + 1) + 1):
        missing = k - points - overlay
        # An overlay and each extension step add one part to a set.
        max_steps = max_rank - (order + 1) - (1 if overlay else 0)
        for steps in range(min(missing, max_steps) + 1):
            # A step's new set gains one part from each later step, which limits its size.
            limits = [max_rank - later_steps for later_steps in reversed(range(steps))]
            spare = sum(limits) - missing
            sizes = tuple(limit - (spare + i) // steps for i, limit in enumerate(limits))
            if spare >= 0 and min(sizes, default=1) >= 1:
                yield _Growth(_average_rank(order, overlay, sizes), overlay, sizes)


def _average_rank(order: int, overlay: int, extensions: tuple[int, ...]) -> float:
    parts = plane_size(order) + overlay
    rank = order + 1 + overlay / math.sqrt(parts)
    for size in extensions:
        weight_of_old_sets = math.sqrt(parts / (parts + size))
        rank = weight_of_old_sets * (rank + 1) + (1 - weight_of_old_sets) * size
        parts += size
    return rank


def _optimal_small_system(k: int) -> System:
    """Return the paper's optimal system for 1, 2 or 4 parts."""
    if k == 1:
        return tabulate([{0}], None, None, k, "one part")
    if k == 2:
        share = math.sqrt(0.5)
        return tabulate([{0}, {0, 1}], [1 - share, share], {(1, 1): {1: 1}}, k, "optimal for 2")
    within_one_label = {(i, i): {part: 1.0} for i, part in enumerate([1, 2, 3, 2])}
    sets = [{0, 1}, {0, 2}, {0, 3}, {1, 2, 3}]
    return tabulate(sets, [1 / 4, 1 / 8, 1 / 4, 3 / 8], within_one_label, k, "optimal for 4")
