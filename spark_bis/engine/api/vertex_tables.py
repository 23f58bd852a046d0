"""Tables with one row for each vertex number, spread over the workers in turn.

The row of vertex number n is row `n // W` at worker `n % W`, which is called its owner. Programs
whose edges change, or that need all edges of a vertex in one place, use these tables in place of
masters and mirrors.
"""

from typing import Any

import numpy as np

from spark_bis.engine.api.collectives import all_to_all, concat_inbox
from spark_bis.engine.api.needs import DEFAULT_RATES
from spark_bis.engine.api.worker import Worker
from spark_bis.engine.local.arrays import (
    Array,
    factorize,
    group_positions,
    run_starts,
    sort_with_order,
)
from spark_bis.engine.local.messages import Exchanges


def own_numbers(worker: Worker) -> Array:
    """Return the vertex numbers whose rows this worker owns."""
    return np.arange(worker.index, worker.vertices, worker.count, dtype=worker.routes.numbers.dtype)


def lookup(worker: Worker, table: Array, numbers: Array) -> Exchanges[Array]:
    """Return the rows of any vertex numbers, in two exchanges."""
    if worker.count == 1:
        return table.take(numbers, axis=0)
    distinct, positions = factorize(numbers)
    rows, owners = np.divmod(distinct.astype(numbers.dtype), worker.count)
    by_owner = dict(group_positions(owners))
    requests = yield {owner: rows[group] for owner, group in by_owner.items()}
    replies = yield {sender: table.take(asked, axis=0) for sender, asked in requests.items()}
    values = np.empty((len(distinct), *table.shape[1:]), table.dtype)
    for owner, group in by_owner.items():
        values[group] = replies[owner]
    return values.take(positions, axis=0)


def send_to_owners(worker: Worker, numbers: Array, *columns: Array) -> Exchanges[list[Any]]:
    """Send records to the owners of their vertex numbers.

    Returns the records that came here: first the table row of each, and then the columns.
    """
    if worker.count == 1:
        return [numbers, *columns]
    rows, owners = np.divmod(numbers, worker.count)
    return (yield from all_to_all(worker.count, owners, rows, *columns))


def send_to_first_worker(worker: Worker, *columns: Array) -> Exchanges[list[Any]]:
    """Send all rows of some columns to worker 0. The other workers get empty columns."""
    if worker.count == 1:
        return list(columns)
    inbox = yield {0: list(columns)}
    return concat_inbox(inbox, columns)


def combine_into(
    worker: Worker, table: Array, numbers: Array, values: Array, combine: np.ufunc
) -> Exchanges[Array]:
    """Combine values into the rows of their vertex numbers, in place.

    Returns the rows of this worker's table that received a value.
    """
    if worker.count > 1 and len(numbers):
        # Combine locally first, so that a hub receives one value from each worker.
        numbers, order = sort_with_order(numbers)
        firsts = run_starts(numbers)
        values = combine.reduceat(values[order], firsts, dtype=values.dtype)
        numbers = numbers[firsts]
    rows, values = yield from send_to_owners(worker, numbers, values)
    combine.at(table, rows, values)
    return np.asarray(rows)


def fits_one_worker(worker: Worker, edges: int) -> bool:
    """Tell whether one worker has the memory to solve a graph with this many edges."""
    vertices = min(2 * edges, worker.vertices)
    need = edges * DEFAULT_RATES.edge + vertices * DEFAULT_RATES.vertex
    return worker.count == 1 or need <= worker.memory
