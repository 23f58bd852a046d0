"""Find the graph's communities, and give the vertices of each the same preferred part (anchor).

Moves of single vertices cannot find large communities, so this step works as multilevel
partitioners such as METIS do:

1. It grows small *clusters* by label propagation, and contracts each cluster into one *node* of a
   coarser graph. Each graph in this sequence is a *level*, and the nodes of the first level are the
   vertices. Contraction is repeated until a level is small enough for one worker.
2. Worker 0 splits that last level into k *communities*, one for each anchor (`initial_split`), and
   gives each node a *choice*: its community's anchor, and a set of parts (label) that contains that
   anchor.
3. Level by level, each node takes the choice of its cluster, down to the vertices.

In a sequential fit, one worker holds the whole graph already, so this step grows no clusters.

A node's *volume* is the sum of its vertices' degrees, in which an edge to a heavy vertex counts
twice. Its *size* is its number of vertices. A cluster's *name* is the number of the node that
started it. A *bin* is an extra cluster that is filled by hashing, without regard to the edges. Bins
take the nodes that have no edge, the pieces of overfull clusters, and all nodes of a level that
label propagation has failed to shrink.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from spark_bis.engine.api import (
    Array,
    LocalGraph,
    Next,
    Phase,
    Routes,
    State,
    Step,
    Worker,
    build_routes,
    factorize,
    run_together,
    vertex_tables,
)
from spark_bis.partitioning.strategies.clustered import levels
from spark_bis.partitioning.strategies.clustered.choices import (
    NO_CHOICE,
    choice_tables,
    max_cluster_volume,
)
from spark_bis.partitioning.strategies.fit_runner.fit import Fit
from spark_bis.partitioning.strategies.fit_runner.kernel_imports import import_kernels
from spark_bis.partitioning.strategies.fit_runner.random_draws import draw_below

_initial_split = import_kernels("clustered.initial_split")
_local_moving = import_kernels("fit_runner.local_moving")
_BASE_SWEEPS = 4
"""Clusters grow for at most this many sweeps over a level's nodes, plus one per unit of effort."""
_SETTLED_ONE_IN = 50
"""The clusters have stopped growing when fewer than one node in this many moves in a sweep."""
_OVERFULL = 1.5
"""Nodes that join a cluster at the same time can take it past its limit on volume. A cluster with
more than this times the limit is cut into pieces."""
_BINS_PER_PART = 64
"""The number of bins, which are the extra clusters for leftover nodes, is this times k."""
_MAX_KEPT_SHARE = 0.9
"""If a contraction other than the first leaves more than this share of the nodes that have edges,
label propagation has stalled, and all nodes are put into bins."""
_WEIGHT_CLASSES = 64
_TIE_CLASSES = 64
"""If the coarsest graph has too many edges, those of the lowest priority are dropped. An edge's
priority is its weight, capped below `_WEIGHT_CLASSES`, and ties are broken by a hash below this."""


class CoarseningState(State):
    """The coarsening's state. Its input is the vertices' `volumes`, and its output is `choices`."""

    choices: Array
    """For each node that this worker owns, its label and anchor as an index into `ChoiceTables`."""
    total_volume: int
    linked_nodes: int
    """How many nodes of the current level have an edge, on all workers."""
    clusters: Array
    """For each local node, the name of its cluster, or `levels.NO_CLUSTER`."""
    cluster_volumes: Array
    """Each cluster's total volume, in a table of which every worker holds a share."""
    turn: int
    moved_in_sweep: int
    movers: Array
    """The local indices of the nodes that have just picked another cluster."""
    picked_clusters: Array
    outbox: list[Any]
    """For each worker, the message of `levels.contract_clusters` that is to be sent there."""
    next_graph: LocalGraph
    last_edges: tuple[Array, Array, Array]
    """The sources, targets and weights of the last level's edges, in node numbers."""
    last_weight: int
    """The weight of this worker's edges on the last level, before any were dropped."""
    edge_priorities: Array
    priority_counts: Array
    """For each priority, how many of this worker's `last_edges` have it."""

    def __init__(self, volumes: Array) -> None:
        self.volumes = volumes
        """Each local node's volume. Heavy vertices and other workers' nodes have 0."""
        self.sizes = (volumes > 0).astype(np.int32)
        """The number of light vertices in each local node."""
        self.level: tuple[LocalGraph, Routes] | None = None
        """The current level, or None while the current level is the original graph."""
        self.contractions: list[levels.Contraction] = []


@dataclass(frozen=True)
class Coarsening(Step[CoarseningState]):
    """The step that finds the communities. It runs these phases, and repeats the indented ones.

    start
        start_clusters                         (only in a parallel fit)
            pick_clusters, join_clusters       (once for each turn)
        cut_overfull_clusters
        contract, assemble_level, route_level  (once for each level)
    list_last_edges, drop_weak_edges, split_last_level, broadcast_choices
        expand_level                           (once for each level)
    """

    fit: Fit[Any]
    balance_sizes: bool

    def estimate_exchanges(self) -> int:
        """Return about how many exchanges the step makes, if it grows clusters on two levels."""
        per_level = 3 * self._max_turns + 10
        return 2 * per_level + 4

    def start(self, worker: Worker, state: CoarseningState) -> Phase:
        """Count the light vertices and add up their volumes, over all workers."""
        state.total_volume, state.linked_nodes = yield from worker.all_reduce(
            state.volumes.sum(), np.count_nonzero(state.volumes)
        )
        if not self.fit.is_single_block:
            return self.start_clusters
        # Make each light vertex its own cluster. The contraction then only drops the heavy vertices
        # and merges repeated edges.
        is_heavy = self.fit.is_heavy(worker)
        state.clusters = np.where(is_heavy, levels.NO_CLUSTER, worker.routes.numbers)
        return self.contract

    def start_clusters(self, worker: Worker, state: CoarseningState) -> Phase:
        """Give each node a cluster of its own."""
        level = _worker_on_level(worker, state)
        owned = level.masters
        state.clusters = level.routes.numbers.copy()
        state.cluster_volumes = np.zeros(len(vertex_tables.own_numbers(level)), np.int64)
        # A heavy vertex's cluster counts as full from the start, so that no node joins it.
        volumes = np.where(state.volumes[owned] > 0, state.volumes[owned], state.total_volume)
        yield from vertex_tables.combine_into(
            level, state.cluster_volumes, state.clusters[owned], volumes, np.add
        )
        state.turn = 0
        state.moved_in_sweep = 0
        return self.pick_clusters

    def pick_clusters(self, worker: Worker, state: CoarseningState) -> Phase:
        """Let a random half of the nodes pick the best of their neighbours' clusters."""
        level = _worker_on_level(worker, state)
        names, local_clusters = factorize(state.clusters)
        names = names.astype(state.clusters.dtype)
        cluster_volumes = yield from vertex_tables.lookup(level, state.cluster_volumes, names)

        sweep, half = divmod(state.turn, 2)
        seed = self.fit.seed_for(len(state.contractions), sweep)
        owned = np.flatnonzero(state.volumes)
        nodes = owned[draw_below(2, level.routes.numbers[owned], seed) == half]
        picked = np.empty(len(nodes), np.int32)
        _local_moving.move_vertices(
            levels.weighted_rows(level.graph),
            nodes,
            nodes,
            state.volumes,
            local_clusters,
            cluster_volumes,
            (1 / state.total_volume, self._max_volume(state), True),
            np.zeros(len(names), np.int64),
            picked,
        )
        has_moved = picked != local_clusters[nodes]
        state.movers = nodes[has_moved]
        state.picked_clusters = names[picked[has_moved]]
        return self.join_clusters

    def join_clusters(self, worker: Worker, state: CoarseningState) -> Phase:
        """Move the nodes to the clusters that they picked, and tell the other workers."""
        level = _worker_on_level(worker, state)
        movers = state.movers
        left_and_joined = np.r_[state.clusters[movers], state.picked_clusters]
        volume_changes = np.r_[-state.volumes[movers], state.volumes[movers]]
        state.clusters[movers] = state.picked_clusters
        changed = np.zeros(level.size, bool)
        changed[movers] = True
        (moved,), _, _ = yield from run_together(
            level.all_reduce(len(movers)),
            level.publish(state.clusters, changed),
            vertex_tables.combine_into(
                level, state.cluster_volumes, left_and_joined, volume_changes, np.add
            ),
        )
        del state.movers, state.picked_clusters
        state.turn += 1
        if state.turn % 2 == 1:
            state.moved_in_sweep = moved
            return self.pick_clusters

        state.moved_in_sweep += moved
        worker.report_progress(
            f"growing clusters on level {len(state.contractions)}: "
            f"{state.moved_in_sweep:,} nodes moved"
        )
        has_settled = state.moved_in_sweep * _SETTLED_ONE_IN < state.linked_nodes
        if has_settled or state.turn >= self._max_turns:
            return self.cut_overfull_clusters
        return self.pick_clusters

    def cut_overfull_clusters(self, worker: Worker, state: CoarseningState) -> Phase:
        """Cut overfull clusters into random pieces, and hash these and isolated nodes into bins."""
        level = _worker_on_level(worker, state)
        owned = np.flatnonzero(state.volumes)
        cluster_volumes = yield from vertex_tables.lookup(
            level, state.cluster_volumes, state.clusters[owned]
        )
        max_volume = self._max_volume(state)
        is_overfull = cluster_volumes > _OVERFULL * max_volume
        crowded = owned[is_overfull]
        piece_counts = np.ceil(cluster_volumes[is_overfull] / max_volume).astype(np.int64)
        draws = draw_below(2**31, level.routes.numbers[crowded], self.fit.seed_for(-1))
        piece_names = state.clusters[crowded] + draws % piece_counts * level.vertices
        bins = self._draw_bins(level, piece_names)

        clusters = state.clusters.astype(np.result_type(state.clusters, bins))
        isolated = owned[level.graph.starts[owned] == level.graph.starts[owned + 1]]
        isolated_bins = self._draw_bins(level, clusters[isolated])
        clusters[crowded] = bins
        clusters[isolated] = isolated_bins
        changed = np.zeros(level.size, bool)
        changed[crowded] = True  # An isolated node has no ghost.
        yield from level.publish(clusters, changed)

        if state.level is None:
            clusters[self.fit.is_heavy(worker)] = levels.NO_CLUSTER
        state.clusters = clusters
        del state.cluster_volumes
        return self.contract

    def contract(self, worker: Worker, state: CoarseningState) -> Next:
        """Merge the edges of this worker's nodes by cluster."""
        graph = _worker_on_level(worker, state).graph
        state.outbox, contraction = levels.contract_clusters(
            graph, state.clusters, state.volumes, state.sizes, worker.count
        )
        state.contractions.append(contraction)
        state.level = None
        del state.clusters, state.volumes, state.sizes
        return self.assemble_level

    def assemble_level(self, worker: Worker, state: CoarseningState) -> Phase:
        """Send each cluster's edges to its owner, which merges them into a node of a new level."""
        # `messages` holds first the outbox and then the inbox, so that the sent arrays are freed
        # before the merge.
        messages = dict(enumerate(state.outbox))
        del state.outbox
        if worker.count > 1:
            messages = yield messages
        state.next_graph, state.volumes, state.sizes, received = levels.assemble_level(messages)
        state.contractions[-1] = state.contractions[-1]._replace(received=received)
        return self.route_level

    def route_level(self, worker: Worker, state: CoarseningState) -> Phase:
        """Find which workers hold each node of the new level, and decide whether to coarsen it."""
        graph = state.next_graph
        linked_before = state.linked_nodes
        routes, (state.linked_nodes,) = yield from run_together(
            build_routes(worker.index, worker.count, graph),
            worker.all_reduce(np.count_nonzero(np.diff(graph.starts))),
        )
        state.level = graph, routes
        del state.next_graph
        level = _worker_on_level(worker, state)
        if self.fit.is_single_block or level.vertices <= max(self.fit.max_split_nodes, self._bins):
            return self.list_last_edges
        has_shrunk = state.linked_nodes <= _MAX_KEPT_SHARE * linked_before
        if has_shrunk or len(state.contractions) == 1:
            return self.start_clusters
        state.clusters = self._draw_bins(level, routes.numbers)
        return self.contract

    def list_last_edges(self, worker: Worker, state: CoarseningState) -> Next:
        """List the coarsest graph's edges, and rate them so that the lightest can be dropped."""
        level = _worker_on_level(worker, state)
        sources = level.routes.numbers[level.graph.sources]
        targets = level.routes.numbers[level.graph.targets]
        weights = level.graph.values[0]
        state.last_edges = sources, targets, weights
        state.last_weight = int(weights.sum(dtype=np.int64))
        if self.fit.is_single_block:
            return self.split_last_level
        # Both directions of an edge get the same priority, so they are kept or dropped together.
        pairs = (np.minimum(sources, targets).astype(np.int64) << 31) | np.maximum(sources, targets)
        weight_classes = np.minimum(weights, _WEIGHT_CLASSES - 1)
        priorities = weight_classes * _TIE_CLASSES + draw_below(_TIE_CLASSES, pairs, 0)
        state.edge_priorities = priorities.astype(np.int16)
        state.priority_counts = np.bincount(priorities, minlength=_WEIGHT_CLASSES * _TIE_CLASSES)
        return self.drop_weak_edges

    def drop_weak_edges(self, worker: Worker, state: CoarseningState) -> Phase:
        """Drop the edges of the lowest weight, so that at most `max_split_edges` remain."""
        (priority_counts,) = yield from worker.all_reduce(state.priority_counts)
        ends_from_top = np.cumsum(priority_counts[::-1])
        lowest_kept = np.count_nonzero(ends_from_top > 2 * self.fit.max_split_edges)
        is_kept = state.edge_priorities >= lowest_kept
        sources, targets, weights = state.last_edges
        state.last_edges = sources[is_kept], targets[is_kept], weights[is_kept]
        del state.edge_priorities, state.priority_counts
        return self.split_last_level

    def split_last_level(self, worker: Worker, state: CoarseningState) -> Phase:
        """Send the coarsest graph to worker 0, which splits it into communities."""
        level = _worker_on_level(worker, state)
        owned = level.masters
        worker.report_progress(f"splitting {level.vertices:,} clusters into communities")
        edges, (numbers, node_volumes, node_sizes), (total_weight,) = yield from run_together(
            vertex_tables.send_to_first_worker(level, *state.last_edges),
            vertex_tables.send_to_first_worker(
                level, level.routes.numbers[owned], state.volumes[owned], state.sizes[owned]
            ),
            level.all_reduce(state.last_weight),
        )
        del state.last_edges
        state.choices = np.empty(0, np.int16)
        if worker.index == 0:
            volumes = np.zeros(level.vertices, np.int64)
            volumes[numbers] = node_volumes
            sizes = np.zeros(level.vertices, np.int64)
            sizes[numbers] = node_sizes
            dropped_weight = total_weight - int(edges[2].sum(dtype=np.int64))
            tables = choice_tables(self.fit.rule, worker)
            state.choices = _initial_split.split_into_choices(
                edges,
                volumes,
                sizes,
                dropped_weight,
                tables,
                self.fit.seed_for(-2),
                balance_sizes=self.balance_sizes,
            )
        return self.broadcast_choices

    def broadcast_choices(self, worker: Worker, state: CoarseningState) -> Phase:
        """Broadcast the label and anchor of each of the coarsest graph's nodes from worker 0."""
        inbox = yield dict.fromkeys(range(worker.count), state.choices) if worker.index == 0 else {}
        state.choices = inbox[0][_worker_on_level(worker, state).routes.numbers]
        state.level = None
        return self.expand_level

    def expand_level(self, worker: Worker, state: CoarseningState) -> Phase:
        """Undo one contraction: give each node the label and the anchor of its cluster."""
        contraction = state.contractions.pop()
        inbox = yield {
            sender: state.choices[positions]
            for sender, positions in enumerate(contraction.received)
        }
        cluster_choices = np.concatenate(list(inbox.values()))
        state.choices = np.full(contraction.size, NO_CHOICE, np.int16)
        state.choices[contraction.members] = cluster_choices[contraction.sent_indices]
        return self.expand_level if state.contractions else None

    @property
    def _max_turns(self) -> int:
        return 2 * (_BASE_SWEEPS + self.fit.effort)

    @property
    def _bins(self) -> int:
        return _BINS_PER_PART * self.fit.k

    def _max_volume(self, state: CoarseningState) -> float:
        return max_cluster_volume(state.total_volume, self.fit.k)

    def _draw_bins(self, level: Worker, numbers: Array) -> Array:
        """Hash each number to one of `_bins` extra clusters, which are numbered after the nodes."""
        names = level.vertices + draw_below(self._bins, numbers, self.fit.seed_for(-3))
        return names.astype(np.int32 if level.vertices + self._bins < 2**31 else np.int64)


def _worker_on_level(worker: Worker, state: CoarseningState) -> Worker:
    """Return a view of the worker whose graph is the current level."""
    if state.level is None:
        return worker
    return Worker(worker.index, worker.count, *state.level)
