"""Deal slots of vertices to labels and to anchors, so that parts fill evenly.

Only integers and single IEEE operations are used, so equal counts give equal tables everywhere.
"""

import heapq
from itertools import groupby

import numpy as np

from spark_bis.plans.hashing import hash_pair
from spark_bis.plans.meeting import Meeting
from spark_bis.plans.rule import MAX_SLOTS
from spark_bis.systems.system import Floats, Ints, System

_MIN_SLOTS = 1 << 14


def slot_count(k: int) -> int:
    """Return how many slots serve k parts: a power of two.

    More slots deal more evenly, but every task carries the tables, so growth slows at large k.
    """
    wanted = max(_MIN_SLOTS, min(128 * k, MAX_SLOTS // 2), 8 * k)
    return 1 << (wanted - 1).bit_length()


def deal_labels(meeting: Meeting, volumes: Ints, shuffle: int = 0) -> tuple[int, ...]:
    """Give each slot a label, so that every label gets its share of full and of thin slots.

    `volumes` counts the edge ends in each slot. Each `shuffle` gives another, equally fair deal.
    """
    ties = hash_pair(shuffle, np.arange(len(volumes)))
    sizes = _size_classes(volumes)
    cells = _deal(meeting.cell_weights, volumes, np.lexsort((ties, -sizes)))
    groups = np.zeros_like(cells)
    if len(meeting.group_weights) > 1:
        # Cell by cell within a size, which keeps a vertex's group independent of its cell.
        groups = _deal(meeting.group_weights, volumes, np.lexsort((ties, cells, -sizes)))
    return tuple((cells * len(meeting.group_weights) + groups).tolist())


def deal_anchors(
    system: System, labels: tuple[int, ...], volumes: Ints, loads: Ints
) -> tuple[int, ...]:
    """Give each slot the emptiest part of its label's set, for its `volumes` of edges to hubs.

    `loads` counts the other edges in each part.
    """
    sets = {label: np.array(sorted(system.sets[label])) for label in set(labels)}
    # A slot with no such edges yet may get some later, so those are spread too.
    spread = hash_pair(0, np.arange(len(labels))).tolist()
    anchors = [sets[x].item(h % len(sets[x])) for x, h in zip(labels, spread, strict=True)]
    filled = loads + np.bincount(anchors, volumes, minlength=system.k).astype(np.int64)
    cells = filled.data  # Much quicker than the array, for one number at a time.
    order = np.argsort(-volumes, kind="stable")[: np.count_nonzero(volumes)]
    for slot, volume in list(zip(order.tolist(), volumes[order].tolist(), strict=True)) * 3:
        cells[anchors[slot]] -= volume
        parts = sets[labels[slot]]
        anchors[slot] = anchor = parts.item(filled[parts].argmin())
        cells[anchor] += volume
    return tuple(anchors)


def _size_classes(volumes: Ints) -> Ints:
    """Number the volumes in rising classes, four to each doubling; class 0 is for empty slots."""
    fractions, exponents = np.frexp(volumes.astype(np.float64))
    classes: Ints = exponents * 4 + (fractions * 8).astype(np.int64)
    return classes


def _deal(weights: Floats, volumes: Ints, order: Ints) -> Ints:
    """Hand each slot in turn to the taker that is furthest behind its share of the volume dealt."""
    takers, shares = np.flatnonzero(weights).tolist(), weights.tolist()
    sizes, amounts = _size_classes(volumes).tolist(), np.maximum(volumes, 1).tolist()
    dealt, held = np.empty(len(volumes), dtype=np.int64), [0] * len(shares)
    for size, run in groupby(order.tolist(), key=sizes.__getitem__):
        slots = list(run)
        if not size:
            held = [0] * len(shares)  # Empty slots are for unseen vertices, which start level.
        half = amounts[slots[0]] / 2
        queue = [((held[taker] + half) / shares[taker], taker) for taker in takers]
        heapq.heapify(queue)
        for slot in slots:
            dealt[slot] = taker = queue[0][1]
            held[taker] += amounts[slot]
            heapq.heapreplace(queue, ((held[taker] + half) / shares[taker], taker))
    return dealt
