"""The levels of a directed acyclic graph."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from pyspark.sql import DataFrame

from spark_bis.algorithms.inputs.ignored_options import ignore_weight
from spark_bis.algorithms.inputs.options import GraphOptions, with_graph_options
from spark_bis.algorithms.running import GraphLike, open_graph
from spark_bis.algorithms.topological_levels.cycles import CycleState, FindCycle
from spark_bis.engine.api import (
    ID,
    NO_VALUES,
    VALUED_ADJACENCY_NEEDS,
    Adjacency,
    Array,
    Ids,
    MemoryRates,
    Needs,
    Next,
    Phase,
    Program,
    State,
    Worker,
    build_adjacency,
    format_id,
    numbered_edges,
    row_entries,
    run_generator,
    run_together,
    single_worker_for,
    sorted_unique,
    vertex_tables,
)
from spark_bis.errors import BisError, warn
from spark_bis.optional_imports import lazily

if TYPE_CHECKING:
    from typing_extensions import Unpack

kernels = lazily("spark_bis.algorithms.topological_levels.kernels", "this algorithm", "algorithms")
TOPOLOGICAL_LEVELS_NEEDS = replace(
    VALUED_ADJACENCY_NEEDS, memory_alone=MemoryRates(48, 160), gains_from_cores=False
)
_MOST_LISTED = 100
"""The error lists this many vertices of a longer cycle."""


@with_graph_options
def topological_levels(graph: GraphLike, **options: "Unpack[GraphOptions]") -> DataFrame:
    """Find the number of edges on the longest path that ends at each vertex of an acyclic graph.

    A vertex with no incoming edge is on level 0, and every edge leads to a higher level. The levels
    are NetworkX's `topological_generations`. Weights are ignored.

    Returns
    -------
    DataFrame
        One row for each vertex, with `id` and `level`.

    Raises
    ------
    BisError
        If the graph has a cycle or a loop. The message lists the vertices of one cycle.

    Examples
    --------
    >>> edges = spark.createDataFrame([(1, 2), (2, 3), (1, 3)], "src long, dst long")
    >>> sorted(map(tuple, topological_levels(edges).collect()))
    [(1, 0), (2, 1), (3, 2)]
    """
    ignore_weight("topological_levels", options)
    with open_graph("topological_levels", graph, options) as opened:
        if not opened.edge_mode.directed:
            warn(
                "directed=False has no effect, because topological_levels always follows the edges "
                "from src to dst"
            )
        return opened.run(TopologicalLevels()).rows


class LevelsState(State):
    """The state of `TopologicalLevels`. The arrays are vertex tables, except for the edges."""

    anchors: Array
    """The vertex that each vertex's chain hangs from. A vertex outside chains is its own anchor."""
    depths: Array
    """The number of edges from the anchor to the vertex."""
    is_in_chain: Array
    jumps: int = 0
    edges: tuple[Array, Array, Array]
    """Sources, targets and lengths."""
    adjacency: Adjacency
    levels: Array
    waiting: Array
    """The number of incoming edges whose source does not have its final level yet."""
    frontier: Array
    """The rows whose level is final, but has not been passed on."""
    edges_left: int
    round: int = 0
    solution: tuple[Array, Array, Array]
    """The vertex numbers, the levels and the waiting counts that worker 0 found."""
    ids: Ids


class TopologicalLevels(Program[LevelsState]):
    """Kahn's algorithm: a vertex passes its level on once all its predecessors have done so.

    That takes a round for each level, so two things shorten it. A vertex with a single predecessor
    is part of a chain, and pointer jumping replaces all chains by long edges in O(log n) rounds.
    And once the remaining edges fit in one worker's memory, worker 0 finishes them.
    """

    find_cycle: ClassVar[FindCycle] = FindCycle()

    @property
    def needs(self) -> Needs:
        return TOPOLOGICAL_LEVELS_NEEDS

    def columns(self, summary: Mapping[str, Any]) -> dict[str, str]:
        return {"id": ID, "level": "long"}

    def start(self, worker: Worker, state: LevelsState) -> Next:
        """Solve the graph at once if it is on one worker."""
        if worker.count > 1:
            return self.find_chains
        graph = worker.graph
        state.levels = np.zeros(graph.size, np.int64)
        state.waiting = _raise_levels(graph.starts, graph.targets, NO_VALUES, state.levels)
        return self.check_acyclic

    def find_chains(self, worker: Worker, state: LevelsState) -> Phase:
        """Find the vertices whose incoming edges all come from one vertex."""
        sources, targets = numbered_edges(worker)
        numbers = vertex_tables.own_numbers(worker)
        lowest = np.full_like(numbers, worker.vertices)
        highest = np.full_like(numbers, -1)
        yield from run_together(
            vertex_tables.combine_into(worker, lowest, targets, sources, np.minimum),
            vertex_tables.combine_into(worker, highest, targets, sources, np.maximum),
        )
        state.is_in_chain = lowest == highest
        state.anchors = np.where(state.is_in_chain, lowest, numbers)
        state.depths = state.is_in_chain.astype(np.int64)
        return self.jump

    def jump(self, worker: Worker, state: LevelsState) -> Phase:
        """Replace each anchor by its own anchor. Only a chain that is a cycle never ends."""
        table = np.column_stack([state.anchors, state.depths])
        anchors, depths = (yield from vertex_tables.lookup(worker, table, state.anchors)).T
        (moved,) = yield from worker.all_reduce(np.count_nonzero(depths))
        state.anchors = anchors.astype(state.anchors.dtype)
        state.depths = state.depths + depths
        state.jumps += 1
        return self.jump if moved and 2**state.jumps <= worker.vertices else self.replace_chains

    def replace_chains(self, worker: Worker, state: LevelsState) -> Phase:
        """Drop the edges inside chains, and start each edge that leaves one at its anchor."""
        graph = worker.graph
        table = np.column_stack([state.anchors, state.depths])
        of_copies, anchor_is_in_chain = yield from run_together(
            vertex_tables.lookup(worker, table, worker.routes.numbers),
            vertex_tables.lookup(worker, state.is_in_chain, state.anchors),
        )
        anchors, depths = of_copies.T
        is_kept = (depths == 0)[graph.targets]
        sources = graph.sources[is_kept]
        # An anchor inside a chain lies on or behind a cycle. A loop keeps it waiting for ever.
        stuck = state.anchors[anchor_is_in_chain]
        state.edges = (
            np.concatenate([anchors.astype(stuck.dtype)[sources], stuck]),
            np.concatenate([worker.routes.numbers[graph.targets[is_kept]], stuck]),
            np.concatenate([depths[sources] + 1, np.ones(len(stuck), np.int64)]),
        )
        del state.is_in_chain
        return self.build_lists

    def build_lists(self, worker: Worker, state: LevelsState) -> Phase:
        """Build the adjacency lists, and count each vertex's incoming edges."""
        targets = state.edges[1]
        state.waiting = np.zeros(len(state.anchors), np.int64)
        ones = np.ones(len(targets), np.int64)
        state.adjacency, _, (state.edges_left,) = yield from run_together(
            build_adjacency(worker, state.edges, merge=False),
            vertex_tables.combine_into(worker, state.waiting, targets, ones, np.add),
            worker.all_reduce(len(targets)),
        )
        del state.edges
        state.levels = np.zeros(len(state.waiting), np.int64)
        state.frontier = np.flatnonzero(state.waiting == 0)
        return self.pass_levels_on

    def pass_levels_on(self, worker: Worker, state: LevelsState) -> Phase:
        """Run a round of Kahn's algorithm, unless the remaining edges fit one worker."""
        # Edges with lengths take about twice the memory of plain ones.
        if vertex_tables.fits_one_worker(worker, 2 * state.edges_left):
            return self.solve_on_first_worker
        adjacency = state.adjacency
        entries, degrees = row_entries(adjacency.starts, state.frontier)
        targets = adjacency.ghosts[adjacency.entries[entries]]
        offers = np.repeat(state.levels[state.frontier], degrees) + adjacency.values[entries]
        minus_ones = np.full(len(targets), -1)
        (sent,), rows, _ = yield from run_together(
            worker.all_reduce(len(targets)),
            vertex_tables.combine_into(worker, state.waiting, targets, minus_ones, np.add),
            vertex_tables.combine_into(worker, state.levels, targets, offers, np.maximum),
        )
        state.frontier = sorted_unique(rows[state.waiting[rows] == 0], len(state.waiting))
        state.edges_left -= sent
        state.round += 1
        worker.report_progress(f"round {state.round}: {state.edges_left:,} edges left")
        return self.pass_levels_on if sent else self.restore_chains

    def solve_on_first_worker(self, worker: Worker, state: LevelsState) -> Phase:
        """Finish the edges that have not been followed yet on worker 0."""
        is_left = state.waiting > 0
        is_left[state.frontier] = True
        adjacency = state.adjacency.where(np.repeat(is_left, state.adjacency.degrees))
        rows = np.flatnonzero(adjacency.degrees)
        source_numbers = vertex_tables.own_numbers(worker)[rows]
        (sources, targets, lengths), (source_numbers, source_levels) = yield from run_together(
            vertex_tables.send_to_first_worker(worker, *adjacency.edges(worker), adjacency.values),
            vertex_tables.send_to_first_worker(worker, source_numbers, state.levels[rows]),
        )
        alone, numbers, sources, targets = single_worker_for(sources, targets, worker.memory)
        adjacency = run_generator(build_adjacency(alone, (sources, targets, lengths), merge=False))
        levels = np.zeros(len(numbers), np.int64)
        levels[np.searchsorted(numbers, source_numbers)] = source_levels
        waiting = _raise_levels(adjacency.starts, adjacency.entries, adjacency.values, levels)
        state.solution = numbers, levels, waiting
        return self.record_solution

    def record_solution(self, worker: Worker, state: LevelsState) -> Phase:
        """Write what worker 0 found to the tables."""
        rows, levels, waiting = yield from vertex_tables.send_to_owners(worker, *state.solution)
        state.levels[rows] = np.maximum(state.levels[rows], levels)
        state.waiting[rows] = waiting
        del state.solution
        return self.restore_chains

    def restore_chains(self, worker: Worker, state: LevelsState) -> Phase:
        """Give each vertex of a chain the level of its anchor plus its depth."""
        del state.adjacency
        table = np.column_stack([state.levels, state.waiting])
        levels, waiting = (yield from vertex_tables.lookup(worker, table, state.anchors)).T
        state.levels = levels + state.depths
        state.waiting = waiting.copy()
        return self.check_acyclic

    def check_acyclic(self, worker: Worker, state: LevelsState) -> Phase:
        """Turn vertex numbers into ids. A vertex that still waits lies on or behind a cycle."""
        (stuck,), state.ids = yield from run_together(
            worker.all_reduce(np.count_nonzero(state.waiting)),
            worker.ids_of(vertex_tables.own_numbers(worker)),
        )
        if stuck:
            return self.call(self.find_cycle, CycleState(state.waiting > 0), self.report_cycle)
        return None

    def report_cycle(self, worker: Worker, state: LevelsState, found: CycleState) -> Phase:
        """Raise the error, on worker 0."""
        length = len(found.cycle)
        ids = yield from worker.ids_of(found.cycle[:_MOST_LISTED])
        if length:
            names = [format_id(ids, i) for i in range(len(ids))]
            if length > _MOST_LISTED:
                names.append(f"({length - _MOST_LISTED:,} more)")
            raise BisError(
                f"the graph has no levels, because it has the cycle {' -> '.join(names)} -> "
                f"{names[0]}; remove one of its edges. strongly_connected_components finds all "
                "cycles of several vertices"
            )
        return None

    def result(self, worker: Worker, state: LevelsState) -> Sequence[Any]:
        return [state.ids, state.levels]


def _raise_levels(starts: Array, entries: Array, lengths: Array, levels: Array) -> Array:
    """Finish the levels of a whole graph in place. Return how many edges each vertex waits for."""
    waiting = np.zeros(len(levels), np.int64)
    queue = np.empty(len(levels), np.int32)
    # Numba would compile the loop again for each other type, and for read-only arrays.
    starts = np.require(starts, np.int64, ["W", "C"])
    entries = np.require(entries, np.int32, ["W", "C"])
    kernels.raise_levels(starts, entries, lengths, levels, waiting, queue)
    return waiting
