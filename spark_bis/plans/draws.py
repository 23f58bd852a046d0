"""Derive pseudo-random choices from a vertex's key: its draws, its bucket, or a part."""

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
    """A system together with a hash function. Every labeling is built on these two."""

    system: System
    seed: int
    member: int | None

    @cached_property
    def meeting(self) -> Meeting:
        """The arithmetic that finds the part in which two labels meet."""
        return make_meeting(self.system)

    @property
    def plane(self) -> PlanarSystem | None:
        """The system if it is planar with no extension step, and so has no ties. Else None."""
        system = self.system
        return system if isinstance(system, PlanarSystem) and not system.extensions else None

    @cached_property
    def pair_parts(self) -> Ints | None:
        """A table of the part for each pair of labels, if they are few and need no tie-break."""
        meeting = self.meeting
        count = len(self.system.sets)
        if self.plane is None or count > _MAX_TABLED_LABELS:
            return None
        u, v = (
            meeting.unpack(ARRAYS, labels) for labels in np.divmod(np.arange(count * count), count)
        )
        return np.asarray(meeting.meet(ARRAYS, u, v, 0), dtype=np.int64)

    def bucket(self, ops: Arithmetic, key: Value, buckets: int) -> Value:
        """Return a key's bucket. The number of buckets must be a power of two."""
        return ops.bits(self.draw(ops, key, 0), 0, buckets.bit_length() - 1)

    def tie(self, ops: Arithmetic, u: Value, v: Value) -> Value:
        """Return the draw that breaks ties for an edge. It is the same in both directions."""
        return ops.bits(self.draw(ops, u, 1) + self.draw(ops, v, 1), 0, DRAW_BITS)

    def any_part(self, ops: Arithmetic, key: Value) -> Value:
        """Return a part that is chosen uniformly from all k."""
        return ops.bits(self.draw(ops, key, 0) * self.system.k, DRAW_BITS, DRAW_BITS)

    def draw(self, ops: Arithmetic, key: Value, which: int) -> Value:
        """Return one of a key's two independent 31-bit draws. `which` is 0 or 1."""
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
