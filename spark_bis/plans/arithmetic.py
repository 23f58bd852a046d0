"""The few operations that the placement formula needs, and their NumPy form.

The formula is written once against `Arithmetic`, so that NumPy and Spark cannot drift apart.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from spark_bis.plans.hashing import hash_pair
from spark_bis.systems.system import Ints

_SETS_AT_ONCE = 1 << 15

Value = Any
"""One long for each edge: an array or a Column. Both have + - * % and comparisons, and & | on
conditions. The formula never overflows a long, and never divides a negative number."""


class Ragged(NamedTuple):
    """For each edge, the set at one of its ends: so many of some entries, from a start on."""

    starts: Ints
    sizes: Ints
    entries: Any


class Arithmetic(Protocol):
    """What arrays and Columns spell differently."""

    def bits(self, x: Value, shift: int, width: int) -> Value:
        """Return `width` bits of x, above its lowest `shift`."""

    def divide(self, x: Value, by: int) -> Value:
        """Return the whole quotient."""

    def lookup(self, table: Ints, index: Value) -> Value:
        """Return the table's entry at an index that is valid for every edge."""

    def member(self, keys: Ints, x: Value) -> Value:
        """Tell whether x is one of some distinct keys."""

    def where(self, condition: Value, yes: Value, no: Value) -> Value:
        """Return `yes` where the condition holds and `no` elsewhere."""

    def ordered(self, x: Value, y: Value) -> tuple[Value, Value]:
        """Return the lesser and the greater."""

    def hash_pair(self, x: Value, y: Value) -> Value:
        """Return Spark's xxhash64 of two longs."""

    def best_shared(
        self, u: Value, v: Value, x: Value, score: Callable[[Value, Value], Value]
    ) -> Value:
        """Return the highest score(entry, x) of the entries that two sets share, or -1."""

    def keep(self, x: Value) -> Value:
        """Mark a value that is used more than once."""


class ArrayArithmetic:
    """`Arithmetic` on NumPy arrays."""

    def bits(self, x: Value, shift: int, width: int) -> Value:
        return (x >> shift) & ((1 << width) - 1)

    def divide(self, x: Value, by: int) -> Value:
        return x // by

    def lookup(self, table: Ints, index: Value) -> Value:
        return table[index]

    def member(self, keys: Ints, x: Value) -> Value:
        return np.isin(x, keys)

    def where(self, condition: Value, yes: Value, no: Value) -> Value:
        return np.where(condition, yes, no)

    def ordered(self, x: Value, y: Value) -> tuple[Value, Value]:
        return np.minimum(x, y), np.maximum(x, y)

    def hash_pair(self, x: Value, y: Value) -> Value:
        return hash_pair(x, y)

    def best_shared(
        self, u: Value, v: Value, x: Value, score: Callable[[Value, Value], Value]
    ) -> Value:
        best = np.full(len(x), -1)
        for first in range(0, len(x), _SETS_AT_ONCE):
            some = slice(first, first + _SETS_AT_ONCE)
            which, entries = self.shared_entries(
                *(Ragged(s.starts[some], s.sizes[some], s.entries) for s in (u, v))
            )
            firsts = np.flatnonzero(np.diff(which, prepend=-1))
            best[first + which[firsts]] = np.maximum.reduceat(
                score(entries, x[some][which]), firsts
            )
        return best

    def shared_entries(self, u: Ragged, v: Ragged) -> tuple[Ints, Ints]:
        """Return the entries, below 2^31, that both sets of an edge hold, after their edges."""
        tagged = []
        for starts, sizes, entries in (u, v):
            which = np.repeat(np.arange(len(sizes)), sizes)
            places = (
                np.arange(len(which)) + (starts - (np.cumsum(sizes, dtype=np.int64) - sizes))[which]
            )
            tagged.append(which << 31 | entries[places])
        both = np.sort(np.concatenate(tagged))
        twice = both[1:][both[1:] == both[:-1]]
        return twice >> 31, twice & (2**31 - 1)

    def keep(self, x: Value) -> Value:
        return x


ARRAYS = ArrayArithmetic()
