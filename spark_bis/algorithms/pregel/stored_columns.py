"""The vertices' columns, which may lie on disk, and whose type a function may change."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from spark_bis.algorithms.pregel.values import ColumnType, Values, check_same_names, widest_type
from spark_bis.engine.api import Array, Graph, VertexBatch, VertexValues, serializable

Types = dict[str, ColumnType]


@serializable
class StoredColumn(NamedTuple):
    """One column of all of a worker's vertices, which may lie on disk."""

    type: ColumnType
    values: Any
    """`VertexValues`, or `EndValues` once the column has been shared with the edges."""


class ColumnsOfBatch(Mapping[str, Values]):
    """The columns of a batch of vertices. Each is loaded only if a user's function reads it."""

    def __init__(self, columns: Mapping[str, StoredColumn], batch: VertexBatch) -> None:
        self._columns = columns
        self._batch = batch

    def __getitem__(self, name: str) -> Values:
        column = self._columns[name]
        return Values(column.type.kind, self._batch.read(column.values))

    def __iter__(self) -> Iterator[str]:
        return iter(self._columns)

    def __len__(self) -> int:
        return len(self._columns)


def batches_to_call(graph: Graph) -> Iterator[VertexBatch]:
    """Yield the batches that have vertices, or else an empty one to learn a function's columns."""
    has_vertices = any(batch.size for batch in graph.batches())
    return (x for x in graph.batches() if x.size or not (has_vertices or x.index))


def store_columns(
    graph: Graph, returned: Iterable[tuple[VertexBatch, dict[str, Values]]]
) -> dict[str, StoredColumn]:
    """Store what a function has returned for each of `batches_to_call`, in the widest types."""
    types = {}
    pieces = {}
    for batch, columns in returned:
        if "id" in map(str.lower, columns):
            raise ValueError("a column cannot be named id")
        types[batch.index] = {name: column.type for name, column in columns.items()}
        # The copy protects the column from a function that keeps its array and writes to it.
        pieces[batch.index] = {name: graph.store.put(x.array.copy()) for name, x in columns.items()}

    stored = {}
    for name, wanted in agree_on_types(list(types.values()), "the column {!r}").items():
        column = []
        for i in (batch.index for batch in graph.batches()):
            if i not in pieces:
                column.append(graph.store.put(np.zeros(wanted.shape(0), wanted.dtype)))
            elif types[i][name] == wanted:
                column.append(pieces[i][name])
            else:
                array = _convert(pieces[i][name].load(), types[i][name], wanted)
                column.append(graph.store.put(array))
        stored[name] = StoredColumn(wanted, VertexValues(column))
    return stored


def convert_column(graph: Graph, column: StoredColumn | None, wanted: ColumnType) -> StoredColumn:
    """Return a column in a wider type. A worker without vertices may have had any type, or none."""
    if column is None:
        return StoredColumn(wanted, graph.map(lambda: np.zeros(wanted.shape(0), wanted.dtype)))
    return StoredColumn(wanted, graph.map(_convert, column.values, column.type, wanted))


def agree_on_types(all_types: list[Types], description: str) -> Types:
    """Return each column's widest type over several calls, which must give the same columns.

    `description` names a column in an error, as in "the column {!r}".
    """
    first, *others = all_types
    for types in others:
        check_same_names(first, types)
    return {
        name: widest_type(description.format(name), (types[name] for types in all_types))
        for name in first
    }


def _convert(array: Array, given: ColumnType, wanted: ColumnType) -> Array:
    if not len(array):
        return np.zeros(wanted.shape(0), wanted.dtype)
    return Values(given.kind, array).convert(wanted.kind).array
