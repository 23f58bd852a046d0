"""Check the user's rows about vertices, once they have reached those vertices."""

import numpy as np

from spark_bis.engine.api import (
    Array,
    DeliveredRows,
    Graph,
    Ids,
    drain,
    factorize,
    format_id,
    group_by_first_column,
)
from spark_bis.errors import BisError


def check_one_row_each(graph: Graph, delivered: DeliveredRows, name: str, fix: str | None) -> None:
    """Raise BisError if an id has several rows, or if a vertex has none and `fix` is given.

    `name` says in the plural what the rows hold, and `fix` says what to do about a missing row.
    """
    for group in group_by_first_column(graph.store, list(delivered.unknown)):
        for unknown_ids, *_ in drain(group, 4 * graph.store.batch_bytes):
            distinct, indices = factorize(unknown_ids)
            refuse_repeated_rows(distinct, np.bincount(indices), name)
    for ids, counts in graph.scan(graph.ids, delivered.counts):
        refuse_repeated_rows(ids, counts, name)
        if fix and not counts.all():
            raise BisError(
                f"the vertex {format_id(ids, int(counts.argmin()))} has no {name}; {fix}"
            )


def refuse_repeated_rows(ids: Ids, counts: Array, name: str) -> None:
    """Raise BisError if one of some ids has more than one row."""
    if counts.max(initial=0) > 1:
        repeated = format_id(ids, int(counts.argmax()))
        raise BisError(f"the {name} list the vertex {repeated} more than once; keep one row")
