"""The few operations that the placement formula needs, and their NumPy form.

The formula is written once against `Arithmetic`, so that NumPy and Spark cannot drift apart.
"""

from typing import Any, Protocol

import numpy as np

from spark_bis.plans.hashing import hash_pair
from spark_bis.systems.system import Ints

Value = Any
"""One long for each edge: an array or a Column. Both have + - * % and comparisons, and & | on
conditions. The formula never overflows a long, and never divides a negative number."""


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

    def keep(self, x: Value) -> Value:
        return x


ARRAYS = ArrayArithmetic()
