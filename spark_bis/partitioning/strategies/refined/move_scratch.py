"""The scratch arrays in which a move of `refined` is worked out.

They are made in advance, because the compiled loops cannot allocate. `set_cover` explains how a
move uses them.
"""

from typing import NamedTuple

import numpy as np

from spark_bis.engine.api import Array
from spark_bis.systems.system import Floats

UNSEEN, CANDIDATE, OPEN = range(3)


class Movable(NamedTuple):
    """Scratch space for the edges of the vertex being moved, with a row for each neighbour."""

    edges: Array
    """The index in `BlockEdges.neighbours` of the first edge to the neighbour."""
    repeats: Array
    """How many parallel edges lead to the neighbour. They move together."""
    new_replica_costs: Floats
    """The edge's cost in a part where the neighbour has no replica yet, without that part's penalty
    and surcharge. It is prohibitive if the neighbour's set is full."""
    best_costs: Floats
    """The edge's lowest cost in any part that has been chosen so far."""
    new_parts: Array
    is_new_part: Array
    """Whether the neighbour needs a new replica in the part that `new_parts` gives the edge."""
    costly_rows: Array
    """A list of the rows whose edges could still get much cheaper if another part were chosen."""
    offer_starts: Array
    """Where each row starts in `offer_parts`, the parts in which the neighbour has a replica."""
    offer_parts: Array
    offer_costs: Floats
    """What it would cost the neighbour to have the edge in each part of `offer_parts`."""


class PartView(NamedTuple):
    """Scratch space for the parts, as the vertex being moved sees them.

    `candidates` and `opened` are lists of parts. All other arrays are indexed by part.
    """

    candidates: Array
    """The parts that the vertex considers. The other arrays are valid only for these parts."""
    opened: Array
    """The parts that have been chosen for the vertex's new set."""
    status: Array
    """`OPEN` if the part is in `opened`, `CANDIDATE` if only in `candidates`, and else `UNSEEN`."""
    savings: Floats
    """How much cheaper the edges would get if the part were chosen."""
    penalties: Floats
    """The penalty for one more edge."""
    surcharges: Floats
    """What a replica costs beyond 1, because the part has too many replicas."""
    loads: Floats
    """The part's number of edges, without those that are being moved."""
    reprice_at: Floats
    """The value of `added_loads` above which the part's penalty is next recomputed."""
    added_loads: Floats
    """How many of the edges being moved are in the part, under the old or the new assignment."""
    added_neighbours: Array
    """The number of neighbours that the edges in `added_loads` lead to."""
    pinned_neighbours: Array
    """How many neighbours in the part move in the same turn. The edges to them must stay there."""
    rebuild_counts: Array
    """Scratch space for `rebuild_set`."""


def new_movable(rows: int, offers: int) -> Movable:
    return Movable(
        edges=np.empty(rows, np.uint32),
        repeats=np.empty(rows, np.uint32),
        new_replica_costs=np.empty(rows),
        best_costs=np.empty(rows),
        new_parts=np.empty(rows, np.uint16),
        is_new_part=np.empty(rows, bool),
        costly_rows=np.empty(rows, np.uint32),
        offer_starts=np.empty(rows, np.uint32),
        offer_parts=np.empty(offers, np.uint16),
        offer_costs=np.empty(offers),
    )


def new_part_view(k: int) -> PartView:
    return PartView(
        candidates=np.zeros(k + 1, np.uint16),
        opened=np.zeros(k, np.uint16),
        status=np.full(k, UNSEEN, np.uint16),
        savings=np.zeros(k),
        penalties=np.zeros(k),
        surcharges=np.zeros(k),
        loads=np.zeros(k),
        reprice_at=np.zeros(k),
        added_loads=np.zeros(k),
        added_neighbours=np.zeros(k, np.int32),
        pinned_neighbours=np.zeros(k, np.int32),
        rebuild_counts=np.zeros(k, np.int32),
    )
