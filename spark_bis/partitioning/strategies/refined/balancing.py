"""Even the parts by the edges that several could take, and measure what the sets then give."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from spark_bis.partitioning.strategies.blocks.adjacency import Array, Blocks
from spark_bis.partitioning.strategies.refined.annealing import Course, refine
from spark_bis.partitioning.strategies.refined.intersections import COMPILED
from spark_bis.partitioning.strategies.refined.vertex_parts import (
    AT_ONCE,
    Rows,
    Sets,
    in_pieces,
    loads_of,
    owners,
)
from spark_bis.plans.arithmetic import ARRAYS
from spark_bis.plans.vertex_sets import LOT_BITS, MAX_BIAS, PART_BITS, VertexSets, lots
from spark_bis.systems.system import Floats, Ints

_SAMPLED_EDGES = 1_000_000
_EVEN, _RETRIES, _MORE_SWEEPS = 1.045, 3, 2
"""Stiffer sweeps can cost a tenth more copies, so they are for parts near the promised 1.05."""
_STEPS = 120


class Choices(NamedTuple):
    """A block's edges, as far as biases can move them."""

    fixed: Floats
    """By part, the edges that only it can take."""
    sizes: Array
    """For each sampled edge of the others, how many parts can; `parts` and `lots` list them."""
    parts: Array
    lots: Array
    weights: Floats


class Measure(NamedTuple):
    """What some sets give. Loads are edges."""

    replicas: int
    loads: Ints


def finish(
    blocks: Blocks,
    course: Course,
    sets: Sets,
    keys: Ints,
    k: int,
    progress: Callable[[str], object],
) -> tuple[VertexSets, Measure]:
    """Return the sets as a table with biases. While the parts stay uneven, refine some more."""
    best: tuple[VertexSets, Measure] | None = None
    for again in reversed(range(_RETRIES + 1)):
        progress("evening the parts")
        held = sets.parts >= 0
        sizes = np.add.reduceat(held, sets.starts[:-1], dtype=np.int16)
        table = VertexSets(keys, sizes, sets.parts[held].astype(np.int32))
        table = table.with_biases(fit_biases(blocks, table, k, course.edges))
        found = measure(blocks, table, k)
        if best and found.loads.max() >= best[1].loads.max():
            break
        best = table, found
        if not again or found.loads.max() <= _EVEN * course.edges / k + 1:
            break
        course = course._replace(first=course.sweeps, sweeps=course.sweeps + _MORE_SWEEPS)
        refine(blocks, course, sets, found.loads.astype(float), progress)
    assert best
    return best


def fit_biases(blocks: Blocks, table: VertexSets, k: int, edges: int) -> Ints:
    """Return each part's bias, such that the parts are as even as these sets allow."""
    return blocks.gather(_choices, _balanced, (table, k, -(-edges // _SAMPLED_EDGES)))


def measure(blocks: Blocks, table: VertexSets, k: int) -> Measure:
    """Place every edge as the finished plan will, and count."""
    found = blocks.each(_measure, (table, k))
    return Measure(sum(x.replicas for x in found), np.sum([x.loads for x in found], axis=0) // 2)


def _measure(rows: Rows, shared: tuple[VertexSets, int]) -> Measure:
    table, k = shared
    parts = in_pieces(rows, partial(table.between, ops=COMPILED))
    if parts.min() < 0:
        raise AssertionError("the sets of two neighbours do not meet")
    copies = np.sort(owners(rows).astype(np.int64) << PART_BITS | parts)
    return Measure(1 + int(np.count_nonzero(np.diff(copies))), loads_of(rows, parts, k))


def _choices(rows: Rows, shared: tuple[VertexSets, int, int]) -> Choices:
    (table, k, one_in), own = shared, owners(rows)
    once, fixed, pieces = np.flatnonzero(own <= rows.neighbours), np.zeros(k), []
    for edges in np.array_split(once, 1 + len(once) // AT_ONCE):
        u, v, copies = own[edges], rows.neighbours[edges], rows.copies[edges]
        which, entries = COMPILED.shared_entries(table.sets_at(u), table.sets_at(v))
        sizes, parts = np.bincount(which, minlength=len(u)), ARRAYS.bits(entries, 0, PART_BITS)
        fixed += np.bincount(parts[sizes[which] == 1], copies[sizes == 1], k)
        hashes = ARRAYS.hash_pair(*ARRAYS.ordered(table.keys[u], table.keys[v]))
        # An edge that is repeated often is worth knowing of, whatever the sample.
        weights = np.where(copies >= one_in, copies, copies * one_in * (edges % one_in == 0))
        kept = (sizes > 1) & (weights > 0)
        listed = kept[which]
        drawn = lots(ARRAYS, hashes[which[listed]], parts[listed])
        pieces.append(
            (sizes[kept], parts[listed].astype(np.int16), drawn.astype(np.int16), weights[kept])
        )
    return Choices(fixed, *map(np.concatenate, zip(*pieces, strict=True)))


def _balanced(blocks: list[Choices], shared: tuple[VertexSets, int, int]) -> Ints:
    """Lower the bias of parts that are too full, in steps that shrink when they change sign."""
    k, fixed = shared[1], np.sum([block.fixed for block in blocks], axis=0)
    sizes, parts, drawn, weights = (
        np.concatenate([block[i] for block in blocks]) for i in range(1, 5)
    )
    parts = parts.astype(np.int64)
    biases, best, least = np.full(k, MAX_BIAS / 2), np.zeros(k, np.int64), np.inf
    if not len(sizes):
        return best
    firsts, scores = (
        (np.cumsum(sizes) - sizes).astype(np.int64),
        drawn.astype(np.int64) << PART_BITS | parts,
    )
    steps, before = np.full(k, (1 << LOT_BITS) / 16), np.zeros(k)
    for _ in range(_STEPS):
        whole = biases.astype(np.int64)
        winners = np.maximum.reduceat(scores + (whole << PART_BITS)[parts], firsts)
        loads = fixed + np.bincount(ARRAYS.bits(winners, 0, PART_BITS), weights, k)
        if loads.max() < least:
            best, least = whole, loads.max()
        if least * k <= 1.002 * loads.sum():
            break
        signs = np.sign(loads.sum() / k - loads)
        steps = np.clip(steps * np.where(signs == before, 1.2, 0.5), 1, (1 << LOT_BITS) / 8)
        biases, before = np.clip(biases + signs * steps, 0, MAX_BIAS), signs
    return best
