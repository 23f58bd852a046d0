"""A first split of the vertices into k communities, by propagation over ever coarser graphs."""

from typing import NamedTuple

import numpy as np

from spark_bis.partitioning.strategies.blocks.adjacency import Array, Block, merged
from spark_bis.partitioning.strategies.blocks.compiled import compiled, inlined, prefetch, scramble
from spark_bis.partitioning.strategies.clustered.states import States, even_weights
from spark_bis.plans.hashing import hash_pair
from spark_bis.systems.system import Floats, Ints

_CLUSTERS_PER_PART = 4
"""No cluster outgrows this fraction of a part, so that whole clusters can fill the parts evenly."""
_SLACK = 1.03
"""How far over its share a community may be; the rounds of moves even the rest."""
_RIVALS = 4
"""How many blocks are taken to fill one cluster at the same time."""
_COARSENING_SWEEPS, _SPLITTING_SWEEPS = 6, 8
"""The most sweeps on one level. They end sooner, once one node in 100, or in 1,000, moves."""
_SHRINKS = 0.95
"""A coarser level is worth having if it has at most this share of the nodes."""


class _Graph(NamedTuple):
    """The rows of the nodes numbered from `first` on, and the volume of every node."""

    first: int
    starts: Ints
    neighbours: Array
    weights: Array
    volumes: Ints


class _Groups(NamedTuple):
    """Each node's group, and each group's volume and the most that it may have."""

    of: Array
    filled: Floats
    caps: Floats
    must_fit: bool
    """Whether a node in no group (-1), or in an overfull one, goes at worst to the emptiest."""


class Clusters(NamedTuple):
    """What every task is told while vertices gather into small clusters."""

    cluster: Array
    volumes: Ints
    states: States
    seed: int
    blocks: int
    budget: int
    """How many coarse edges the one task that splits them may be sent."""


def grow_clusters(block: Block, shared: Clusters) -> Array:
    """Move the block's vertices to neighbouring clusters; return their clusters."""
    cluster, volumes = shared.cluster.copy(), shared.volumes
    filled = np.bincount(cluster, volumes, len(cluster)).astype(float)
    cap = _cap(volumes, shared.states)
    # Other blocks fill the same clusters at the same time, so each may use only some of the room.
    caps = filled + np.maximum(cap - filled, 0) / min(shared.blocks, _RIVALS)
    order = _order(len(block.own), shared.seed + block.first)
    # Neighbours that all moved at once would only swap clusters.
    order = order[: len(order) * 2 // 3 + 1]
    _propagate(
        _Graph(*block[:4], volumes), _Groups(cluster, filled, caps, False), order, shared.seed
    )
    return cluster[block.first : block.first + len(block.own)]


def coarse_edges(block: Block, shared: Clusters) -> tuple[Array, Array, Array, int]:
    """Return the block's heaviest edges between clusters, and the weight of all between them."""
    n = len(shared.cluster)
    rows = np.repeat(shared.cluster[block.first :][: len(block.own)], np.diff(block.starts))
    columns = shared.cluster[block.neighbours]
    once = rows < columns
    starts, columns, weights = merged(rows[once], columns[once], block.copies[once], n)
    rows = np.repeat(np.arange(n, dtype=np.int32), np.diff(starts))
    kept = np.arange(len(rows))
    if len(rows) > (room := shared.budget // shared.blocks):
        lightness = (hash_pair(rows, columns) >> 32) - (weights.astype(np.int64) << 32)
        kept = kept[lightness < np.partition(lightness, room)[room]]
    return rows[kept], columns[kept], weights[kept], int(weights.sum())


def split_clusters(pieces: list[tuple[Array, Array, Array, int]], shared: Clusters) -> Array:
    """Return a first state for every vertex, such that few edges join different anchors."""
    rows, columns, weights = (np.concatenate([piece[i] for piece in pieces]) for i in range(3))
    n, states = len(shared.cluster), shared.states
    edges = merged(np.r_[rows, columns], np.r_[columns, rows], np.r_[weights, weights], n)
    levels = [_Graph(0, *edges, np.bincount(shared.cluster, shared.volumes, n).astype(np.int64))]
    parents = []
    while coarser := _coarsen(levels[-1], _cap(shared.volumes, states), shared.seed):
        parents.append(coarser[0])
        levels.append(coarser[1])

    total, unseen = float(shared.volumes.sum()), sum(piece[3] for piece in pieces) - weights.sum()
    inside = 1 - (levels[-1].weights.sum() + 2 * unseen) / total
    shares = even_weights(states, min(max(float(inside), 0.0), 1.0))
    caps = np.bincount(states.anchors, shares) * total * _SLACK
    anchor = _split(levels, parents, caps, shared.seed)
    return np.asarray(_draw_states(anchor, states, shares, shared.seed)[shared.cluster], np.int16)


def _coarsen(graph: _Graph, cap: float, seed: int) -> tuple[Array, _Graph] | None:
    """Return each node's cluster and the graph of clusters, or None if that gains nothing."""
    volumes, n = graph.volumes, len(graph.volumes)
    cluster = np.arange(n, dtype=np.int32)
    groups = _Groups(cluster, volumes.astype(float), np.full(n, cap), False)
    for sweep in range(_COARSENING_SWEEPS):
        if _propagate(graph, groups, _order(n, seed + sweep), sweep) * 100 < n:
            break
    cluster[volumes == 0] = cluster[np.argmax(volumes)]
    names, parent = np.unique(cluster, return_inverse=True)
    if len(names) > _SHRINKS * n:
        return None
    rows, columns = np.repeat(parent, np.diff(graph.starts)), parent[graph.neighbours]
    cut = rows != columns
    edges = merged(rows[cut], columns[cut], graph.weights[cut], len(names))
    return parent, _Graph(0, *edges, np.bincount(parent, volumes).astype(np.int64))


def _split(levels: list[_Graph], parents: list[Array], caps: Floats, seed: int) -> Array:
    """Give the coarsest nodes anchors, largest first, and improve those on each finer level."""
    anchor, filled = np.full(len(levels[-1].volumes), -1, dtype=np.int32), np.zeros(len(caps))
    for level, graph in reversed(list(enumerate(levels))):
        n = len(graph.volumes)
        for sweep in range(_SPLITTING_SWEEPS):
            unplaced = anchor[0] < 0
            order = (
                np.argsort(-graph.volumes, kind="stable") if unplaced else _order(n, seed + sweep)
            )
            if _propagate(graph, _Groups(anchor, filled, caps, True), order, sweep) * 1000 < n:
                break
        if level:
            anchor = anchor[parents[level - 1]]
    return anchor


def _draw_states(anchor: Array, states: States, shares: Floats, seed: int) -> Array:
    """Give each node one of its anchor's states, by weight."""
    ends = np.cumsum(shares)
    first, last = (np.searchsorted(states.anchors, anchor, side) for side in ("left", "right"))
    low, last = np.r_[0, ends][first], np.maximum(last - 1, 0)
    draw = (hash_pair(seed, np.arange(len(anchor))) & 0xFFFFFF) / 0x1000000
    return np.asarray(np.clip(np.searchsorted(ends, low + draw * (ends[last] - low)), first, last))


def _cap(volumes: Ints, states: States) -> float:
    return float(volumes.sum()) / (len(states.holders) * _CLUSTERS_PER_PART)


def _order(n: int, seed: int) -> Ints:
    return np.argsort(hash_pair(seed, np.arange(n)))


def _propagate(graph: _Graph, groups: _Groups, order: Ints, seed: int) -> int:
    """Move each node to the group with room that most raises modularity; count the moves."""
    links, touched = np.zeros(len(groups.caps)), np.empty(len(groups.caps), dtype=np.int64)
    return _sweep(graph, groups, order, seed, links, touched)


@compiled
def _sweep(
    graph: _Graph, groups: _Groups, order: Ints, seed: int, links: Floats, touched: Ints
) -> int:
    total, moved, filled, caps = float(graph.volumes.sum()), 0, groups.filled, groups.caps
    for row in order:
        node = graph.first + row
        volume, old = graph.volumes[node], groups.of[node]
        if volume == 0 and old >= 0:
            continue
        count, best = _link(graph, row, groups, links, touched), old
        if old >= 0:
            filled[old] -= volume
        if groups.must_fit and (old < 0 or filled[old] + volume > caps[old]):
            best = _emptiest(groups)
        gain, offset = links[best] - volume * filled[best] / total, scramble(seed, node)
        for i in range(count):
            g = touched[(i + offset) % count]
            if filled[g] + volume <= caps[g] and links[g] - volume * filled[g] / total > gain:
                best, gain = g, links[g] - volume * filled[g] / total
        for i in range(count):
            links[touched[i]] = 0
        groups.of[node] = best
        filled[best] += volume
        moved += best != old
    return moved


@inlined
def _link(graph: _Graph, row: int, groups: _Groups, links: Floats, touched: Ints) -> int:
    """Add up a node's edges to each group, list those groups, and say how many they are."""
    begin, end, count = graph.starts[row], graph.starts[row + 1], 0
    for e in range(begin, end):
        prefetch(groups.of, graph.neighbours[e])
    for e in range(begin, end):
        g = groups.of[graph.neighbours[e]]
        prefetch(links, g)
        prefetch(groups.filled, g)
        prefetch(groups.caps, g)
    for e in range(begin, end):
        g = groups.of[graph.neighbours[e]]
        if g >= 0:
            if links[g] == 0:
                touched[count] = g
                count += 1
            links[g] += graph.weights[e]
    return count


@inlined
def _emptiest(groups: _Groups) -> int:
    best = 0
    for g in range(len(groups.caps)):
        if groups.caps[g] - groups.filled[g] > groups.caps[best] - groups.filled[best]:
            best = g
    return best
