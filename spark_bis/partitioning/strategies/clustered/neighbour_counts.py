"""The compiled loops that count each vertex's neighbours, by the part of the edge to them."""

from typing import NamedTuple

import numpy as np

from spark_bis.engine.api import Array
from spark_bis.engine.api.kernels import compiled, prefetch
from spark_bis.partitioning.strategies.clustered.choices import NO_CHOICE, ChoiceTables
from spark_bis.partitioning.strategies.fit_runner.fit import BlockEdges
from spark_bis.systems.system import Ints

MAX_COUNT = 255
"""The largest neighbour count. A count that reaches it is frozen until `count_neighbours` runs."""
_PREFETCH_DISTANCE = 24


class Labeling(NamedTuple):
    """Each local vertex's choice, and how many of its neighbours it meets in each part."""

    choices: Array
    counts: Array
    """`counts[v, c]` is how many neighbours v has in the c-th part that its edges can go to. Loops
    and edges to heavy vertices together count as one. A count above 0 means a replica there."""


def count_neighbours(
    edges: BlockEdges, tables: ChoiceTables, labeling: Labeling, vertices: Array, max_count: int
) -> tuple[Array, Ints]:
    """Recompute `labeling.counts` for the given light vertices, capping each at `max_count`.

    Returns a mask of the local vertices whose counts have changed, and the number of these
    vertices' edges in each part. An edge between light vertices is counted once at each end. An
    edge to a heavy vertex is counted twice at its light end, so that every edge counts twice in
    all.
    """
    changed = np.zeros(len(labeling.choices), bool)
    ends = np.zeros(tables.k, np.int64)
    row = np.zeros(labeling.counts.shape[1], np.int64)
    _count_neighbours(edges, tables, labeling, vertices, max_count, row, changed, ends)
    return changed, ends


@compiled
def add_heavy_ends(edges: BlockEdges, is_heavy: Array, volumes: Array) -> None:
    """Add to each vertex's entry in `volumes` its number of edges to heavy vertices."""
    for vertex in range(len(volumes)):
        for edge in range(edges.starts[vertex], edges.starts[vertex + 1]):
            volumes[vertex] += is_heavy[edges.neighbours[edge]]


@compiled
def _count_neighbours(
    edges: BlockEdges,
    tables: ChoiceTables,
    labeling: Labeling,
    vertices: Array,
    max_count: int,
    row: Array,
    changed: Array,
    ends: Ints,
) -> None:
    last_edge = len(edges.neighbours) - 1
    for vertex in vertices:
        choice = labeling.choices[vertex]
        previous = -1
        anchored_ends = 0
        for edge in range(edges.starts[vertex], edges.starts[vertex + 1]):
            prefetch(labeling.choices, edges.neighbours[min(edge + _PREFETCH_DISTANCE, last_edge)])
            neighbour = edges.neighbours[edge]
            other = labeling.choices[neighbour]
            if other == NO_CHOICE:
                anchored_ends += 2
            elif neighbour == vertex:
                anchored_ends += 1
            else:
                ends[tables.parts[choice, other]] += 1
                row[tables.columns[choice, other]] += neighbour != previous
            previous = neighbour
        ends[tables.parts[choice, choice]] += anchored_ends
        row[tables.columns[choice, choice]] += anchored_ends > 0
        for column in range(len(row)):
            count = min(row[column], max_count)
            changed[vertex] |= labeling.counts[vertex, column] != count
            labeling.counts[vertex, column] = count
            row[column] = 0
