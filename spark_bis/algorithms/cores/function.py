"""Core numbers, found by repeatedly removing the vertices of the lowest degree."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from pyspark.sql import DataFrame

from spark_bis.algorithms.inputs.ignored_options import ignore_direction, ignore_weight
from spark_bis.algorithms.inputs.options import GraphOptions, with_graph_options
from spark_bis.algorithms.running import GraphLike, open_graph
from spark_bis.algorithms.steps.forest import Forest, ForestState, Links
from spark_bis.engine.api import (
    ADJACENCY_NEEDS,
    ID,
    Adjacency,
    Array,
    Exchanges,
    Ids,
    Needs,
    Phase,
    Program,
    State,
    Worker,
    all_gather,
    build_undirected_adjacency,
    invert_permutation,
    numbered_edges,
    offsets_from_sizes,
    run_generator,
    single_worker_for,
    vertex_tables,
)
from spark_bis.optional_imports import lazily

if TYPE_CHECKING:
    from typing_extensions import Unpack

kernels = lazily("spark_bis.algorithms.cores.kernels", "this algorithm", "algorithms")
CORE_NUMBER_NEEDS = replace(ADJACENCY_NEEDS, gains_from_cores=False)
_ROUNDS_BEFORE_CHAINS = 12
"""After this many rounds on one level, every fourth round removes whole chains at once."""
_NOT_REMOVED = -1


@with_graph_options
def core_number(graph: GraphLike, **options: "Unpack[GraphOptions]") -> DataFrame:
    """Find the largest k for which each vertex is in a subgraph whose degrees are all k or more.

    Direction, weights, repeated edges and loops are ignored. The values are those of NetworkX's
    `core_number` on the undirected simple graph. On a directed graph NetworkX counts a pair of
    opposite edges twice, and we count it once.

    Returns
    -------
    DataFrame
        One row for each vertex, with `id` and `core`.

    Examples
    --------
    >>> edges = spark.createDataFrame([(1, 2), (2, 3), (1, 3), (3, 4)], "src long, dst long")
    >>> sorted(map(tuple, core_number(edges).collect()))
    [(1, 2), (2, 2), (3, 2), (4, 1)]
    """
    ignore_weight("core_number", options)
    ignore_direction("core_number", options)
    with open_graph("core_number", graph, options) as opened:
        return opened.run(Cores()).rows


class CoresState(State):
    """The state of `Cores`. The arrays are vertex tables. A caller reads the first three."""

    ids: Ids
    cores: Array
    degrees: Array
    """The degrees in the whole graph."""
    remaining_degrees: Array
    """The degrees among the vertices that have not been removed."""
    adjacency: Adjacency
    remaining_edges: Links
    solution: tuple[Array, Array]
    """The vertex numbers and the core numbers that worker 0 found."""
    level: int = 0
    """The core number of the vertices that are being removed."""
    round: int = 0
    rounds_on_level: int = 0


@dataclass(frozen=True)
class Cores(Program[CoresState]):
    """On level k, each round removes the vertices whose degree is k or less.

    A vertex of degree k + 1 is removed as soon as any of its neighbours is. A connected set of
    such vertices, a chain, is therefore removed together, so a path or a tree takes O(log n)
    rounds. Once the remaining graph fits in one worker's memory, worker 0 finishes it.
    """

    simple: bool = True
    """False counts each repeat of an edge, and counts a loop twice."""
    forest: ClassVar[Forest] = Forest()

    @property
    def needs(self) -> Needs:
        return CORE_NUMBER_NEEDS

    def columns(self, summary: Mapping[str, Any]) -> dict[str, str]:
        return {"id": ID, "core": "long"}

    def start(self, worker: Worker, state: CoresState) -> Phase:
        """Build the adjacency lists."""
        adjacency = yield from build_undirected_adjacency(
            worker, *numbered_edges(worker), merge=self.simple
        )
        state.degrees = adjacency.degrees
        if worker.count == 1:
            state.cores = _compute_cores(adjacency)
            return self.fetch_ids
        state.adjacency = adjacency
        state.remaining_degrees = adjacency.degrees
        state.cores = np.full(len(state.degrees), _NOT_REMOVED)
        return self.choose_round

    def choose_round(self, worker: Worker, state: CoresState) -> Phase:
        """Find the lowest remaining degree, and decide what the next round does."""
        degrees = state.remaining_degrees[state.cores == _NOT_REMOVED]
        reports = yield from all_gather(worker.count, [degrees.min(initial=2**62), degrees.sum()])
        lowest_degrees, degree_sums = zip(*reports, strict=True)
        edges = int(sum(degree_sums)) // 2
        if vertex_tables.fits_one_worker(worker, edges):
            return self.list_remaining_edges
        if min(lowest_degrees) > state.level:
            state.level = int(min(lowest_degrees))
            state.rounds_on_level = 0
        state.rounds_on_level += 1
        state.round += 1
        worker.report_progress(f"round {state.round}: core {state.level}, {edges:,} edges left")
        if state.rounds_on_level > _ROUNDS_BEFORE_CHAINS and state.rounds_on_level % 4 == 0:
            return self.link_chains
        return self.remove_lowest

    def remove_lowest(self, worker: Worker, state: CoresState) -> Phase:
        """Remove the vertices whose degree is at most the level."""
        yield from _remove_vertices(worker, state, state.remaining_degrees <= state.level)
        return self.choose_round

    def link_chains(self, worker: Worker, state: CoresState) -> Phase:
        """Link the vertices that are removed as soon as they lose one neighbour."""
        is_weak = (state.cores == _NOT_REMOVED) & (state.remaining_degrees <= state.level + 1)
        links = yield from _edges_among(worker, state.adjacency, is_weak)
        return self.call(self.forest, ForestState(*links), self.remove_chains)

    def remove_chains(self, worker: Worker, state: CoresState, chains: ForestState) -> Phase:
        """Remove each chain that has a vertex whose degree is at most the level."""
        is_due = (state.cores == _NOT_REMOVED) & (state.remaining_degrees <= state.level)
        roots = chains.parents[is_due]
        root_is_due = np.zeros(len(is_due), bool)
        yield from vertex_tables.combine_into(
            worker, root_is_due, roots, np.ones(len(roots), bool), np.logical_or
        )
        is_due = yield from vertex_tables.lookup(worker, root_is_due, chains.parents)
        yield from _remove_vertices(worker, state, is_due)
        return self.choose_round

    def list_remaining_edges(self, worker: Worker, state: CoresState) -> Phase:
        """List the edges between the vertices that have not been removed."""
        is_remaining = state.cores == _NOT_REMOVED
        state.remaining_edges = yield from _edges_among(worker, state.adjacency, is_remaining)
        state.cores[is_remaining] = state.level
        del state.adjacency, state.remaining_degrees
        return self.solve_on_first_worker

    def solve_on_first_worker(self, worker: Worker, state: CoresState) -> Phase:
        """Compute the core numbers of the remaining graph on worker 0."""
        sources, targets = yield from vertex_tables.send_to_first_worker(
            worker, *state.remaining_edges
        )
        del state.remaining_edges
        alone, numbers, sources, targets = single_worker_for(sources, targets, worker.memory)
        # Each loop has two entries in its adjacency list, so it has arrived twice.
        loops = np.flatnonzero(sources == targets)
        repeats = loops[np.argsort(sources[loops])][::2]
        sources, targets = np.delete(sources, repeats), np.delete(targets, repeats)
        adjacency = run_generator(build_undirected_adjacency(alone, sources, targets, merge=False))
        state.solution = numbers, _compute_cores(adjacency)
        return self.record_solution

    def record_solution(self, worker: Worker, state: CoresState) -> Phase:
        """Write the core numbers that worker 0 found to the table."""
        numbers, cores = state.solution
        yield from vertex_tables.combine_into(worker, state.cores, numbers, cores, np.maximum)
        del state.solution
        return self.fetch_ids

    def fetch_ids(self, worker: Worker, state: CoresState) -> Phase:
        """Turn vertex numbers into ids."""
        state.ids = yield from worker.ids_of(vertex_tables.own_numbers(worker))
        return None

    def result(self, worker: Worker, state: CoresState) -> Sequence[Any]:
        return [state.ids, state.cores]


def _remove_vertices(worker: Worker, state: CoresState, is_due: Array) -> Exchanges[None]:
    """Give the marked vertices the current level, and lower their neighbours' degrees."""
    rows = np.flatnonzero(is_due & (state.cores == _NOT_REMOVED))
    state.cores[rows] = state.level
    neighbours, _ = state.adjacency.neighbours_of(rows)
    yield from vertex_tables.combine_into(
        worker, state.remaining_degrees, neighbours, np.full(len(neighbours), -1), np.add
    )


def _compute_cores(adjacency: Adjacency) -> Array:
    """Return the core numbers of a graph that is whole on this worker."""
    degrees = adjacency.degrees.astype(np.int32)
    order = np.argsort(degrees, kind="stable").astype(np.int32)
    degree_starts = offsets_from_sizes(np.bincount(degrees))
    kernels.peel_cores(
        adjacency.starts,
        adjacency.entries,
        degrees,
        order,
        invert_permutation(order),
        degree_starts,
    )
    return degrees.astype(np.int64)


def _edges_among(worker: Worker, adjacency: Adjacency, is_chosen: Array) -> Exchanges[Links]:
    """Return the edges between the marked vertices, each at the owner of its smaller end."""
    ghost_is_chosen = yield from vertex_tables.lookup(worker, is_chosen, adjacency.ghosts)
    is_kept = ghost_is_chosen[adjacency.entries] & np.repeat(is_chosen, adjacency.degrees)
    owners, neighbours = adjacency.where(is_kept).edges(worker)
    is_first_copy = owners <= neighbours
    return owners[is_first_copy], neighbours[is_first_copy]
