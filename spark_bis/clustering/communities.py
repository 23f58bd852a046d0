"""A first split of the vertices into k communities, by propagation over ever coarser graphs."""

from typing import NamedTuple

import numpy as np

from spark_bis.clustering.blocks import Array, Block, merged
from spark_bis.clustering.compiled import compiled, prefetch, scramble
from spark_bis.clustering.states import States, even_weights
from spark_bis.plans.hashing import hash_pair
from spark_bis.systems.system import Floats, Ints

_CLUSTERS_PER_PART = 4
_SLACK = 1.03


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
    caps = filled + np.maximum(cap - filled, 0) / min(shared.blocks, 4)
    order = _order(len(block.own), shared.seed + block.first)
    # Neighbours that all moved at once would only swap clusters.
    order = order[: len(order) * 2 // 3 + 1]
    _propagate(*block[:4], order, volumes, cluster, filled, caps, False, shared.seed)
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
    graph = merged(np.r_[rows, columns], np.r_[columns, rows], np.r_[weights, weights], n)
    levels = [(graph, np.bincount(shared.cluster, shared.volumes, n).astype(np.int64))]
    parents = []
    while coarser := _coarsen(*levels[-1], _cap(shared.volumes, states), shared.seed):
        parents.append(coarser[0])
        levels.append(coarser[1:])

    total, unseen = float(shared.volumes.sum()), sum(piece[3] for piece in pieces) - weights.sum()
    inside = 1 - (levels[-1][0][2].sum() + 2 * unseen) / total
    shares = even_weights(states, min(max(float(inside), 0.0), 1.0))
    caps = np.bincount(states.anchors, shares) * total * _SLACK
    anchor = np.full(len(levels[-1][1]), -1, dtype=np.int32)
    filled = np.zeros(len(caps))
    for level in reversed(range(len(levels))):
        graph, volumes = levels[level]
        for sweep in range(8):
            order = _order(len(volumes), shared.seed + sweep)
            if anchor[0] < 0:
                order = np.argsort(-volumes, kind="stable")
            moved = _propagate(0, *graph, order, volumes, anchor, filled, caps, True, sweep)
            if moved * 1000 < len(volumes):
                break
        if level:
            anchor = anchor[parents[level - 1]]

    # Each vertex takes one of its anchor's states, by weight.
    ends = np.cumsum(shares)
    first, last = (np.searchsorted(states.anchors, anchor, side) for side in ("left", "right"))
    low, last = np.r_[0, ends][first], np.maximum(last - 1, 0)
    draw = (hash_pair(shared.seed, np.arange(n)) & 0xFFFFFF) / 0x1000000
    state = np.clip(np.searchsorted(ends, low + draw * (ends[last] - low)), first, last)
    return np.asarray(state[shared.cluster], dtype=np.int16)


def _coarsen(
    graph: tuple[Ints, Array, Array], volumes: Ints, cap: float, seed: int
) -> tuple[Array, tuple[Ints, Array, Array], Ints] | None:
    """Return each node's cluster and the graph of clusters, or None if that gains nothing."""
    n = len(volumes)
    cluster, filled, caps = np.arange(n, dtype=np.int32), volumes.astype(float), np.full(n, cap)
    for sweep in range(6):
        order = _order(n, seed + sweep)
        if _propagate(0, *graph, order, volumes, cluster, filled, caps, False, sweep) * 100 < n:
            break
    cluster[volumes == 0] = cluster[np.argmax(volumes)]
    names, parent = np.unique(cluster, return_inverse=True)
    if len(names) > 0.95 * n:
        return None
    rows, columns = np.repeat(parent, np.diff(graph[0])), parent[graph[1]]
    cut = rows != columns
    coarse = merged(rows[cut], columns[cut], graph[2][cut], len(names))
    return parent, coarse, np.bincount(parent, volumes).astype(np.int64)


def _cap(volumes: Ints, states: States) -> float:
    return float(volumes.sum()) / (len(states.holders) * _CLUSTERS_PER_PART)


def _order(n: int, seed: int) -> Ints:
    return np.argsort(hash_pair(seed, np.arange(n)))


@compiled
def _propagate(
    first: int,
    starts: Ints,
    neighbours: Array,
    weights: Array,
    order: Ints,
    volumes: Ints,
    group: Array,
    filled: Floats,
    caps: Floats,
    must_fit: bool,
    seed: int,
) -> int:
    """Move each node to the group with room that most raises modularity; count the moves.

    With `must_fit`, a node in no group (-1) or in an overfull one goes at worst to the emptiest.
    """
    total, moved = float(volumes.sum()), 0
    links, touched = np.zeros(len(filled)), np.empty(len(filled), dtype=np.int64)
    for row in order:
        node, count = first + row, 0
        volume, old = volumes[node], group[node]
        if volume == 0 and old >= 0:
            continue
        for e in range(starts[row], starts[row + 1]):
            prefetch(group, neighbours[e])
        for e in range(starts[row], starts[row + 1]):
            g = group[neighbours[e]]
            prefetch(links, g)
            prefetch(filled, g)
            prefetch(caps, g)
        for e in range(starts[row], starts[row + 1]):
            g = group[neighbours[e]]
            if g >= 0:
                if links[g] == 0:
                    touched[count] = g
                    count += 1
                links[g] += weights[e]
        best = old
        if old >= 0:
            filled[old] -= volume
        if must_fit and (old < 0 or filled[old] + volume > caps[old]):
            best = np.argmax(caps - filled)
        gain = links[best] - volume * filled[best] / total
        offset = scramble(seed, node)
        for i in range(count):
            g = touched[(i + offset) % count]
            if filled[g] + volume <= caps[g] and links[g] - volume * filled[g] / total > gain:
                best, gain = g, links[g] - volume * filled[g] / total
        for i in range(count):
            links[touched[i]] = 0
        group[node] = best
        filled[best] += volume
        moved += best != old
    return moved
