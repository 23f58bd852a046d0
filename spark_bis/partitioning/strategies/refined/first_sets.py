"""The sets that `refined` starts from: the parts in which a rule puts each vertex."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from spark_bis.partitioning.strategies.blocks.adjacency import Array, Blocks, merged
from spark_bis.partitioning.strategies.refined.vertex_parts import (
    Rows,
    Sets,
    ends_of,
    in_pieces,
    loads_of,
    owners,
)
from spark_bis.plans.arithmetic import ARRAYS
from spark_bis.plans.labelings import ByTable, End
from spark_bis.plans.rule import Rule
from spark_bis.plans.vertex_labels import VertexLabels
from spark_bis.systems.system import Floats, Ints


class _Start(NamedTuple):
    sizes: Array
    """How many parts each of a block's vertices is in; `parts` and `counts` list them."""
    parts: Array
    counts: Array
    ends: Ints
    """By part."""


def first_sets(blocks: Blocks, rule: Rule, keys: Ints, slots: Array) -> tuple[Sets, Floats]:
    """Return the sets that a rule gives, with so many slots for each vertex, and its loads."""
    columns: list[Array] = []
    if isinstance(rule.labeling, ByTable):
        # Tasks are sent the table by vertex number, which is smaller and needs no search.
        columns = [column.astype(np.int32) for column in rule.labeling.fitted.find(keys)]
        rule = replace(rule, labeling=replace(rule.labeling, fitted=VertexLabels(*[keys[:0]] * 3)))
    found = blocks.each(_start, (rule, keys, columns))
    sizes, parts, counts = (np.concatenate([start[i] for start in found]) for i in range(3))
    starts = np.r_[0, np.cumsum(slots)].astype(np.int32)
    sets = Sets(starts, np.full(starts[-1], -1, np.int16), np.zeros(starts[-1], np.int32))
    held = np.arange(len(parts)) + np.repeat(starts[:-1] - (np.cumsum(sizes) - sizes), sizes)
    sets.parts[held], sets.counts[held] = parts, counts
    return sets, np.sum([start.ends for start in found], axis=0) / 2


def _start(rows: Rows, shared: tuple[Rule, Ints, list[Array]]) -> _Start:
    rule, keys, columns = shared

    def end(vertices: Array) -> End:
        return End(keys[vertices], tuple(column[vertices].astype(np.int64) for column in columns))

    parts = in_pieces(rows, lambda u, v: rule.place(ARRAYS, end(u), end(v)))
    starts, held, counts = merged(
        owners(rows) - rows.first, parts, ends_of(rows), len(rows.starts) - 1
    )
    ends = loads_of(rows, parts, rule.system.k)
    return _Start(np.diff(starts).astype(np.int16), held.astype(np.int16), counts, ends)
