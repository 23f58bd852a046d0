"""The placement formula's operations as native Spark expressions."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from itertools import count
from typing import TypeVar

import numpy as np
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from spark_bis.plans.arithmetic import ARRAYS, Value
from spark_bis.plans.hashing import hash_pair
from spark_bis.systems.system import Ints

_T = TypeVar("_T")
_SHOWN_ENTRIES = 64


class ColumnArithmetic:
    """`Arithmetic` that builds one self-contained Column."""

    def __init__(self) -> None:
        self._tables: dict[bytes, Column] = {}

    def bits(self, x: Value, shift: int, width: int) -> Value:
        return (F.shiftrightunsigned(x, shift) if shift else x).bitwiseAND((1 << width) - 1)

    def divide(self, x: Value, by: int) -> Value:
        return F.call_function("div", x, F.lit(by).cast("long"))

    def lookup(self, table: Ints, index: Value) -> Value:
        content = table.tobytes()
        if content not in self._tables:
            self._tables[content] = _constant_array(table)
        entry = self._tables[content][index]
        return entry if _entry_type(table) == "bigint" else entry.cast("long")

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

    def keep(self, x: Value) -> Value:
        return x


class FrameArithmetic(ColumnArithmetic):
    """`Arithmetic` that adds shared values to a frame as scratch columns.

    One Column would repeat each shared value's whole expression at every use. The scratch columns
    compile into the same loop, and leave Spark a small plan to analyse.
    """

    def __init__(self, frame: DataFrame, also_taken: str = "") -> None:
        super().__init__()
        self.scratch: list[str] = []
        self._frame = frame
        self._layers: list[list[Column]] = []
        self._depth = 0
        taken = {name.lower() for name in (*frame.columns, also_taken)}
        self._names = (name for i in count() if (name := f"_bis{i}") not in taken)

    @property
    def frame(self) -> DataFrame:
        """The frame with all scratch columns so far."""
        for layer in self._layers:
            self._frame = self._frame.select("*", *layer)
        self._layers, self._depth = [], 0
        return self._frame

    @frame.setter
    def frame(self, changed: DataFrame) -> None:
        self._frame = changed

    def keep(self, x: Value) -> Value:
        if self._depth == len(self._layers):
            self._layers.append([])
        self._layers[self._depth].append(x.alias(name := self.new_name()))
        self._depth += 1
        return F.col(name)

    def alongside(self, formula: Callable[[_T], Value], inputs: Iterable[_T]) -> list[Value]:
        """Apply a formula to each input, in shared steps: Connect analyses only about 50."""
        start, results = self._depth, []
        for each in inputs:
            self._depth = min(start, len(self._layers))
            results.append(formula(each))
        self._depth = len(self._layers)
        return results

    def new_name(self) -> str:
        """Reserve the name of a scratch column."""
        self.scratch.append(next(self._names))
        return self.scratch[-1]


def _entry_type(table: Ints) -> str:
    largest = max(int(table.max()), -int(table.min()))
    return "smallint" if largest < 2**15 else "int" if largest < 2**31 else "bigint"


def _constant_array(table: Ints) -> Column:
    """Return a table as one constant; `lit` would make a node of every entry."""
    entries = ",".join(map(str, table.tolist()))
    array = f"cast(split('{entries}', ',') AS array<{_entry_type(table)}>)"
    if len(table) <= _SHOWN_ENTRIES:
        return F.expr(array)
    # Inside a subquery the entries stay out of explain output, the UI and event logs.
    return F.expr(f"(SELECT entries FROM VALUES ({array}) AS bis_table(entries))")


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
