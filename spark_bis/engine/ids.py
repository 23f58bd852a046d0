"""Vertex ids inside a task: integers in NumPy, and strings and binary as bytes in Arrow."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spark_bis.errors import brief, lazily

Array = NDArray[Any]
Ids = Any
"""A NumPy array of integers, or an Arrow array of large binary."""
pa, pc = (lazily(name, "an algorithm", "algorithms") for name in ("pyarrow", "pyarrow.compute"))
_DENSE = 2
"""Integers whose range is at most this many times their count are numbered through a table."""


def ids_of(column: Any) -> Ids:
    """Return an Arrow column of longs or binary as ids."""
    if pa.types.is_integer(column.type):
        return column.to_numpy()
    column = column.cast(pa.large_binary())
    return column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column


def narrowed(ids: Ids) -> Ids:
    """Return integers in 32 bits where they fit, to send half as much."""
    small = isinstance(ids, np.ndarray) and len(ids) and ids.min() >= -(2**31) and ids.max() < 2**31
    return ids.astype(np.int32, copy=False) if small else ids


def joined(pieces: Sequence[Ids]) -> Ids:
    """Return several arrays of ids as one."""
    return np.concatenate(pieces) if isinstance(pieces[0], np.ndarray) else pa.concat_arrays(pieces)


def numbered(ids: Ids) -> tuple[Ids, Array]:
    """Return the distinct ids in Spark's order, and the place of each given id among them."""
    if isinstance(ids, np.ndarray):
        if len(ids) and (span := int(ids.max()) - (low := int(ids.min()))) < _DENSE * len(ids):
            if 0 <= low <= span:  # A longer table is cheaper than a copy of the ids.
                low, span = 0, span + low
            offsets = ids - ids.dtype.type(low) if low else ids
            present = np.zeros(span + 1, dtype=bool)
            present[offsets] = True
            places = np.cumsum(present, dtype=np.int32) - np.int32(1)
            return np.flatnonzero(present) + low, places[offsets]
        ids = pa.array(ids)
    encoded = pc.dictionary_encode(ids)
    distinct = ids_of(encoded.dictionary)
    is_numpy = isinstance(distinct, np.ndarray)
    order = np.argsort(distinct) if is_numpy else pc.sort_indices(distinct).to_numpy()
    return distinct.take(order), inverse(order)[encoded.indices.to_numpy()]


def inverse(order: Array) -> Array:
    """Return the place that each item has in an order."""
    places = np.empty(len(order), dtype=np.int32)
    places[order] = np.arange(len(order), dtype=np.int32)
    return places


def places_in(listed: Ids, ids: Ids) -> Array:
    """Return the place of each id among distinct ids in order, or -1."""
    if not isinstance(ids, np.ndarray):
        return np.asarray(pc.index_in(ids, value_set=listed).fill_null(-1))
    if not len(listed):
        return np.full(len(ids), -1)
    places = np.minimum(np.searchsorted(listed, ids), len(listed) - 1)
    return np.where(listed[places] == ids, places, -1)


def homes_of(ids: Ids, homes: int) -> Array:
    """Return the home of each id. The hash is not a plan's, so every part meets every home."""
    if homes == 1:
        return np.zeros(len(ids), dtype=np.uint16)
    if isinstance(ids, np.ndarray):
        mixed = ids.astype(np.int64).view(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
        mixed = (mixed ^ (mixed >> np.uint64(32))) * np.uint64(0xBF58476D1CE4E5B9)
    else:
        from xxhash import xxh3_64_intdigest

        mixed = np.fromiter(map(xxh3_64_intdigest, ids.to_numpy(False)), np.uint64, len(ids))
    return ((mixed >> np.uint64(32)) * np.uint64(homes) >> np.uint64(32)).astype(np.uint16)


def shown(ids: Ids, place: int) -> str:
    """Quote one id for a message."""
    if isinstance(ids, np.ndarray):
        return str(ids[place])
    return brief(ids[int(place)].as_py().decode(errors="backslashreplace"))
