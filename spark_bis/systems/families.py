"""The classic symmetric intersecting families, as balanced systems."""

import math
from itertools import product

from spark_bis.checks import check_int
from spark_bis.systems.singer import difference_set, plane_size
from spark_bis.systems.system import System
from spark_bis.systems.table import MAX_LABELS, tabulate

_MAX_SIDE = math.isqrt(MAX_LABELS)


def grid_system(rows: int, columns: int) -> System:
    """Return a grid of parts, in which each set is one row and one column.

    This is the idea behind GraphX's EdgePartition2D.

    Parameters
    ----------
    rows, columns : int
        The size of the grid. Their product is the number of parts, and may be at most 512.

    Returns
    -------
    System

    Examples
    --------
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
    """Return a torus of parts, in which each set is one column and the next half of one row.

    Parameters
    ----------
    side : int
        The length of a side, from 1 to 22. The number of parts is its square.

    Returns
    -------
    System

    Examples
    --------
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
    """Return the system whose sets are the k cyclic shifts of one set.

    That set is a difference cover: r consecutive numbers, followed by every r-th number up to k/2.

    Parameters
    ----------
    k : int
        The number of parts, from 1 to 512.

    Returns
    -------
    System

    Examples
    --------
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
    """Return the dual of an affine plane, which has q^2 + q parts and sets of size q + 1.

    Parameters
    ----------
    q : int
        The order of the plane, which must be a prime power from 2 to 19.

    Returns
    -------
    System

    Examples
    --------
    >>> system = dual_affine_system(4)
    >>> system.k, system.max_rank
    (20, 5)
    """
    q = check_int("q", q, 2, _MAX_SIDE)
    points = plane_size(q)
    residues = difference_set(q)
    lines = [{(residue + shift) % points for residue in residues} for shift in range(points)]
    # Remove one point of the projective plane, and every line through it.
    sets = [line for line in lines if points - 1 not in line]
    return tabulate(sets, None, None, points - 1, f"dual affine plane of order {q}")
