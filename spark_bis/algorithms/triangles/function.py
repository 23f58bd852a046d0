"""Triangle counts, and the clustering coefficient that follows from them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from pyspark.sql import DataFrame

from spark_bis.algorithms.inputs.ignored_options import ignore_direction, ignore_weight
from spark_bis.algorithms.inputs.options import GraphOptions, with_graph_options
from spark_bis.algorithms.running import GraphLike, open_graph
from spark_bis.engine.api import (
    ADJACENCY_NEEDS,
    ID,
    VALUED_ADJACENCY_NEEDS,
    Adjacency,
    Array,
    Ids,
    Needs,
    Phase,
    Program,
    State,
    Worker,
    all_gather,
    build_adjacency,
    build_undirected_adjacency,
    find_positions,
    group_positions,
    invert_permutation,
    numbered_edges,
    offsets_from_sizes,
    row_entries,
    run_together,
    vertex_tables,
)
from spark_bis.optional_imports import lazily

if TYPE_CHECKING:
    from typing_extensions import Unpack

kernels = lazily("spark_bis.algorithms.triangles.kernels", "this algorithm", "algorithms")
TRIANGLE_COUNT_NEEDS = ADJACENCY_NEEDS
CLUSTERING_COEFFICIENT_NEEDS = VALUED_ADJACENCY_NEEDS
_OUTGOING, _INCOMING = 1, 1 << 32
"""Entry values whose sum still tells in which directions two vertices are connected."""
_FETCHED_ENTRY_BYTES = 100
"""The memory that a task needs for each adjacency entry that it fetches and sends in one batch."""


@with_graph_options
def triangle_count(graph: GraphLike, **options: "Unpack[GraphOptions]") -> DataFrame:
    """Count the triangles that each vertex is a corner of.

    Direction, weights, repeated edges and loops are ignored, which gives NetworkX's `triangles`.

    Returns
    -------
    DataFrame
        One row for each vertex, with `id` and `triangles`.

    Examples
    --------
    >>> edges = spark.createDataFrame([(1, 2), (2, 3), (1, 3), (3, 4)], "src long, dst long")
    >>> sorted(map(tuple, triangle_count(edges).collect()))
    [(1, 1), (2, 1), (3, 1), (4, 0)]
    """
    ignore_weight("triangle_count", options)
    ignore_direction("triangle_count", options)
    with open_graph("triangle_count", graph, options) as opened:
        return opened.run(Triangles()).rows


@with_graph_options
def clustering_coefficient(graph: GraphLike, **options: "Unpack[GraphOptions]") -> DataFrame:
    """Compute which fraction of the possible edges exists among each vertex's neighbours.

    This is the definition of the LDBC Graphalytics benchmark. The neighbours are the vertices at
    the other end of an incoming or outgoing edge. Each pair of them can have two edges, or one with
    `directed=False`, which gives NetworkX's `clustering`. Weights, repeated edges and loops are
    ignored. A vertex with fewer than two neighbours gets 0.

    Returns
    -------
    DataFrame
        One row for each vertex, with `id` and `coefficient`, from 0 to 1.

    Examples
    --------
    >>> edges = spark.createDataFrame([(1, 2), (2, 3), (1, 3)], "src long, dst long")
    >>> clustering_coefficient(edges).first().coefficient
    0.5
    """
    ignore_weight("clustering_coefficient", options)
    with open_graph("clustering_coefficient", graph, options) as opened:
        return opened.run(Triangles(as_coefficient=True, directed=opened.edge_mode.directed)).rows


class TrianglesState(State):
    """The state of `Triangles`."""

    adjacency: Adjacency
    degrees: Array
    own_ghosts: Array
    """The index of each of this worker's vertices among its ghosts."""
    ghost_sums: Array
    """What the triangles found here add to each ghost's counts."""
    list_lengths: Array
    """The length of each ghost's adjacency list, or 0 if this worker does not need that list."""
    batch_cuts: list[int]
    """The first ghost of each batch, and then the number of ghosts."""
    batch: int = 0
    ids: Ids
    counts: Array


@dataclass(frozen=True)
class Triangles(Program[TrianglesState]):
    """Each edge is kept only at its end of lower degree, so no vertex keeps more than √(2m) edges.

    A triangle is found at its lowest corner, whose worker fetches the edges of the middle corner.
    """

    as_coefficient: bool = False
    directed: bool = False
    sums: int = 1
    """With 2, the column `above` counts the corners with a larger id in a vertex's triangles."""

    @property
    def needs(self) -> Needs:
        return CLUSTERING_COEFFICIENT_NEEDS if self.directed else TRIANGLE_COUNT_NEEDS

    def columns(self, summary: Mapping[str, Any]) -> dict[str, str]:
        if self.as_coefficient:
            return {"id": ID, "coefficient": "double"}
        if self.sums == 2:
            return {"id": ID, "triangles": "long", "above": "long"}
        return {"id": ID, "triangles": "long"}

    def start(self, worker: Worker, state: TrianglesState) -> Phase:
        """Build the adjacency lists."""
        sources, targets = numbered_edges(worker)
        if self.directed:
            outgoing = sources, targets, np.full(len(sources), _OUTGOING)
            incoming = targets, sources, np.full(len(sources), _INCOMING)
            state.adjacency = yield from build_adjacency(worker, outgoing, incoming, merge=True)
        else:
            state.adjacency = yield from build_undirected_adjacency(worker, sources, targets)
        state.degrees = state.adjacency.degrees
        return self.orient_edges

    def orient_edges(self, worker: Worker, state: TrianglesState) -> Phase:
        """Keep the entries that lead to a higher degree. Their value is 2 if they go both ways."""
        adjacency = state.adjacency
        ghost_degrees = yield from vertex_tables.lookup(worker, state.degrees, adjacency.ghosts)
        state.own_ghosts = np.searchsorted(adjacency.ghosts, vertex_tables.own_numbers(worker))
        heights = invert_permutation(np.argsort(ghost_degrees, kind="stable"))
        own_heights = np.repeat(heights[state.own_ghosts], state.degrees)
        adjacency = adjacency.where(heights[adjacency.entries] > own_heights)
        directions = np.ones(len(adjacency.entries), np.uint8)
        if self.directed:
            directions += (adjacency.values >= _INCOMING) & (adjacency.values % _INCOMING > 0)
        state.adjacency = adjacency._replace(values=directions)
        state.ghost_sums = np.zeros((len(adjacency.ghosts), self.sums), np.int64)
        if worker.count == 1:
            _count_triangles(state, state.adjacency, 0)
            return self.add_up
        return self.measure_lists

    def measure_lists(self, worker: Worker, state: TrianglesState) -> Phase:
        """Learn the length of each adjacency list that this worker has to fetch."""
        adjacency = state.adjacency
        lengths = yield from vertex_tables.lookup(worker, adjacency.degrees, adjacency.ghosts)
        is_needed = np.zeros(len(lengths), bool)
        is_needed[adjacency.entries] = True
        state.list_lengths = lengths * is_needed
        return self.plan_batches

    def plan_batches(self, worker: Worker, state: TrianglesState) -> Phase:
        """Cut the ghosts into batches whose adjacency lists fit in the task's memory."""
        list_ends = np.cumsum(state.list_lengths)
        entries = list_ends.max(initial=0)
        most_entries = max((yield from all_gather(worker.count, entries)))
        batches = 1 + most_entries * _FETCHED_ENTRY_BYTES // worker.memory
        cuts = np.searchsorted(list_ends, np.arange(1, batches) * (entries / batches))
        state.batch_cuts = [0, *cuts.tolist(), len(list_ends)]
        return self.count_batch

    def count_batch(self, worker: Worker, state: TrianglesState) -> Phase:
        """Find the triangles whose middle corner is in the next batch."""
        adjacency = state.adjacency
        first, end = state.batch_cuts[state.batch : state.batch + 2]
        wanted = np.flatnonzero(state.list_lengths[first:end])
        rows, owners = np.divmod(adjacency.ghosts[first + wanted], worker.count)
        wanted_by_owner = dict(group_positions(owners))
        requests = yield {owner: rows[group] for owner, group in wanted_by_owner.items()}
        replies = yield {sender: _read_lists(adjacency, rows) for sender, rows in requests.items()}

        starts = offsets_from_sizes(state.list_lengths[first:end]).astype(np.int64)
        entries = np.empty(starts[-1], np.int32)
        directions = np.empty(starts[-1], np.uint8)
        for owner, group in wanted_by_owner.items():
            indices, _ = row_entries(starts, wanted[group])
            numbers, directions[indices] = replies[owner]
            entries[indices] = find_positions(adjacency.ghosts, numbers)
        # A vertex that is no ghost here has no edge to our vertices, so it closes no triangle.
        fetched = Adjacency(starts, entries, directions, adjacency.ghosts).where(entries >= 0)
        _count_triangles(state, fetched, first)

        state.batch += 1
        batches = len(state.batch_cuts) - 1
        worker.report_progress(f"round {state.batch} of {batches}")
        return self.count_batch if state.batch < batches else self.add_up

    def add_up(self, worker: Worker, state: TrianglesState) -> Phase:
        """Add up what the workers found for each vertex."""
        corners = np.flatnonzero(state.ghost_sums[:, 0])
        numbers = state.adjacency.ghosts[corners]
        state.counts = np.zeros((len(state.degrees), self.sums), np.int64)
        state.ids, _ = yield from run_together(
            worker.ids_of(vertex_tables.own_numbers(worker)),
            vertex_tables.combine_into(
                worker, state.counts, numbers, state.ghost_sums[corners], np.add
            ),
        )
        return None

    def result(self, worker: Worker, state: TrianglesState) -> Sequence[Any]:
        if not self.as_coefficient:
            return [state.ids, *state.counts.T]
        possible_edges = state.degrees * (state.degrees - 1.0) / (1 if self.directed else 2)
        return [state.ids, state.counts[:, 0] / np.maximum(possible_edges, 1)]


def _read_lists(adjacency: Adjacency, rows: Array) -> list[Array]:
    """Return the neighbours' vertex numbers and the values in some rows."""
    indices, _ = row_entries(adjacency.starts, rows)
    return [adjacency.ghosts[adjacency.entries[indices]], adjacency.values[indices]]


def _count_triangles(state: TrianglesState, middle_lists: Adjacency, first_middle: int) -> None:
    """Count the triangles whose middle corner has a list here. Row 0 is ghost `first_middle`."""
    marks = np.zeros(len(state.ghost_sums), np.uint8)
    own_lists = state.adjacency[:3]
    kernels.close_triangles(
        own_lists, middle_lists[:3], first_middle, state.own_ghosts, marks, state.ghost_sums
    )
