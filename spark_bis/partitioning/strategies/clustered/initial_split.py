"""Split a weighted graph that fits one worker into k communities, one for each part (anchor).

This is multilevel label propagation. Clusters of nodes are merged into the nodes of a coarser
graph, or *level*, until that hardly shrinks the graph. The nodes of the coarsest graph are then
assigned to the anchors, largest first. Then, on each finer graph, nodes move to the anchor that
most raises the modularity, if that anchor has room.

The communities get even *volumes* (sums of degrees). `refined` also wants even *sizes* (numbers of
vertices). If few edges join the clusters, `refined` cannot even out the sizes later, because moves
of single vertices can hardly carry a whole cluster to another part. In that case `balance_sizes`
limits each community's size here, so that a community mixes dense and sparse clusters.

The same loop moves nodes between clusters while coarsening, and between communities afterwards. The
code says *pile* for something that may be either a cluster or a community.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from spark_bis.engine.api import Array, factorize, offsets_from_sizes, sort_with_order
from spark_bis.engine.api.kernels import compiled, inlined, prefetch, scramble
from spark_bis.partitioning.strategies.clustered.choices import (
    CLUSTERS_PER_PART,
    ChoiceTables,
    balance_weights,
    max_cluster_volume,
)
from spark_bis.partitioning.strategies.clustered.levels import merge_rows
from spark_bis.partitioning.strategies.fit_runner.random_draws import shuffle_positions
from spark_bis.plans.hashing import hash_pair
from spark_bis.systems.system import Floats, Ints

_CAPACITY_FACTOR = 1.03
"""A community may have this times its share of the volume. The label search evens out the rest."""
_SEPARATE_SHARE = 0.8
"""Vertex counts are balanced only if at least this share of the edges lies inside the clusters."""
_SIZE_FACTOR = 1.15
"""If vertex counts are balanced, a community may have this times the mean count."""
_MAX_CLUSTERING_SWEEPS = 6
"""The most sweeps that grow clusters on one level. They stop early if under 1% of nodes move."""
_MAX_ANCHOR_SWEEPS = 8
"""The most sweeps that move nodes between parts on one level. They stop if under 0.1% move."""
_MAX_KEPT_SHARE = 0.95
"""A coarser level is used only if it has at most this share of the finer level's nodes."""
_NO_PILE = -1


class _Graph(NamedTuple):
    """A graph in CSR form, with each node's sum of degrees (volume) and vertex count (size)."""

    starts: Array
    neighbours: Array
    weights: Array
    volumes: Ints
    sizes: Ints


class _Piles(NamedTuple):
    """The clusters or communities among which nodes move, with their contents and their limits."""

    of_node: Array
    volumes: Floats
    capacities: Floats
    """For each pile, the limit on its volume."""
    sizes: Floats
    max_size: float
    size_weight: float
    """How strongly a node with many vertices avoids a pile with many vertices."""
    must_fit: bool
    """Whether a node must leave an overfull pile. Such a node, or one that has no pile yet, goes to
    the emptiest pile, unless a neighbour's pile has room and is better."""


def split_into_choices(
    edges: Sequence[Array],
    volumes: Ints,
    sizes: Ints,
    dropped_weight: int,
    tables: ChoiceTables,
    seed: int,
    *,
    balance_sizes: bool,
) -> Array:
    """Split the nodes into k communities, and give each node a label and an anchor.

    Each node's pair is returned as an index into `tables`.

    `edges` has the sources, targets and weights, with each edge in both directions.
    `dropped_weight` is the weight of further edges, which were not sent to this worker.
    """
    sources, targets, weights = edges
    total_volume = float(volumes.sum())
    order = sort_with_order(sources.astype(np.int64) * len(volumes) + targets)[1]
    starts = offsets_from_sizes(np.bincount(sources, minlength=len(volumes)))
    graph = _Graph(starts, targets[order].astype(np.int32), weights[order], volumes, sizes)
    max_volume = max_cluster_volume(total_volume, tables.k)
    levels, parents = _build_levels(graph, max_volume, np.inf, seed)
    weight_between_clusters = levels[-1].weights.sum(dtype=np.int64) + dropped_weight
    inside_share = float(1 - weight_between_clusters / total_volume)

    max_size = np.inf
    size_weight = 0.0
    if balance_sizes and inside_share >= _SEPARATE_SHARE:
        total_size = float(sizes.sum())
        max_size = _SIZE_FACTOR * total_size / tables.k
        # With this factor, sizes weigh as much in the modularity as volumes do.
        size_weight = total_volume / (total_size * total_size)
        max_cluster_size = total_size / (tables.k * CLUSTERS_PER_PART)
        if levels[-1].sizes.max() > max_cluster_size:
            levels, parents = _build_levels(graph, max_volume, max_cluster_size, seed)

    choice_weights = balance_weights(tables, min(max(inside_share, 0.0), 1.0))
    capacities = np.bincount(tables.anchors, choice_weights) * total_volume * _CAPACITY_FACTOR
    anchors = _assign_anchors(levels, parents, capacities, max_size, size_weight, seed)
    return _draw_choices(anchors, tables, choice_weights, seed).astype(np.int16)


def _build_levels(
    graph: _Graph, max_volume: float, max_size: float, seed: int
) -> tuple[list[_Graph], list[Array]]:
    """Return ever coarser graphs, and for all but the last the cluster of each node."""
    levels = [graph]
    parents = []
    while coarser := _coarsen(levels[-1], max_volume, max_size, seed):
        parents.append(coarser[0])
        levels.append(coarser[1])
    return levels, parents


def _coarsen(
    graph: _Graph, max_volume: float, max_size: float, seed: int
) -> tuple[Array, _Graph] | None:
    """Return each node's cluster and the contracted graph, or None if that is hardly smaller."""
    nodes = len(graph.volumes)
    clusters = _Piles(
        of_node=np.arange(nodes, dtype=np.int32),
        volumes=graph.volumes.astype(float),
        capacities=np.full(nodes, max_volume),
        sizes=graph.sizes.astype(float),
        max_size=max_size,
        size_weight=0.0,
        must_fit=False,
    )
    for sweep in range(_MAX_CLUSTERING_SWEEPS):
        moved = _sweep(graph, clusters, shuffle_positions(np.arange(nodes), seed + sweep), sweep)
        if moved * 100 < nodes:
            break
    names, parents = factorize(clusters.of_node)
    if len(names) > _MAX_KEPT_SHARE * nodes:
        return None
    merged = merge_rows(
        (graph.starts, graph.neighbours, graph.weights),
        np.arange(nodes),
        member_clusters=parents,
        neighbour_clusters=parents,
        cluster_count=len(names),
    )
    volumes = np.bincount(parents, graph.volumes).astype(np.int64)
    sizes = np.bincount(parents, graph.sizes).astype(np.int64)
    return parents, _Graph(*merged.rows, volumes, sizes)


def _assign_anchors(
    levels: list[_Graph],
    parents: list[Array],
    capacities: Floats,
    max_size: float,
    size_weight: float,
    seed: int,
) -> Array:
    """Assign the coarsest nodes to parts, refine that on each finer graph, and return the parts."""
    anchors = np.full(len(levels[-1].volumes), _NO_PILE, dtype=np.int32)
    anchor_volumes = np.zeros(len(capacities))
    anchor_sizes = np.zeros(len(capacities))
    for level, graph in reversed(list(enumerate(levels))):
        nodes = len(graph.volumes)
        piles = _Piles(
            anchors, anchor_volumes, capacities, anchor_sizes, max_size, size_weight, must_fit=True
        )
        for sweep in range(_MAX_ANCHOR_SWEEPS):
            if anchors[0] == _NO_PILE:
                sizes_as_volumes = graph.sizes / max_size * capacities.max()
                order = np.argsort(-np.maximum(graph.volumes, sizes_as_volumes), kind="stable")
            else:
                order = shuffle_positions(np.arange(nodes), seed + sweep)
            if _sweep(graph, piles, order, sweep) * 1000 < nodes:
                break
        if level > 0:
            anchors = anchors[parents[level - 1]]
    return anchors


def _draw_choices(anchors: Array, tables: ChoiceTables, weights: Floats, seed: int) -> Array:
    """Give each node a random set of parts that contains its anchor, as an index into `tables`."""
    first = np.searchsorted(tables.anchors, anchors, "left")
    last = np.maximum(np.searchsorted(tables.anchors, anchors, "right") - 1, 0)
    cumulative = np.cumsum(weights)
    low = np.r_[0, cumulative][first]
    high = cumulative[last]
    uniform = (hash_pair(seed, np.arange(len(anchors))) & 0xFFFFFF) / 0x1000000
    choices = np.searchsorted(cumulative, low + uniform * (high - low))
    return np.asarray(np.clip(choices, first, last))


def _sweep(graph: _Graph, piles: _Piles, order: Ints, seed: int) -> int:
    """Move each node to the best cluster or community with room, and return how many have moved."""
    count = len(piles.capacities)
    return _move_nodes(graph, piles, order, seed, np.zeros(count), np.empty(count, np.int64))


@compiled
def _move_nodes(
    graph: _Graph, piles: _Piles, order: Ints, seed: int, weight_to: Floats, adjacent: Ints
) -> int:
    total_volume = float(graph.volumes.sum())
    last = len(order) - 1
    moved = 0
    for i in range(len(order)):
        prefetch(graph.starts, order[min(i + 8, last)])
        prefetch(graph.neighbours, graph.starts[order[min(i + 4, last)]])
        prefetch(graph.weights, graph.starts[order[min(i + 4, last)]])
        node = order[i]
        volume = graph.volumes[node]
        size = graph.sizes[node]
        old = piles.of_node[node]
        adjacent_count = _weigh_adjacent_piles(graph, node, piles, weight_to, adjacent)
        if old != _NO_PILE:
            piles.volumes[old] -= volume
            piles.sizes[old] -= size

        best = old
        if piles.must_fit and (old == _NO_PILE or not _has_room(piles, old, volume, size)):
            best = _emptiest_pile(piles, volume, size)
        best_gain = _gain(piles, best, weight_to, volume, size, total_volume)
        random_start = scramble(seed, node)  # Breaks ties, since the first best pile wins.
        for j in range(adjacent_count):
            pile = adjacent[(j + random_start) % adjacent_count]
            if _has_room(piles, pile, volume, size):
                gain = _gain(piles, pile, weight_to, volume, size, total_volume)
                if gain > best_gain:
                    best = pile
                    best_gain = gain

        for j in range(adjacent_count):
            weight_to[adjacent[j]] = 0
        piles.of_node[node] = best
        piles.volumes[best] += volume
        piles.sizes[best] += size
        moved += best != old
    return moved


@inlined
def _weigh_adjacent_piles(
    graph: _Graph, node: int, piles: _Piles, weight_to: Floats, adjacent: Ints
) -> int:
    """Sum the weight of a node's edges to each pile, into `weight_to`.

    The piles that the node has edges to are listed in `adjacent`, and their number is returned.
    """
    begin, end = graph.starts[node], graph.starts[node + 1]
    for edge in range(begin, end):
        prefetch(piles.of_node, graph.neighbours[edge])
    for edge in range(begin, end):
        pile = piles.of_node[graph.neighbours[edge]]
        prefetch(weight_to, pile)
        prefetch(piles.volumes, pile)
        prefetch(piles.capacities, pile)
    count = 0
    for edge in range(begin, end):
        pile = piles.of_node[graph.neighbours[edge]]
        if pile != _NO_PILE:
            if weight_to[pile] == 0:
                adjacent[count] = pile
                count += 1
            weight_to[pile] += graph.weights[edge]
    return count


@inlined
def _gain(
    piles: _Piles, pile: int, weight_to: Floats, volume: int, size: int, total_volume: float
) -> float:
    """Return how much a node that joins a pile raises the modularity, up to a constant factor."""
    gain = weight_to[pile] - volume * piles.volumes[pile] / total_volume
    return float(gain - piles.size_weight * size * piles.sizes[pile])


@inlined
def _has_room(piles: _Piles, pile: int, volume: int, size: int) -> bool:
    volume_fits = piles.volumes[pile] + volume <= piles.capacities[pile]
    return bool(volume_fits and piles.sizes[pile] + size <= piles.max_size)


@inlined
def _emptiest_pile(piles: _Piles, volume: int, size: int) -> int:
    """Return the pile whose volume is furthest below its limit.

    If sizes are balanced too, a pile is judged by the larger of two shares, with the node added:
    its volume over the limit on volume, and its size over the limit on size.
    """
    best = 0
    best_room = -np.inf
    for pile in range(len(piles.capacities)):
        room = piles.capacities[pile] - piles.volumes[pile]
        if piles.size_weight > 0:
            volume_share = (piles.volumes[pile] + volume) / piles.capacities[pile]
            size_share = (piles.sizes[pile] + size) / piles.max_size
            room = 1 - max(volume_share, size_share)
        if room > best_room:
            best = pile
            best_room = room
    return best
