"""The four ways in which a plan gives a vertex its set of parts, and so places the edges.

`Hashed` serves bisp and dbisp, `ByBucket` balanced, `ByTable` clustered, and `BySets` refined.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from spark_bis.plans.alias import DRAW_BITS
from spark_bis.plans.arithmetic import Arithmetic, Value
from spark_bis.plans.draws import Draws
from spark_bis.plans.vertex_labels import Table
from spark_bis.plans.vertex_sets import VertexSets, shared_part
from spark_bis.systems.system import Ints


class End(NamedTuple):
    """The source or the target of each edge, given by the hash of its id (`key`)."""

    key: Value
    row: tuple[Value, ...] = ()
    """The vertex's values in the plan's table of vertices, if the plan has one."""
    tier: Value = None
    """0 for a light vertex, and more for heavier ones. None if not computed, or none is heavy."""


class Labeling(ABC):
    """Gives each vertex a set of parts, and computes an edge's part from the sets of its ends."""

    @property
    def table(self) -> Table | None:
        """The table with a row for each vertex, which the edges must be joined with, or None."""
        return None

    @property
    def buckets(self) -> "ByBucket | None":
        """The sets by hash bucket, for the vertices that have no row in `table`, or None."""
        return None

    def is_short(self, draws: Draws) -> bool:
        """Tell whether the formula is cheap enough for Spark to evaluate as one expression."""
        return False

    def overrule(self, ops: Arithmetic, u: End, v: End, part: Value) -> Value:
        """Return `part`. A subclass may instead return a part that was fitted for both ends."""
        return part

    @abstractmethod
    def within_tier(self, ops: Arithmetic, draws: Draws, u: End, v: End) -> Value:
        """Return the part of an edge whose ends are both light, or equally heavy but not hubs."""

    @abstractmethod
    def with_heavy(self, ops: Arithmetic, draws: Draws, u: End, v: End, edge: Value) -> Value:
        """Return an edge's part if the plan has heavy vertices. `edge` is the edge's hash."""


@dataclass(frozen=True)
class Hashed(Labeling):
    """Each vertex's set of parts is chosen by the hash of its id."""

    def is_short(self, draws: Draws) -> bool:
        return draws.plane is not None

    def within_tier(self, ops: Arithmetic, draws: Draws, u: End, v: End) -> Value:
        u_label, v_label = (
            draws.meeting.draw(ops, draws.draw(ops, end.key, 0), draws.draw(ops, end.key, 1))
            for end in (u, v)
        )
        return draws.meeting.meet(ops, u_label, v_label, draws.tie(ops, u.key, v.key))

    def with_heavy(self, ops: Arithmetic, draws: Draws, u: End, v: End, edge: Value) -> Value:
        # DBISP: a heavy end draws a fresh label for each of its edges.
        u, v = (End(ops.keep(ops.where(end.tier > 0, edge, end.key))) for end in (u, v))
        return self.within_tier(ops, draws, u, v)


@dataclass(frozen=True)
class ByBucket(Labeling):
    """Vertices are hashed into buckets, and the plan lists a set of parts for each bucket."""

    labels: tuple[int, ...] = field(repr=False)
    anchors: tuple[int, ...] = field(default=(), repr=False)
    """For each bucket, the part that gets its edges to heavier vertices. Empty if none is heavy."""

    @property
    def buckets(self) -> "ByBucket":
        return self

    def is_short(self, draws: Draws) -> bool:
        return draws.plane is not None and (not draws.plane.overlay or draws.pair_parts is not None)

    def within_tier(self, ops: Arithmetic, draws: Draws, u: End, v: End) -> Value:
        u_label = self.label(ops, draws, u.key)
        v_label = self.label(ops, draws, v.key)
        if draws.pair_parts is not None:
            return ops.lookup(draws.pair_parts, u_label * len(draws.system.sets) + v_label)
        return _meet(ops, draws, u_label, v_label, draws.tie(ops, u.key, v.key))

    def with_heavy(self, ops: Arithmetic, draws: Draws, u: End, v: End, edge: Value) -> Value:
        anchor = self.anchor(ops, draws, ops.where(u.tier > v.tier, v.key, u.key))
        return ops.where(u.tier == v.tier, self.within_tier(ops, draws, u, v), anchor)

    def label(self, ops: Arithmetic, draws: Draws, key: Value) -> Value:
        """Return the index in `system.sets` of the set of the vertex with this key."""
        return ops.lookup(self._label_array, draws.bucket(ops, key, len(self.labels)))

    def anchor(self, ops: Arithmetic, draws: Draws, key: Value) -> Value:
        """Return the part that gets a vertex's edges to heavier vertices."""
        return ops.lookup(self._anchor_array, draws.bucket(ops, key, len(self.anchors)))

    @cached_property
    def _label_array(self) -> Ints:
        return np.array(self.labels, np.int64)

    @cached_property
    def _anchor_array(self) -> Ints:
        return np.array(self.anchors, np.int64)


@dataclass(frozen=True)
class ByTable(Labeling):
    """A table gives each vertex a set of parts, and a preferred part in it: its anchor.

    An edge between equal anchors goes to that part. Unlisted vertices use their hash buckets.
    """

    fitted: Table = field(repr=False)
    others: ByBucket

    @property
    def table(self) -> Table:
        return self.fitted

    @property
    def buckets(self) -> ByBucket:
        return self.others

    def within_tier(self, ops: Arithmetic, draws: Draws, u: End, v: End) -> Value:
        # The label and the anchor are -1 for a vertex that is not in the table.
        u_fitted_label, u_anchor = u.row
        v_fitted_label, v_anchor = v.row
        u_label = ops.where(
            u_fitted_label < 0, self.others.label(ops, draws, u.key), u_fitted_label
        )
        v_label = ops.where(
            v_fitted_label < 0, self.others.label(ops, draws, v.key), v_fitted_label
        )
        # The fit assumes that the part between two of its vertices does not depend on their keys.
        both_fitted = (u_fitted_label >= 0) & (v_fitted_label >= 0)
        tie = ops.where(
            both_fitted, _anchor_tie(ops, u_anchor, v_anchor), draws.tie(ops, u.key, v.key)
        )
        part = _meet(ops, draws, u_label, v_label, tie)
        return ops.where(both_fitted & (u_anchor == v_anchor), u_anchor, part)

    def with_heavy(self, ops: Arithmetic, draws: Draws, u: End, v: End, edge: Value) -> Value:
        lower_key = ops.where(u.tier > v.tier, v.key, u.key)
        fitted_anchor = ops.where(u.tier > v.tier, v.row[1], u.row[1])
        bucket_anchor = self.others.anchor(ops, draws, lower_key)
        anchor = ops.where(fitted_anchor < 0, bucket_anchor, fitted_anchor)
        return ops.where(u.tier == v.tier, self.within_tier(ops, draws, u, v), anchor)


@dataclass(frozen=True)
class BySets(Labeling):
    """Each vertex in the table has its own set of parts, and an edge goes to a shared part.

    An edge whose ends share no part is placed by their hash buckets, as in `ByBucket`.
    """

    fitted: Table = field(repr=False)
    others: ByBucket

    @property
    def table(self) -> Table:
        return self.fitted

    @property
    def buckets(self) -> ByBucket:
        return self.others

    def overrule(self, ops: Arithmetic, u: End, v: End, part: Value) -> Value:
        edge = ops.keep(ops.hash_pair(*ops.ordered(u.key, v.key)))
        shared = shared_part(ops, u.row[0], v.row[0], edge)
        return ops.where(shared < 0, part, shared)

    def within_tier(self, ops: Arithmetic, draws: Draws, u: End, v: End) -> Value:
        return self.others.within_tier(ops, draws, u, v)

    def with_heavy(self, ops: Arithmetic, draws: Draws, u: End, v: End, edge: Value) -> Value:
        return self.others.with_heavy(ops, draws, u, v, edge)


def labeling_by(table: Table, others: ByBucket) -> Labeling:
    """Return the labeling that looks vertices up in `table`, and falls back on `others`."""
    return BySets(table, others) if table.shape is VertexSets else ByTable(table, others)


def between_fitted(
    ops: Arithmetic, draws: Draws, u: tuple[Value, Value], v: tuple[Value, Value]
) -> Value:
    """Return the part that `ByTable` gives an edge, from the (label, anchor) of each end."""
    u_label, u_anchor = u
    v_label, v_anchor = v
    part = _meet(ops, draws, u_label, v_label, _anchor_tie(ops, u_anchor, v_anchor))
    return ops.where(u_anchor == v_anchor, u_anchor, part)


def _anchor_tie(ops: Arithmetic, u_anchor: Value, v_anchor: Value) -> Value:
    return ops.bits(ops.hash_pair(*ops.ordered(u_anchor, v_anchor)), 0, DRAW_BITS)


def _meet(ops: Arithmetic, draws: Draws, u_label: Value, v_label: Value, tie: Value) -> Value:
    meeting = draws.meeting
    return meeting.meet(ops, meeting.unpack(ops, u_label), meeting.unpack(ops, v_label), tie)
