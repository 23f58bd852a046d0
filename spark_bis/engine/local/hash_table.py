"""Factorize many sparse 64-bit integers with a hash table whose every step is a NumPy operation.

Arrow and pandas look up one value after another, and wait for memory each time. NumPy's `take`
has many lookups under way at once, which makes this several times faster on a large table.
"""

import secrets
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

_Array = NDArray[Any]
_SAMPLE_BITS = 7
_SAMPLE_MULTIPLIER = np.uint64(0xD6E8FEB86659FD93)
_BUCKET_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)
_BUCKETS_PER_VALUE = 2.5
_MOST_PROBES = 128
_VALUES_AT_ONCE = 1 << 16


def estimate_distinct(chunks: Sequence[_Array]) -> int:
    """Estimate the number of distinct integers, by counting those whose hash is in a sample."""
    sample = [np.empty(0, np.int64)]
    for values in _pieces(chunks):
        hashes = values.view(np.uint64) * _SAMPLE_MULTIPLIER
        sample.append(values[hashes < np.uint64(1 << 64 - _SAMPLE_BITS)])
    return len(np.unique(np.concatenate(sample))) << _SAMPLE_BITS


def factorize_integers(chunks: list[_Array], absent: int) -> tuple[_Array, Iterator[_Array]] | None:
    """Do what `factorize_chunks` does. `absent` is any integer that does not occur.

    Returns None, and leaves the chunks alone, if the values collide too often in the table.
    """
    bits = int(_BUCKETS_PER_VALUE * (estimate_distinct(chunks) + 1024)).bit_length()
    if bits > 31:
        return None
    table = np.full(1 << bits, absent, np.int64)
    buckets = [np.empty(len(chunk), np.int32) for chunk in chunks]
    for values, output in zip(_pieces(chunks), _pieces(buckets, np.int32), strict=True):
        if not _find_or_insert(table, absent, _BUCKET_MULTIPLIER, values, output):
            return None
    chunks.clear()
    used = np.flatnonzero(table != absent)
    distinct = table[used]
    del table
    order = np.argsort(distinct)
    rank_of_bucket = np.empty(1 << bits, np.int32)
    rank_of_bucket[used[order]] = np.arange(len(used), dtype=np.int32)
    return distinct[order], (rank_of_bucket.take(buckets.pop(0)) for _ in range(len(buckets)))


class IntegerNumbering:
    """Numbers integers from 0 up as they come, in a table that grows."""

    def __init__(self, ids: _Array) -> None:
        """Start with some distinct integers, which keep their order."""
        self._ids = [ids.astype(np.int64, copy=False)]
        self._count = len(ids)
        self._rebuild(self._count)

    @property
    def ids(self) -> _Array:
        """The integer that has each number."""
        self._ids = [np.concatenate(self._ids)]
        return self._ids[0]

    def add(self, ids: _Array) -> _Array:
        """Return the number of each integer."""
        numbers = np.empty(len(ids), np.int32)
        for values, output in zip(_pieces([ids]), _pieces([numbers], np.int32), strict=True):
            if 2 * self._count + len(values) > len(self._table):
                self._rebuild(self._count + len(values))
            while not self._insert(values, output):
                self._rebuild(self._count + len(values))
            found = self._numbers.take(output)
            if len(new := np.flatnonzero(found < 0)):
                buckets = output[new]
                self._numbers[buckets] = new  # Of several rows with one bucket, one row wins.
                distinct = buckets[self._numbers.take(buckets) == new]
                self._numbers[distinct] = np.arange(self._count, self._count + len(distinct))
                self._ids.append(self._table.take(distinct))
                self._count += len(distinct)
                found[new] = self._numbers.take(buckets)
            output[:] = found
        return numbers

    def _insert(self, values: _Array, buckets: _Array) -> bool:
        if (values == self._absent).any():
            return False
        return _find_or_insert(self._table, self._absent, self._multiplier, values, buckets)

    def _rebuild(self, room: int) -> None:
        """Make a table with a new random hash, so that no input keeps colliding."""
        self._table = self._numbers = np.empty(0)
        size = 1 << (2 * room + 8).bit_length()
        buckets = np.empty(self._count, np.int32)
        while True:
            self._absent, self._multiplier = (
                secrets.randbits(63),
                np.uint64(secrets.randbits(64) | 1),
            )
            self._table = np.full(size, self._absent, np.int64)
            if all(map(self._insert, _pieces([self.ids]), _pieces([buckets], np.int32))):
                break
        self._numbers = np.full(size, -1, np.int32)
        self._numbers[buckets] = np.arange(self._count, dtype=np.int32)


def _find_or_insert(
    table: _Array, absent: int, multiplier: np.uint64, values: _Array, output: _Array
) -> bool:
    """Write each value's bucket to `output`, by linear probing. Tell whether all have found one."""
    hashes = values.view(np.uint64) * multiplier
    hashes >>= np.uint64(65 - len(table).bit_length())
    buckets = hashes.view(np.int64)
    output[:] = buckets
    pending = np.flatnonzero(table.take(buckets) != values)
    buckets = buckets[pending]
    values = values[pending]
    for _ in range(_MOST_PROBES):
        if not len(pending):
            return True
        # If several values claim one free bucket, one of them wins and the others probe on.
        is_free = table.take(buckets) == absent
        table[buckets[is_free]] = values[is_free]
        output[pending] = buckets
        missed = np.flatnonzero(table.take(buckets) != values)
        pending = pending[missed]
        values = values[missed]
        buckets = (buckets[missed] + 1) & (len(table) - 1)
    return False


def _pieces(chunks: Sequence[_Array], dtype: Any = np.int64) -> Iterator[_Array]:
    """Cut arrays into pieces that stay in the processor's cache."""
    for chunk in chunks:
        for first in range(0, len(chunk), _VALUES_AT_ONCE):
            yield chunk[first : first + _VALUES_AT_ONCE].astype(dtype, copy=False)
