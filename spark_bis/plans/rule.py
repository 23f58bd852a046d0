"""What a plan holds, and the one formula that turns the hashes of an edge's ids into a part."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from spark_bis.errors import BisError
from spark_bis.plans.arithmetic import ARRAYS, Arithmetic, Value
from spark_bis.plans.draws import Draws
from spark_bis.plans.hashing import VertexId, vertex_keys
from spark_bis.plans.key_table import KeyTable
from spark_bis.plans.labelings import End, Hashed, Labeling
from spark_bis.systems.system import Ints, System

MAX_HUBS = 4096
MAX_HEAVY = 1_000_000
HUB_TIER = 255
MAX_BUCKETS = 1 << 18
_MAX_KEYS_TO_COMPARE = 10
"""For at most this many keys, Spark's `IN` is faster than a table."""


@dataclass(frozen=True)
class Rule:
    """A pure function from two ids to a part. It is the private content of a `Plan`."""

    strategy: str
    system: System
    seed: int
    member: int | None = None
    """The index of a hash function in the 6-independent family, or None to use xxhash64 alone."""
    id_kind: str | None = None
    """The kind of id that the rule was fitted to."""
    heavy: tuple[VertexId, ...] = ()
    tiers: tuple[int, ...] = ()
    """Each heavy vertex's class of degree, from 1 to `HUB_TIER`. Empty if all of them are hubs."""
    labeling: Labeling = field(default_factory=Hashed)
    measured: tuple[int, ...] = ()
    """The edges in the largest part and in the whole fitted graph, if the fit counted them."""

    @cached_property
    def draws(self) -> Draws:
        """The sets of parts, with the hash function by which vertices choose among them."""
        return Draws(self.system, self.seed, self.member)

    @cached_property
    def heavy_keys(self) -> Ints:
        """The hash of each heavy vertex's id."""
        return vertex_keys(self.heavy, self.seed)[0]

    @cached_property
    def _tier_table(self) -> KeyTable:
        # If two ids have the same key, the first one's tier counts.
        keys, rows = np.unique(self.heavy_keys, return_index=True)
        return KeyTable.build(keys, np.array(self.tiers or [HUB_TIER] * len(self.heavy))[rows])

    @property
    def imbalance(self) -> float | None:
        """The imbalance on the fitted graph, or None if it was not measured."""
        if not self.measured:
            return None
        largest_part, edges = self.measured
        return largest_part * self.system.k / edges

    @property
    def is_short(self) -> bool:
        """Whether the formula is cheap enough for Spark to evaluate as one expression."""
        return not self.heavy and self.member is None and self.labeling.is_short(self.draws)

    def with_loads(self, loads: Ints) -> "Rule":
        """Return the same rule, with `measured` taken from these part sizes."""
        edges = int(loads.sum())
        return replace(self, measured=(int(loads.max()), edges) if edges else ())

    def parts(self, src: Any, dst: Any) -> Ints:
        """Return the part of each edge, from two arrays of ids."""
        u, src_kind = vertex_keys(src, self.seed, "src")
        v, dst_kind = vertex_keys(dst, self.seed, "dst")
        if len(u) != len(v):
            raise BisError(f"src and dst must be equally long, got {len(u):,} and {len(v):,} ids")
        if src_kind != dst_kind:
            raise BisError(
                f"src holds {src_kind} ids and dst holds {dst_kind} ids; cast them to one kind"
            )
        table = self.labeling.table
        ends = [End(key, table.find(key) if table else ()) for key in (u, v)]
        return np.asarray(self.place(ARRAYS, *ends), dtype=np.int64)

    def place(self, ops: Arithmetic, u: End, v: End) -> Value:
        """Return the part of the edge between two ends."""
        return self.labeling.overrule(ops, u, v, self._place_by_labels(ops, u, v))

    def _place_by_labels(self, ops: Arithmetic, u: End, v: End) -> Value:
        if not self.heavy:
            return self.labeling.within_tier(ops, self.draws, u, v)
        if u.tier is None:
            u, v = (end._replace(tier=self.tier_of(ops, end.key)) for end in (u, v))
        edge = ops.keep(ops.hash_pair(*ops.ordered(u.key, v.key)))
        part = self.labeling.with_heavy(ops, self.draws, u, v, edge)
        between_hubs = (u.tier == HUB_TIER) & (v.tier == HUB_TIER)
        return ops.where(between_hubs, self.draws.any_part(ops, edge), part)

    def tier_of(self, ops: Arithmetic, key: Value) -> Value:
        """Return 0 if the vertex is light, or else its tier. The plan must have heavy vertices."""
        if self.tiers or len(self.heavy) > _MAX_KEYS_TO_COMPARE:
            return ops.keep(self._tier_table.find(ops, key))
        return ops.keep(ops.where(ops.member(self.heavy_keys, key), HUB_TIER, 0))
