"""Derive a vertex's pseudo-random numbers from its key, which is the 64-bit hash of its id."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spark_bis.plans.alias import DRAW_BITS
from spark_bis.plans.arithmetic import ARRAYS, Arithmetic, Value
from spark_bis.plans.hashing import hash_pair
from spark_bis.plans.meeting import Meeting, make_meeting
from spark_bis.systems.planar import PlanarSystem
from spark_bis.systems.system import Ints, System

PRIME = 2**31 - 1
_INDEPENDENCE = 6
_MAX_TABLED_LABELS = 128


@dataclass(frozen=True)
class Draws:
    """A plan's sets of parts, and the hash function with which vertices choose among them."""

    system: System
    seed: int
    member: int | None

    @cached_property
    def meeting(self) -> Meeting:
        """The formula that finds the part of an edge from the sets of its two ends."""
        return make_meeting(self.system)

    @property
    def plane(self) -> PlanarSystem | None:
        """The system, if it is a plane in which the labels of an edge's ends decide its part."""
        system = self.system
        return system if isinstance(system, PlanarSystem) and not system.extensions else None

    @cached_property
    def pair_parts(self) -> Ints | None:
        """A table of the part for each pair of labels. None without `plane`, or if too large."""
        meeting = self.meeting
        count = len(self.system.sets)
        if self.plane is None or count > _MAX_TABLED_LABELS:
            return None
        u, v = (
            meeting.unpack(ARRAYS, labels) for labels in np.divmod(np.arange(count * count), count)
        )
        return np.asarray(meeting.meet(ARRAYS, u, v, 0), dtype=np.int64)

    def bucket(self, ops: Arithmetic, key: Value, buckets: int) -> Value:
        """Return the hash bucket of a vertex's key. `buckets` must be a power of two."""
        return ops.bits(self.draw(ops, key, 0), 0, buckets.bit_length() - 1)

    def tie(self, ops: Arithmetic, u: Value, v: Value) -> Value:
        """Hash an edge's keys, in either order, to choose among the parts that its ends share."""
        return ops.bits(self.draw(ops, u, 1) + self.draw(ops, v, 1), 0, DRAW_BITS)

    def any_part(self, ops: Arithmetic, key: Value) -> Value:
        """Hash a key to one of all k parts, with equal probabilities."""
        return ops.bits(self.draw(ops, key, 0) * self.system.k, DRAW_BITS, DRAW_BITS)

    def draw(self, ops: Arithmetic, key: Value, which: int) -> Value:
        """Return one of two independent 31-bit hashes of a key. `which` is 0 or 1."""
        if self.member is None:
            return ops.bits(key, 0 if which else 64 - DRAW_BITS, DRAW_BITS)
        # A member of the 6-independent family is a polynomial of degree 5 modulo a prime.
        x = ops.keep(ops.bits(key, 0, 63) % PRIME)
        indices = which * _INDEPENDENCE + np.arange(_INDEPENDENCE)
        hashes = hash_pair(hash_pair(self.seed, self.member), indices)
        a, b, c, d, e, f = (ARRAYS.bits(hashes, 0, 63) % PRIME).tolist()
        # Horner's rule takes two terms at a time, because Spark Connect limits expression depth.
        square = x * x % PRIME
        value = (x * a + b) % PRIME
        value = (value * square + (x * c + d)) % PRIME
        return (value * square + (x * e + f)) % PRIME
