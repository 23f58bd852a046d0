"""A vertex's key: the 64 bits that Spark's `xxhash64(seed, id)` gives, computed without Spark."""

import numbers
from decimal import Decimal
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from spark_bis.errors import BisError, brief
from spark_bis.systems.system import Ints

VertexId = int | str | bytes
ID_KINDS = ("integer", "string", "binary")

_PYTHON_TYPES: list[tuple[type, ...]] = [(numbers.Integral, Decimal), (str,), (bytes, bytearray)]
SPARK_SEED = 42
_P1, _P2, _P3, _P4, _P5 = PRIMES = np.array(
    [
        0x9E3779B185EBCA87,
        0xC2B2AE3D27D4EB4F,
        0x165667B19E3779F9,
        0x85EBCA77C2B2AE63,
        0x27D4EB2F165667C5,
    ],
    dtype=np.uint64,
)


def hash_pair(first: ArrayLike, second: ArrayLike) -> Ints:
    """Return Spark's `xxhash64(first, second)` of two longs, element by element."""
    return hash_long(second, hash_long(first, SPARK_SEED))


def vertex_keys(ids: Any, seed: int, name: str = "ids") -> tuple[Ints, str | None]:
    """Return the key of each id, and their kind; None if there are no ids to tell by."""
    # NumPy would turn a list that mixes kinds into strings, and cut NULs from their ends.
    array = np.asarray(ids) if hasattr(ids, "dtype") else np.array(ids, dtype=object)
    if array.ndim != 1:
        raise BisError(f"{name} must be a one-dimensional array of ids, got {brief(ids)}")
    if np.ma.is_masked(ids):
        raise null_id(name)
    if not len(array):
        return np.empty(0, dtype=np.int64), None
    if array.dtype.kind == "i":
        return hash_pair(seed, array), "integer"
    kind = _kind(array, name)
    if kind == "integer":
        if broken := [x for x in array.tolist() if isinstance(x, Decimal) and x != x.to_integral()]:
            raise BisError(f"{name} holds {broken[0]}, which is not a whole number; use strings")
        try:
            return hash_pair(seed, np.array([int(x) for x in array.tolist()], np.int64)), kind
        except OverflowError:
            raise BisError(f"{name} holds an id beyond 64 signed bits; use strings") from None

    from xxhash import xxh64_intdigest  # Executors need it only for a UDF over strings.

    base = int(hash_long(seed, SPARK_SEED)[0]) % 2**64
    data = map(str.encode, array.tolist()) if kind == "string" else array.tolist()
    keys = np.fromiter((xxh64_intdigest(x, base) for x in data), np.uint64, len(array))
    return keys.view(np.int64), kind


def null_id(name: str) -> BisError:
    """Return the error for a missing endpoint."""
    return BisError(f"{name} holds a null id; remove such rows, or pass drop_nulls=True")


def _kind(array: NDArray[Any], name: str) -> str:
    types = set(map(type, array.tolist()))
    if type(None) in types or (float in types and any(x != x for x in array.tolist())):
        raise null_id(name)
    for kind, bases in zip(ID_KINDS, _PYTHON_TYPES, strict=True):
        if array.dtype.kind not in "mM" and all(issubclass(t, bases) for t in types):
            if bool in types:
                break
            return kind
    found = {t.__name__ for t in types} if array.dtype.kind == "O" else {array.dtype.name}
    raise BisError(
        f"{name} must hold only integers, only strings or only bytes, "
        f"got {' and '.join(sorted(found))}; cast the ids to one of these"
    )


def hash_long(values: ArrayLike, seeds: ArrayLike) -> Ints:
    """XXH64 of eight bytes, written out because the xxhash package takes one value at a time."""
    word, seed = (np.atleast_1d(np.asarray(x, np.int64)).view(np.uint64) for x in (values, seeds))
    h = (seed + _P5 + np.uint64(8)) ^ (_rotate(word * _P2, 31) * _P1)
    h = _rotate(h, 27) * _P1 + _P4
    h = (h ^ (h >> np.uint64(33))) * _P2
    h = (h ^ (h >> np.uint64(29))) * _P3
    keys: Ints = (h ^ (h >> np.uint64(32))).view(np.int64)
    return keys


def _rotate(words: NDArray[np.uint64], bits: int) -> NDArray[np.uint64]:
    return (words << np.uint64(bits)) | (words >> np.uint64(64 - bits))
