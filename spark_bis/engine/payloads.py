"""A few flat arrays as bytes, and back without a copy. Nothing in a parcel can run code."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from spark_bis.engine.ids import pa

Parcel = Sequence[Any]
"""One-dimensional NumPy arrays, and Arrow arrays of large binary."""
_TYPES = tuple(map(np.dtype, ("<u1", "<u2", "<u4", "<i4", "<i8", "<f4", "<f8")))
_OFFSETS = len(_TYPES)
"""The code of a binary array's offsets, which its bytes follow."""


def encoded(parcel: Parcel) -> bytes:
    """Return the count, each array's type and length, and the values, all padded to 8 bytes."""
    arrays = []
    for array in parcel:
        if isinstance(array, np.ndarray):
            arrays.append((_TYPES.index(array.dtype), np.ascontiguousarray(array).ravel()))
            continue
        _, ends, data = array.buffers()
        ends = np.frombuffer(ends if len(array) else bytes(8 + 8 * array.offset), np.int64)
        ends = ends[array.offset : array.offset + len(array) + 1]
        content = np.frombuffer(data or b"", np.uint8)[ends[0] : ends[-1]]
        arrays += [(_OFFSETS, ends - ends[0]), (0, content)]
    header = [len(arrays), *(x for code, array in arrays for x in (code, len(array)))]
    pieces = [np.array(header, "<i8").data]
    for _, array in arrays:
        pieces += [array.data, memoryview(bytes(-array.nbytes % 8))]
    return b"".join(pieces)


def decoded(data: Any) -> Parcel:
    """Return the arrays in some bytes, as views that must not be written to."""
    count = int(np.frombuffer(data, "<i8", 1)[0])
    header, at = np.frombuffer(data, "<i8", 2 * count, 8).tolist(), 8 + 16 * count
    parcel: list[Any] = []
    for place, (code, length) in enumerate(zip(header[::2], header[1::2], strict=True)):
        array = np.frombuffer(data, "<i8" if code == _OFFSETS else _TYPES[code], length, at)
        at += array.nbytes + -array.nbytes % 8
        if place and header[2 * place - 2] == _OFFSETS:
            ends = parcel.pop()
            buffers = [None, pa.py_buffer(ends), pa.py_buffer(array)]
            array = pa.Array.from_buffers(pa.large_binary(), len(ends) - 1, buffers)
        parcel.append(array)
    return parcel
