"""The placement formula's operations as native Spark expressions."""

from collections import defaultdict
from collections.abc import Callable
from itertools import count

import numpy as np
from pyspark.sql import functions as F

from spark_bis.plans.arithmetic import ARRAYS, Value
from spark_bis.plans.hashing import hash_pair
from spark_bis.spark.scratch import ScratchFrame
from spark_bis.spark.tables import Tables
from spark_bis.systems.system import Ints


class ColumnArithmetic(Tables):
    """`Arithmetic` that builds one self-contained Column."""

    def bits(self, x: Value, shift: int, width: int) -> Value:
        return (F.shiftrightunsigned(x, shift) if shift else x).bitwiseAND((1 << width) - 1)

    def divide(self, x: Value, by: int) -> Value:
        return F.call_function("div", x, F.lit(by).cast("long"))

    def member(self, keys: Ints, x: Value) -> Value:
        if len(keys) <= 10:
            return x.isin(keys.tolist())
        salts, cells = _perfect_hash(keys)
        salt = self.lookup(salts, x.bitwiseAND(len(salts) - 1))
        return self.lookup(cells, F.xxhash64(salt, x).bitwiseAND(len(cells) - 1)) == x

    def where(self, condition: Value, yes: Value, no: Value) -> Value:
        return F.when(condition, yes).otherwise(no)

    def ordered(self, x: Value, y: Value) -> tuple[Value, Value]:
        return F.least(x, y), F.greatest(x, y)

    def hash_pair(self, x: Value, y: Value) -> Value:
        return F.xxhash64(x, y)

    def best_shared(
        self, u: Value, v: Value, x: Value, score: Callable[[Value, Value], Value]
    ) -> Value:
        scores = F.transform(F.array_intersect(u, v), lambda entry: score(entry, x))
        return F.coalesce(F.array_max(scores), F.lit(-1))

    def keep(self, x: Value) -> Value:
        return x


class FrameArithmetic(ScratchFrame, ColumnArithmetic):
    """`Arithmetic` that adds shared values to a frame as scratch columns."""


def _perfect_hash(keys: Ints) -> tuple[Ints, Ints]:
    """Return a salt for each bucket of keys, such that every key hashes to a cell of its own."""
    bits = len(keys).bit_length()
    salts, cells = np.zeros(1 << bits, np.int64), np.full(2 << bits, keys[0])
    buckets: dict[int, list[int]] = defaultdict(list)
    for key in keys.tolist():
        buckets[ARRAYS.bits(key, 0, bits)].append(key)
    used: set[int] = set()
    for bucket, members in sorted(buckets.items(), key=lambda item: -len(item[1])):
        for salt in count():
            places = ARRAYS.bits(hash_pair(salt, members), 0, bits + 1).tolist()
            if len(set(places) - used) == len(members):
                break
        salts[bucket], cells[places] = salt, members
        used.update(places)
    return salts, cells
