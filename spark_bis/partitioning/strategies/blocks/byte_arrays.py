"""Pickle arrays of mostly small integers at a byte an entry: every round sends them anew."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

_RARE = 8
"""An array stays as it is if more than one entry in this many needs more than a byte."""


class _Narrow(NamedTuple):
    low: NDArray[np.int8]
    places: NDArray[Any]
    """Of the entries that do not fit."""
    values: NDArray[Any]


def narrowed(value: Any, *names: str) -> tuple[Any, ...]:
    """Return what `__reduce__` should for a named tuple, with these fields made small."""
    fields = [_narrow(x) if name in names else x for name, x in value._asdict().items()]
    return _widened, (type(value), fields)


def _narrow(array: NDArray[Any]) -> _Narrow | NDArray[Any]:
    low = array.astype(np.int8)
    if _RARE * np.count_nonzero(large := low != array) > len(array):
        return array
    places = np.flatnonzero(large).astype(np.min_scalar_type(len(array)))
    return _Narrow(low, places, array[places])


def _widened(kind: type, fields: list[Any]) -> Any:
    for i, field in enumerate(fields):
        if isinstance(field, _Narrow):
            fields[i] = field.low.astype(field.values.dtype)
            fields[i][field.places] = field.values
    return kind(*fields)
