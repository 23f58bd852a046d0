"""The ways to label a vertex: by its hash, by its slot, by a table, or by a set of its own."""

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
    """One end of each edge."""

    key: Value
    row: tuple[Value, ...] = ()
    """What the labeling's table holds for the key."""
    heavy: Value = None
    """Whether it is heavy; None until that is known, and under a rule without heavy vertices."""


class Labeling(ABC):
    """Gives vertices their labels, and so gives edges their parts."""

    @property
    def table(self) -> Table | None:
        """The table in which each end must be looked up first, if there is one."""
        return None

    @property
    def slots(self) -> "BySlot | None":
        """The slots that label vertices of no table, if they were dealt."""
        return None

    def is_short(self, draws: Draws) -> bool:
        """Tell whether the formula hashes and looks up so little that repeating a step is cheap."""
        return False

    def overrule(self, ops: Arithmetic, u: End, v: End, part: Value) -> Value:
        """Return an edge's final part, given the one that the system and the heavy ends give."""
        return part

    @abstractmethod
    def between_light(self, ops: Arithmetic, draws: Draws, u: End, v: End) -> Value:
        """Return the part of an edge with no heavy end."""

    @abstractmethod
    def beside_heavy(self, ops: Arithmetic, draws: Draws, u: End, v: End, edge: Value) -> Value:
        """Return the part of an edge with at most one heavy end; `edge` is its own hash."""


@dataclass(frozen=True)
class Hashed(Labeling):
    """A vertex draws its label from its key."""

    def is_short(self, draws: Draws) -> bool:
        return draws.plane is not None

    def between_light(self, ops: Arithmetic, draws: Draws, u: End, v: End) -> Value:
        a, b = (
            draws.meeting.draw(ops, draws.draw(ops, end.key, 0), draws.draw(ops, end.key, 1))
            for end in (u, v)
        )
        return draws.meeting.meet(ops, a, b, draws.tie(ops, u.key, v.key))

    def beside_heavy(self, ops: Arithmetic, draws: Draws, u: End, v: End, edge: Value) -> Value:
        # DBISP: a heavy end draws a fresh label for each of its edges.
        u, v = (End(ops.keep(ops.where(end.heavy, edge, end.key))) for end in (u, v))
        return self.between_light(ops, draws, u, v)


@dataclass(frozen=True)
class BySlot(Labeling):
    """A vertex has the label that was dealt to its slot."""

    labels: tuple[int, ...] = field(repr=False)
    anchors: tuple[int, ...] = field(default=(), repr=False)
    """For each slot, the part of its edges to heavy vertices; empty if there are none."""

    @property
    def slots(self) -> "BySlot":
        return self

    def is_short(self, draws: Draws) -> bool:
        return draws.plane is not None and (not draws.plane.overlay or draws.pair_parts is not None)

    def between_light(self, ops: Arithmetic, draws: Draws, u: End, v: End) -> Value:
        a, b = (self.label(ops, draws, end.key) for end in (u, v))
        if draws.pair_parts is not None:
            return ops.lookup(draws.pair_parts, a * len(draws.system.sets) + b)
        return _meet(ops, draws, a, b, draws.tie(ops, u.key, v.key))

    def beside_heavy(self, ops: Arithmetic, draws: Draws, u: End, v: End, edge: Value) -> Value:
        anchor = self.anchor(ops, draws, ops.where(u.heavy, v.key, u.key))
        return ops.where(u.heavy | v.heavy, anchor, self.between_light(ops, draws, u, v))

    def label(self, ops: Arithmetic, draws: Draws, key: Value) -> Value:
        """Return the index in `system.sets` of a key's label."""
        return ops.lookup(self._arrays[0], draws.slot(ops, key, len(self.labels)))

    def anchor(self, ops: Arithmetic, draws: Draws, key: Value) -> Value:
        """Return the part of a key's edges to heavy vertices."""
        return ops.lookup(self._arrays[1], draws.slot(ops, key, len(self.anchors)))

    @cached_property
    def _arrays(self) -> tuple[Ints, Ints]:
        return np.array(self.labels, np.int64), np.array(self.anchors, np.int64)


@dataclass(frozen=True)
class ByTable(Labeling):
    """A fitted vertex has a label and an anchor of its own, and any other those of its slot."""

    fitted: Table = field(repr=False)
    others: BySlot

    @property
    def table(self) -> Table:
        return self.fitted

    @property
    def slots(self) -> BySlot:
        return self.others

    def between_light(self, ops: Arithmetic, draws: Draws, u: End, v: End) -> Value:
        (u_label, u_anchor), (v_label, v_anchor) = u.row, v.row
        a, b = (
            ops.where(own < 0, self.others.label(ops, draws, end.key), own)
            for end, own in ((u, u_label), (v, v_label))
        )
        # Between fitted vertices the part depends on labels and anchors alone, as fitting assumes.
        fitted = (u_label >= 0) & (v_label >= 0)
        tie = ops.where(fitted, _anchor_tie(ops, u_anchor, v_anchor), draws.tie(ops, u.key, v.key))
        return ops.where(fitted & (u_anchor == v_anchor), u_anchor, _meet(ops, draws, a, b, tie))

    def beside_heavy(self, ops: Arithmetic, draws: Draws, u: End, v: End, edge: Value) -> Value:
        key, own = ops.where(u.heavy, v.key, u.key), ops.where(u.heavy, v.row[1], u.row[1])
        anchor = ops.where(own < 0, self.others.anchor(ops, draws, key), own)
        return ops.where(u.heavy | v.heavy, anchor, self.between_light(ops, draws, u, v))


@dataclass(frozen=True)
class BySets(Labeling):
    """An edge goes to a part that its ends' own sets share; if there is none, by their slots."""

    fitted: Table = field(repr=False)
    others: BySlot

    @property
    def table(self) -> Table:
        return self.fitted

    @property
    def slots(self) -> BySlot:
        return self.others

    def overrule(self, ops: Arithmetic, u: End, v: End, part: Value) -> Value:
        edge = ops.keep(ops.hash_pair(*ops.ordered(u.key, v.key)))
        shared = shared_part(ops, u.row[0], v.row[0], edge)
        return ops.where(shared < 0, part, shared)

    def between_light(self, ops: Arithmetic, draws: Draws, u: End, v: End) -> Value:
        return self.others.between_light(ops, draws, u, v)

    def beside_heavy(self, ops: Arithmetic, draws: Draws, u: End, v: End, edge: Value) -> Value:
        return self.others.beside_heavy(ops, draws, u, v, edge)


def labeling_by(table: Table, others: BySlot) -> Labeling:
    """Return the labeling of a table of either shape."""
    return (BySets if table.shape is VertexSets else ByTable)(table, others)


def between_fitted(
    ops: Arithmetic, draws: Draws, u: tuple[Value, Value], v: tuple[Value, Value]
) -> Value:
    """Return the part that `ByTable` gives an edge between two pairs of label and anchor."""
    part = _meet(ops, draws, u[0], v[0], _anchor_tie(ops, u[1], v[1]))
    return ops.where(u[1] == v[1], u[1], part)


def _anchor_tie(ops: Arithmetic, a: Value, b: Value) -> Value:
    return ops.bits(ops.hash_pair(*ops.ordered(a, b)), 0, DRAW_BITS)


def _meet(ops: Arithmetic, draws: Draws, a: Value, b: Value, tie: Value) -> Value:
    meeting = draws.meeting
    return meeting.meet(ops, meeting.unpack(ops, a), meeting.unpack(ops, b), tie)
