"""Turn arrays and plain values into bytes, and back without a copy. A payload cannot run code.

The bytes are the length of a JSON header, the header, and the arrays that the header points to.
A payload comes back with exactly the types that it had. Anything else is refused.
"""

import json
import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any, TypeVar

import numpy as np

from spark_bis.engine.local.arrays import Array, binary_arrays, lists_from_sizes, pa, repeat_ids

Payload = Any
"""None, numbers, strings, NumPy arrays of numbers, Arrow arrays of ids and `Stored` pieces, nested
in any way in lists, tuples, dicts with string keys, and classes that are marked `serializable`."""
_T = TypeVar("_T", bound=type)
_PLAIN_TYPES = (type(None), bool, int, float, str)
_classes: dict[str, Any] = {}


class Stored(ABC):
    """A payload that never changes, and that may lie on disk. `Store.put` makes one."""

    nbytes: int

    def load(self) -> Payload:
        """Return the payload. The caller must not write to its arrays."""
        return deserialize(self.read())

    @abstractmethod
    def read(self) -> Any:
        """Return the serialized payload."""


def serializable(cls: _T) -> _T:
    """Allow a NamedTuple, or a class whose attributes are all payloads, in a payload."""
    _classes[_tag_of(cls)] = cls
    return cls


def serialize(payload: Payload) -> bytes:
    """Return a payload as bytes, in which each array starts at a multiple of 8.

    Stored pieces are left out. The caller passes on those of `stored_pieces` separately.
    """
    tree, arrays = flatten(payload)
    shapes = [None if isinstance(x, Stored) else (x.dtype.str, x.shape) for x in arrays]
    header = json.dumps([tree, shapes], separators=(",", ":")).encode()
    header += b" " * (-len(header) % 8)
    pieces: list[Any] = [len(header).to_bytes(8, "little"), header]
    for array in arrays:
        if not isinstance(array, Stored):
            pieces += [bytes_of(array), bytes(-array.nbytes % 8)]
    return b"".join(pieces)


def stored_pieces(payload: Payload) -> list[Stored]:
    """Return the stored pieces in a payload, in the order in which `deserialize` takes them."""
    return [array for array in flatten(payload)[1] if isinstance(array, Stored)]


def deserialize(data: Any, pieces: Iterable[Stored] = ()) -> Payload:
    """Return the payload in some bytes, whose arrays are views of them. Missing pieces are None."""
    pieces = iter(pieces)
    view = memoryview(data)
    offset = 8 + int.from_bytes(view[:8], "little")
    tree, shapes = json.loads(bytes(view[8:offset]))
    arrays: list[Any] = []
    for description in shapes:
        if description is None:
            arrays.append(next(pieces, None))
            continue
        dtype, shape = description
        array = np.frombuffer(view, _check_numeric(np.dtype(dtype)), math.prod(shape), offset)
        arrays.append(array.reshape(shape))
        offset += array.nbytes + -array.nbytes % 8
    return unflatten(tree, arrays)


def flatten(payload: Payload) -> tuple[Any, list[Any]]:
    """Split a payload into a tree of JSON values and the arrays and pieces that it refers to.

    An array that occurs twice is listed once, so that it is one array again after `unflatten`.
    """
    arrays: dict[int, tuple[int, Any]] = {}
    return _to_tree(payload, arrays), [array for _, array in arrays.values()]


def _to_tree(value: Payload, arrays: dict[int, tuple[int, Any]]) -> Any:
    """Add the arrays to a dict by identity. A recursive closure would keep them in a cycle."""
    visit = partial(_to_tree, arrays=arrays)
    kind = type(value)
    if kind in _PLAIN_TYPES:
        return value
    if kind is np.ndarray or isinstance(value, Stored):
        if kind is np.ndarray:
            _check_numeric(value.dtype)
        return ["array", arrays.setdefault(id(value), (len(arrays), value))[0]]
    if kind in (list, tuple):
        return [kind.__name__, *map(visit, value)]
    if kind is dict:
        if others := [key for key in value if type(key) is not str]:
            raise TypeError(f"the keys of a dict must be strings, got {others[0]!r}")
        return {key: visit(item) for key, item in value.items()}
    if isinstance(value, np.generic):
        return ["scalar", _check_numeric(value.dtype).str, value.item()]
    if _tag_of(kind) in _classes:
        fields = value if isinstance(value, tuple) else [vars(value)]
        return [_tag_of(kind), *map(visit, fields)]
    if kind.__name__ == "LargeBinaryArray":
        return ["binary", *map(visit, binary_arrays(value))]
    if kind.__name__ == "DictionaryArray":
        return ["dictionary", visit(value.indices.to_numpy()), visit(value.dictionary)]
    if kind.__name__ == "LargeListArray":
        return ["lists", *map(visit, _split_lists(value))]
    raise TypeError(f"a value of type {kind.__name__} cannot be saved or sent exactly")


def unflatten(tree: Any, arrays: Sequence[Any]) -> Payload:
    """Undo `flatten`."""
    if isinstance(tree, dict):
        return {key: unflatten(item, arrays) for key, item in tree.items()}
    if not isinstance(tree, list):
        return tree
    tag, *items = tree
    if tag == "array":
        return arrays[items[0]]
    items = [unflatten(item, arrays) for item in items]
    if tag == "list":
        return items
    if tag == "tuple":
        return tuple(items)
    if tag == "scalar":
        return _check_numeric(np.dtype(items[0])).type(items[1])
    if tag == "binary":
        buffers = [None, *map(pa.py_buffer, items)]
        return pa.Array.from_buffers(pa.large_binary(), len(items[0]) - 1, buffers)
    if tag == "dictionary":
        return pa.DictionaryArray.from_arrays(*items)
    if tag == "lists":
        return lists_from_sizes(*items)
    cls = _classes[tag]
    if issubclass(cls, tuple):
        return cls(*items)
    instance = object.__new__(cls)
    vars(instance).update(items[0])
    return instance


def bytes_of(array: Array) -> memoryview:
    """Return an array's values as bytes, without a copy if the array is contiguous."""
    return np.ascontiguousarray(array).ravel().view(np.uint8).data


def _split_lists(lists: Any) -> tuple[Array, Any]:
    """Undo `lists_from_sizes`. A slice keeps only the values and the ids that it uses."""
    sizes = lists.value_lengths().to_numpy().astype(np.int32)
    values = lists.flatten()
    if isinstance(values, pa.DictionaryArray):
        return sizes, repeat_ids(values.dictionary, values.indices.to_numpy())
    return sizes, values.to_numpy()


def _tag_of(cls: type) -> str:
    return f"{cls.__module__}.{cls.__name__}"


def _check_numeric(dtype: np.dtype[Any]) -> np.dtype[Any]:
    if dtype.kind not in "biuf":
        raise TypeError(f"only arrays of numbers can be saved or sent, got {dtype}")
    return dtype
