"""Communities of high modularity, by the Louvain method."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from pyspark.sql import DataFrame

from spark_bis.algorithms.inputs.ignored_options import ignore_direction
from spark_bis.algorithms.inputs.options import GraphOptions, with_graph_options
from spark_bis.algorithms.modularity import check_resolution
from spark_bis.algorithms.running import GraphLike, open_graph
from spark_bis.algorithms.steps.forest import Forest, ForestState
from spark_bis.checks import LONG, check_int
from spark_bis.engine.api import (
    ID,
    VALUED_ADJACENCY_NEEDS,
    Adjacency,
    Array,
    Needs,
    Next,
    Phase,
    Program,
    State,
    Step,
    Worker,
    all_gather,
    build_adjacency,
    factorize,
    find_positions,
    hash64,
    numbered_edges,
    run_generator,
    run_phases,
    run_together,
    single_worker_for,
    vertex_tables,
)
from spark_bis.partitioning.strategies.clustered.levels import local_moving

if TYPE_CHECKING:
    from typing_extensions import Unpack

LOUVAIN_NEEDS = replace(VALUED_ADJACENCY_NEEDS, gains_from_cores=False)
WeightedEdges = tuple[Array, Array, Array]
_BATCHES = 8
"""On a large level the vertices move in this many batches, those of a batch all at once."""
_SMALL_LEVEL_EDGES = 500_000
"""A level with at most this many edges runs on one worker, and moves one vertex at a time."""
_MOST_SWEEPS = 24
_SETTLED_ONE_IN = 500
"""A level ends once a sweep moves fewer than one vertex in this many."""


@with_graph_options
def louvain(
    graph: GraphLike, *, resolution: float = 1.0, **options: "Unpack[GraphOptions]"
) -> DataFrame:
    """Find connected communities of high modularity, by the Louvain method.

    Direction is ignored, `weight` is used if it is given, and a repeated edge counts each time.

    Parameters
    ----------
    resolution : float, default 1
        A value above 1 gives smaller communities, and a value below 1 gives larger ones.
    seed : int, default 0
        Decides the order in which vertices move. The same seed gives the same communities on any
        cluster and for any `k`.

    Returns
    -------
    DataFrame
        One row for each vertex, with `id` and `community`, the smallest id in its community.

    Examples
    --------
    >>> pairs = [(1, 2), (2, 3), (3, 1), (3, 4), (4, 5), (5, 6), (6, 4)]
    >>> sorted(map(tuple, louvain(spark.createDataFrame(pairs, "src long, dst long")).collect()))
    [(1, 1), (2, 1), (3, 1), (4, 4), (5, 4), (6, 4)]
    """
    resolution = check_resolution(resolution)
    seed = options.pop("seed", None)
    seed = check_int("seed", 0 if seed is None else seed, *LONG)
    ignore_direction("louvain", options)
    with open_graph("louvain", graph, options, compares_sums=True) as opened:
        opened.weight_scale.warn_unless_exact_as_longs()
        return opened.run(Louvain(opened.edge_mode.weighted, resolution, seed)).rows


class LevelsState(State):
    """The state of `Levels`. A vertex of a level is a community of the level before it."""

    edges: WeightedEdges
    """This worker's share of the next level's edges. The weights are integers."""
    hash_keys: Array
    """Each vertex's number in the whole graph, which decides when the vertex moves."""
    communities: Array
    """A vertex table: which vertex of the current level each original vertex belongs to."""
    level: int
    adjacency: Adjacency
    own_ghosts: Array
    """The index of each of this worker's vertices among its ghosts."""
    loop_weights: Array
    volumes: Array
    """The weighted degree of each vertex."""
    groups: Array
    """The group that each vertex is in at the moment."""
    group_volumes: Array
    volume_changes: tuple[Array, Array]
    """The groups that the last batch left and joined, and the change to the volume of each."""
    batches: list[Array]
    """The table rows that are still to move in this sweep."""
    penalty: float
    """The resolution divided by the volume of the whole graph."""
    is_small: bool
    vertices_with_edges: int
    sweep: int
    moved: int
    solution: tuple[Array, Array]
    """The vertex numbers and the communities that worker 0 found."""

    def __init__(self, edges: WeightedEdges, hash_keys: Array, level: int = 0) -> None:
        self.edges = edges
        self.hash_keys = hash_keys
        self.level = level


@dataclass(frozen=True)
class Levels(Step[LevelsState]):
    """Louvain's levels: move vertices between communities, then contract each connected one.

    Nothing depends on which worker has a vertex. Weights are integers, whose sums are exact, and a
    hash of its number gives each vertex its batch, as in the distributed local moving of Hamann and
    others. So a level that fits one worker can move there, and run the same phases alone.
    """

    resolution: float
    seed: int
    forest: ClassVar[Forest] = Forest()

    def start(self, worker: Worker, state: LevelsState) -> Next:
        """Give each vertex a community of its own."""
        state.communities = vertex_tables.own_numbers(worker)
        return self.build_level

    def build_level(self, worker: Worker, state: LevelsState) -> Phase:
        """Build a level's adjacency lists. Loops only add to the volumes of their vertices."""
        sources, targets, weights = state.edges
        del state.edges
        is_loop = sources == targets
        state.loop_weights = np.zeros(len(state.hash_keys), np.int64)
        both_ways = (sources, targets, weights), (targets, sources, weights)
        state.adjacency, _ = yield from run_together(
            build_adjacency(worker, *both_ways, merge=True),
            vertex_tables.combine_into(
                worker, state.loop_weights, sources[is_loop], weights[is_loop], np.add
            ),
        )
        running_weight = np.zeros(len(state.adjacency.values) + 1, np.int64)
        np.cumsum(state.adjacency.values, out=running_weight[1:])
        state.volumes = np.diff(running_weight[state.adjacency.starts]) + 2 * state.loop_weights
        return self.start_level

    def start_level(self, worker: Worker, state: LevelsState) -> Phase:
        """Give each vertex a group of its own, or pass the level to worker 0."""
        adjacency = state.adjacency
        entries, state.vertices_with_edges, volume = yield from worker.all_reduce(
            len(adjacency.entries), np.count_nonzero(adjacency.degrees), state.volumes.sum()
        )
        if not entries:
            return None
        state.is_small = entries <= 2 * _SMALL_LEVEL_EDGES
        if worker.count > 1 and (state.is_small or vertex_tables.fits_one_worker(worker, entries)):
            return self.solve_on_first_worker
        state.penalty = self.resolution / volume
        state.level += 1
        worker.report_progress(f"level {state.level}: {state.vertices_with_edges:,} vertices")
        state.groups = vertex_tables.own_numbers(worker)
        state.group_volumes = state.volumes.copy()
        state.own_ghosts = np.searchsorted(adjacency.ghosts, state.groups)
        state.sweep = 0
        return self.start_sweep

    def start_sweep(self, worker: Worker, state: LevelsState) -> Next:
        """Draw the order in which the vertices move in this sweep."""
        rows = np.flatnonzero(state.adjacency.degrees)
        seed_bits = hash64(np.array([self.seed])).view(np.int64)
        salt = hash64(seed_bits ^ (state.level << 8) ^ state.sweep).view(np.int64)
        draws = hash64(state.hash_keys[rows] ^ salt)
        if state.is_small:
            state.batches = [rows[np.argsort(draws)]]
        else:
            batch_of_row = draws % np.uint64(_BATCHES)
            state.batches = [rows[batch_of_row == batch] for batch in range(_BATCHES)]
        state.sweep += 1
        state.moved = 0
        return self.move_batch

    def move_batch(self, worker: Worker, state: LevelsState) -> Phase:
        """Move each vertex of the next batch to the group that raises the modularity most."""
        adjacency = state.adjacency
        rows = state.batches.pop()
        if worker.count == 1:
            candidates = adjacency.ghosts
            candidate_of_ghost = state.groups.copy()
            candidate_volumes = state.group_volumes.copy()
        else:
            ghost_groups = yield from vertex_tables.lookup(worker, state.groups, adjacency.ghosts)
            candidates, candidate_of_ghost = factorize(ghost_groups)
            candidate_volumes = yield from vertex_tables.lookup(
                worker, state.group_volumes, candidates
            )
        largest_volume = np.inf
        all_at_once = not state.is_small
        choices = np.empty(len(rows), np.int32)
        local_moving.move_vertices(
            adjacency[:3],
            rows,
            state.own_ghosts[rows],
            state.volumes,
            candidate_of_ghost,
            candidate_volumes,
            (state.penalty, largest_volume, all_at_once),
            np.zeros(len(candidate_volumes), np.int64),
            choices,
        )
        new_groups = candidates[choices].astype(state.groups.dtype)
        has_moved = new_groups != state.groups[rows]
        rows, new_groups = rows[has_moved], new_groups[has_moved]
        volumes = state.volumes[rows]
        state.volume_changes = np.r_[state.groups[rows], new_groups], np.r_[-volumes, volumes]
        state.groups[rows] = new_groups
        return self.update_volumes

    def update_volumes(self, worker: Worker, state: LevelsState) -> Phase:
        """Bring the groups' volumes up to date, and see whether the level has settled."""
        groups, changes = state.volume_changes
        (moved,), _ = yield from run_together(
            worker.all_reduce(len(groups) // 2),
            vertex_tables.combine_into(worker, state.group_volumes, groups, changes, np.add),
        )
        del state.volume_changes
        state.moved += moved
        if state.batches:
            return self.move_batch
        has_settled = state.moved * _SETTLED_ONE_IN < state.vertices_with_edges
        return self.split_groups if has_settled or state.sweep == _MOST_SWEEPS else self.start_sweep

    def split_groups(self, worker: Worker, state: LevelsState) -> Phase:
        """Find the connected pieces of each group."""
        adjacency = state.adjacency
        ghost_groups = yield from vertex_tables.lookup(worker, state.groups, adjacency.ghosts)
        is_inside = ghost_groups[adjacency.entries] == np.repeat(state.groups, adjacency.degrees)
        owners, neighbours = adjacency.edges(worker)
        is_inside &= owners < neighbours
        pieces = ForestState(owners[is_inside], neighbours[is_inside])
        return self.call(self.forest, pieces, self.merge_pieces)

    def merge_pieces(self, worker: Worker, state: LevelsState, pieces: ForestState) -> Phase:
        """Make each piece a vertex of the next level."""
        ghosts, roots = state.adjacency.ghosts, pieces.parents
        (merged,), ghost_roots, state.communities = yield from run_together(
            worker.all_reduce(np.count_nonzero(roots != vertex_tables.own_numbers(worker))),
            vertex_tables.lookup(worker, roots, ghosts),
            vertex_tables.lookup(worker, roots, state.communities),
        )
        if not merged:
            return None
        owners, neighbours, weights = _list_edges(worker, state)
        del state.adjacency
        neighbour_roots = ghost_roots[find_positions(ghosts, neighbours)]
        state.edges = roots[owners // worker.count], neighbour_roots, weights
        return self.build_level

    def solve_on_first_worker(self, worker: Worker, state: LevelsState) -> Phase:
        """Run all remaining levels on worker 0."""
        sources, targets, weights = _list_edges(worker, state)
        # A vertex that has only a loop never moves, and matters only for the total volume.
        is_isolated = state.adjacency.degrees[sources // worker.count] == 0
        del state.adjacency
        (isolated_weight,), (sources, targets, weights) = yield from run_together(
            worker.all_reduce(weights[is_isolated].sum()),
            vertex_tables.send_to_first_worker(
                worker, sources[~is_isolated], targets[~is_isolated], weights[~is_isolated]
            ),
        )
        # An extra vertex, numbered -1, has one loop with the weight of all those loops.
        extra = np.array([-1], sources.dtype)
        alone, numbers, sources, targets = single_worker_for(
            np.r_[sources, extra], np.r_[targets, extra], worker.memory
        )
        alone.report_progress = worker.report_progress
        rest = LevelsState(
            (sources, targets, np.r_[weights, isolated_weight]), numbers, state.level
        )
        del sources, targets, weights
        run_generator(run_phases(self, alone, rest))
        state.solution = numbers[1:], numbers[rest.communities][1:]
        return self.record_solution

    def record_solution(self, worker: Worker, state: LevelsState) -> Phase:
        """Give each original vertex the community that worker 0 found."""
        numbers, communities = state.solution
        table = vertex_tables.own_numbers(worker)
        yield from vertex_tables.combine_into(worker, table, numbers, communities, np.minimum)
        state.communities = yield from vertex_tables.lookup(worker, table, state.communities)
        return None


class LouvainState(State):
    """The state of `Louvain`."""

    result: list[Any]


class Louvain(Program[LouvainState]):
    """Turn the weights into integers, run `Levels`, and name the communities."""

    def __init__(self, weighted: bool, resolution: float, seed: int) -> None:
        self.weighted = weighted
        self.levels = Levels(resolution, seed)

    @property
    def needs(self) -> Needs:
        return LOUVAIN_NEEDS

    def columns(self, summary: Mapping[str, Any]) -> dict[str, str]:
        return {"id": ID, "community": ID}

    def start(self, worker: Worker, state: LouvainState) -> Phase:
        """Scale the weights to integers whose sum fits a long, and drop the edges that weigh 0."""
        if self.weighted:
            weights = worker.graph.values[0]
            reports = yield from all_gather(worker.count, [len(weights), weights.max(initial=0)])
            edge_counts, largest_weights = zip(*reports, strict=True)
            is_kept = weights > 0
            sources, targets = (ends[is_kept] for ends in numbered_edges(worker))
            # A power of two rounds no whole weight, so sums that are equal stay equal.
            shift = 61 - int(sum(edge_counts)).bit_length() - math.frexp(max(largest_weights))[1]
            scaled = np.ldexp(weights[is_kept], shift)
            edges = sources, targets, np.maximum(np.rint(scaled), 1).astype(np.int64)
        else:
            sources, targets = numbered_edges(worker)
            edges = sources, targets, np.ones(len(sources), np.int64)
        levels = LevelsState(edges, vertex_tables.own_numbers(worker))
        return self.call(self.levels, levels, self.fetch_ids)

    def fetch_ids(self, worker: Worker, state: LouvainState, levels: LevelsState) -> Phase:
        """Turn vertex numbers into ids."""
        state.result = yield from run_together(
            worker.ids_of(vertex_tables.own_numbers(worker)), worker.labels_of(levels.communities)
        )
        return None

    def result(self, worker: Worker, state: LouvainState) -> Sequence[Any]:
        return state.result


def _list_edges(worker: Worker, state: LevelsState) -> WeightedEdges:
    """Return a level's edges and loops, each at the owner of its smaller end."""
    owners, neighbours = state.adjacency.edges(worker)
    is_first_copy = owners < neighbours
    loop_rows = np.flatnonzero(state.loop_weights)
    loop_vertices = vertex_tables.own_numbers(worker)[loop_rows]
    return (
        np.r_[owners[is_first_copy], loop_vertices],
        np.r_[neighbours[is_first_copy], loop_vertices],
        np.r_[state.adjacency.values[is_first_copy], state.loop_weights[loop_rows]],
    )
