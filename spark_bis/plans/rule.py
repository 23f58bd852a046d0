"""What a plan holds, and the one formula that turns two vertex keys into a part."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from spark_bis.errors import BisError
from spark_bis.plans.alias import DRAW_BITS
from spark_bis.plans.arithmetic import ARRAYS, Arithmetic, Value
from spark_bis.plans.hashing import VertexId, hash_pair, vertex_keys
from spark_bis.plans.meeting import Label, Meeting, meeting_of
from spark_bis.plans.vertex_labels import VertexLabels
from spark_bis.systems.planar import PlanarSystem
from spark_bis.systems.system import Ints, System

MAX_HEAVY = 4096
MAX_SLOTS = 1 << 18
PRIME = 2**31 - 1
_INDEPENDENCE = 6
_MAX_TABLED_LABELS = 128


class End(NamedTuple):
    """One end of each edge."""

    key: Value
    label: Value = None
    """Its index in `system.sets` if it has its own, else -1; None for a rule without labels."""
    anchor: Value = None


@dataclass(frozen=True)
class Rule:
    """A pure function from two ids to a part."""

    strategy: str
    system: System
    seed: int
    member: int | None = None
    """Which member of the 6-independent family spreads the keys; None takes their own bits."""
    id_kind: str | None = None
    """The kind of id that the rule was fitted to."""
    heavy: tuple[VertexId, ...] = ()
    slot_labels: tuple[int, ...] = field(default=(), repr=False)
    """The label of each slot; empty if vertices draw their labels."""
    slot_anchors: tuple[int, ...] = field(default=(), repr=False)
    """For each slot, the part of its edges to heavy vertices; empty to draw one for each edge."""
    labels: VertexLabels | None = field(default=None, repr=False)
    measured: tuple[int, ...] = ()
    """The largest part and all edges of the fitted graph, if the pre-pass counted them."""

    @cached_property
    def meeting(self) -> Meeting:
        """The system as arithmetic."""
        return meeting_of(self.system)

    @cached_property
    def heavy_keys(self) -> Ints:
        """The distinct keys of the heavy vertices."""
        return np.unique(vertex_keys(self.heavy, self.seed)[0])

    @property
    def imbalance(self) -> float | None:
        """The imbalance that the pre-pass measured, if it did."""
        return self.measured[0] * self.system.k / self.measured[1] if self.measured else None

    @property
    def is_short(self) -> bool:
        """Whether the formula hashes and looks up so little that repeating a step is cheap."""
        if self.heavy or self.labels or self.member is not None or self._plane is None:
            return False
        return not (self.slot_labels and self._plane.overlay) or self._pair_parts is not None

    def with_loads(self, loads: Ints) -> "Rule":
        """Return the same rule, recording the part sizes that it gave."""
        edges = int(loads.sum())
        return replace(self, measured=(int(loads.max()), edges) if edges else ())

    def parts(self, src: Any, dst: Any) -> Ints:
        """Return the part of each edge, from two arrays of ids."""
        (u, src_kind), (v, dst_kind) = (
            vertex_keys(ids, self.seed, name) for name, ids in (("src", src), ("dst", dst))
        )
        if len(u) != len(v):
            raise BisError(f"src and dst must be equally long, got {len(u):,} and {len(v):,} ids")
        if src_kind != dst_kind:
            raise BisError(
                f"src holds {src_kind} ids and dst holds {dst_kind} ids; cast them to one kind"
            )
        ends = [End(key, *self.labels.find(key)) if self.labels else End(key) for key in (u, v)]
        return np.asarray(self.place(ARRAYS, *ends), dtype=np.int64)

    def place(self, ops: Arithmetic, u: End, v: End) -> Value:
        """Return the part of the edge between two ends."""
        if not self.heavy:
            return self._between_light(ops, u, v)
        u_heavy, v_heavy = (ops.keep(self.is_heavy(ops, end.key)) for end in (u, v))
        edge = ops.keep(ops.hash_pair(*ops.ordered(u.key, v.key)))
        if self.slot_anchors:
            ends = zip(u, v, strict=True)
            light = End(*(None if a is None else ops.where(u_heavy, b, a) for a, b in ends))
            anchor = self._own_or_slot(ops, light, light.anchor, self._tables[1])
            part = ops.where(u_heavy | v_heavy, anchor, self._between_light(ops, u, v))
        else:
            # DBISP: a heavy end draws a fresh label for each of its edges.
            u = End(ops.keep(ops.where(u_heavy, edge, u.key)))
            v = End(ops.keep(ops.where(v_heavy, edge, v.key)))
            part = self._between_light(ops, u, v)
        anywhere = ops.bits(self._draw(ops, edge, 0) * self.system.k, DRAW_BITS, DRAW_BITS)
        return ops.where(u_heavy & v_heavy, anywhere, part)

    def is_heavy(self, ops: Arithmetic, key: Value) -> Value:
        """Tell whether a key is a heavy vertex's."""
        return ops.member(self.heavy_keys, key)

    def slot(self, ops: Arithmetic, key: Value, slots: int) -> Value:
        """Return a key's slot, out of a power of two."""
        return ops.bits(self._draw(ops, key, 0), 0, slots.bit_length() - 1)

    def _between_light(self, ops: Arithmetic, u: End, v: End) -> Value:
        if u.label is None and self._pair_parts is not None:
            a, b = (self._own_or_slot(ops, end, None, self._tables[0]) for end in (u, v))
            return ops.lookup(self._pair_parts, a * len(self.system.sets) + b)
        tie = ops.bits(self._draw(ops, u.key, 1) + self._draw(ops, v.key, 1), 0, DRAW_BITS)
        if u.label is None:
            return self.meeting.meet(ops, self._label(ops, u), self._label(ops, v), tie)
        # Between fitted vertices the part depends on labels and anchors alone, as fitting assumes.
        fitted = (u.label >= 0) & (v.label >= 0)
        pair = ops.hash_pair(*ops.ordered(u.anchor, v.anchor))
        tie = ops.where(fitted, ops.bits(pair, 0, DRAW_BITS), tie)
        part = self.meeting.meet(ops, self._label(ops, u), self._label(ops, v), tie)
        return ops.where(fitted & (u.anchor == v.anchor), u.anchor, part)

    def _label(self, ops: Arithmetic, end: End) -> Label:
        if not self.slot_labels:
            return self.meeting.draw(ops, self._draw(ops, end.key, 0), self._draw(ops, end.key, 1))
        return self.meeting.unpack(ops, self._own_or_slot(ops, end, end.label, self._tables[0]))

    def _own_or_slot(self, ops: Arithmetic, end: End, own: Value, table: Ints) -> Value:
        dealt = ops.lookup(table, self.slot(ops, end.key, len(table)))
        return dealt if own is None else ops.where(own < 0, dealt, own)

    def _draw(self, ops: Arithmetic, key: Value, which: int) -> Value:
        """Return the first or second of a key's two independent 31-bit draws."""
        if self.member is None:
            return ops.bits(key, 0 if which else 64 - DRAW_BITS, DRAW_BITS)
        x = ops.keep(ops.bits(key, 0, 63) % PRIME)
        places = which * _INDEPENDENCE + np.arange(_INDEPENDENCE)
        hashes = hash_pair(hash_pair(self.seed, self.member), places)
        a, b, c, d, e, f = (ARRAYS.bits(hashes, 0, 63) % PRIME).tolist()
        # Horner's rule two terms at a time: Spark Connect limits how deep an expression may be.
        square, value = x * x % PRIME, (x * a + b) % PRIME
        value = (value * square + (x * c + d)) % PRIME
        return (value * square + (x * e + f)) % PRIME

    @property
    def _plane(self) -> PlanarSystem | None:
        """The system, if it is planar with no extension step, and so needs no tie-break."""
        system = self.system
        return system if isinstance(system, PlanarSystem) and not system.extensions else None

    @cached_property
    def _pair_parts(self) -> Ints | None:
        """The part for each pair of dealt labels, where they are few."""
        meeting, count = self.meeting, len(self.system.sets)
        if not self.slot_labels or self._plane is None or count > _MAX_TABLED_LABELS:
            return None
        u, v = (meeting.unpack(ARRAYS, x) for x in np.divmod(np.arange(count * count), count))
        return np.asarray(meeting.meet(ARRAYS, u, v, 0), dtype=np.int64)

    @cached_property
    def _tables(self) -> tuple[Ints, Ints]:
        return np.array(self.slot_labels, np.int64), np.array(self.slot_anchors, np.int64)
