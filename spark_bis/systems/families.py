"""The classic symmetric intersecting families, as balanced systems."""

import math
from itertools import product

from spark_bis.errors import check_int
from spark_bis.systems.singer import difference_set, plane_size
from spark_bis.systems.system import System
from spark_bis.systems.table import MAX_LABELS, tabulate

_MAX_SIDE = math.isqrt(MAX_LABELS)


def grid_system(rows: int, columns: int) -> System:
    """Return the system in which a set is one row and one column of a grid of parts.

    >>> grid_system(4, 4).max_rank
    7
    """
    rows = check_int("rows", rows, 1, MAX_LABELS)
    columns = check_int("columns", columns, 1, MAX_LABELS // rows)
    sets = [
        {r * columns + j for j in range(columns)} | {i * columns + c for i in range(rows)}
        for r, c in product(range(rows), range(columns))
    ]
    return tabulate(sets, None, None, rows * columns, f"{rows} by {columns} grid")


def torus_system(side: int) -> System:
    """Return the system in which a set is one column of a torus and the next half of a row.

    >>> torus_system(4).max_rank
    6
    """
    side = check_int("side", side, 1, _MAX_SIDE)
    sets = [
        {i * side + c for i in range(side)}
        | {r * side + (c + step) % side for step in range(side // 2 + 1)}
        for r, c in product(range(side), repeat=2)
    ]
    return tabulate(sets, None, None, side * side, f"{side} by {side} torus")


def cyclic_system(k: int) -> System:
    """Return the shifts modulo k of a difference cover: a run of r residues, then every r-th.

    >>> cyclic_system(100).max_rank
    14
    """
    k = check_int("k", k, 1, MAX_LABELS)
    # Differences come in pairs d and -d, so covering those up to k/2 covers them all.
    run = math.isqrt(k // 2) + 1
    cover = {*range(1, run + 1), *range(run, k // 2 + run + 1, run)}
    sets = [{(x + shift) % k for x in cover} for shift in range(k)]
    return tabulate(sets, None, None, k, "cyclic difference cover")


def dual_affine_system(q: int) -> System:
    """Return the system on q^2+q parts whose sets are the points of an affine plane of order q.

    >>> s = dual_affine_system(4)
    >>> s.k, s.max_rank
    (20, 5)
    """
    q = check_int("q", q, 2, _MAX_SIDE)
    n, residues = plane_size(q), difference_set(q)
    lines = [{(d + shift) % n for d in residues} for shift in range(n)]
    sets = [line for line in lines if n - 1 not in line]
    return tabulate(sets, None, None, n - 1, f"dual affine plane of order {q}")
