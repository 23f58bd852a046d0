"""What a program sees: one worker's edges, and the ways to reach the other copies of a vertex.

A vertex has three names. Its *id* is the user's. Its *number* is the rank of that id among all
ids of the graph. Its *position* is its index among the copies on one worker. A program keeps
values in arrays indexed by position, and the row at a vertex's master is the vertex's value.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple, TypeVar

import numpy as np

from spark_bis.engine.api import collectives
from spark_bis.engine.local.arrays import (
    Array,
    Ids,
    concat,
    factorize,
    find_positions,
    narrow_integers,
    repeat_ids,
    take_rows,
)
from spark_bis.engine.local.graph import LocalGraph, Role
from spark_bis.engine.local.messages import Exchanges
from spark_bis.engine.local.routes import (
    Routes,
    fill_outbox,
    range_cuts,
    read_inbox,
    rows_as_items,
    single_worker_routes,
)

_T = TypeVar("_T")
_DENSE = 4
"""A worker with copies of at least a quarter of the vertices finds them in a table of all."""


class Delivery(NamedTuple):
    """The user's rows about vertices, once they have reached the masters of those vertices."""

    positions: Array
    """The position of each row's vertex. A vertex with several rows is listed several times."""
    columns: list[Array]
    unknown_ids: Ids
    """The ids of rows that name no vertex of the graph. Equal ids reach the same worker."""
    unknown_columns: list[Array]


@dataclass
class Worker:
    """Worker number `index` of `count`."""

    index: int
    count: int
    graph: LocalGraph
    routes: Routes
    memory: int = 1 << 30
    """The bytes that this worker's task may use."""
    vertex_rows: Sequence[Any] = ()
    """A share of the user's rows about vertices: sorted ids, and then columns of numbers.

    Only the first phase has them. `deliver` takes them to their masters.
    """
    report_progress: Callable[[str], object] = lambda _: None
    """Shows a line of progress. The user sees the lines of worker 0."""
    _cache: dict[Hashable, Any] = field(default_factory=dict)

    @classmethod
    def alone(cls, graph: LocalGraph, memory: int) -> "Worker":
        """Return the only worker of a graph."""
        return cls(0, 1, graph, single_worker_routes(graph), memory)

    @property
    def size(self) -> int:
        """The number of vertex copies on this worker."""
        return self.graph.size

    @property
    def vertices(self) -> int:
        """The number of vertices in the whole graph."""
        return int(self.routes.directory.first_numbers[-1])

    @property
    def masters(self) -> Array:
        """The positions of the masters on this worker."""
        return self.cached("masters", lambda: np.flatnonzero(self.routes.is_master))

    def cached(self, key: Hashable, compute: Callable[[], _T]) -> _T:
        """Return a value that follows from the edges, and keep it until the task ends.

        The shuffle runner has a task for each exchange, and so computes the value again in each.
        """
        if key not in self._cache:
            self._cache[key] = compute()
        value: _T = self._cache[key]
        return value

    def all_reduce(self, *values: Any) -> Exchanges[list[Any]]:
        """Return the sum of each number or array over the workers."""
        return collectives.all_reduce(self.count, *values)

    def gather(
        self,
        values: Array,
        role: Role,
        combine: Callable[[Array, Array], Array] = np.add,
        changed: Array | None = None,
    ) -> Exchanges[None]:
        """Combine the rows of the mirrors that have a role into their masters' rows, in place.

        `changed` marks the rows that need to be sent. Unmarked rows may be sent too, so that must
        be harmless, as it is for a minimum. Masters whose rows change are marked in it as well.
        """
        inbox = yield fill_outbox(self.routes.to_masters, role, partial(take_rows, values), changed)
        for positions, rows in read_inbox(self.routes.to_mirrors, role, inbox):
            combined = combine(values.take(positions, axis=0), rows)
            _write_rows(values, positions, combined, changed)

    def scatter(self, values: Array, role: Role, changed: Array | None = None) -> Exchanges[None]:
        """Copy the masters' rows to their mirrors that have a role, in place. See `gather`."""
        inbox = yield fill_outbox(self.routes.to_mirrors, role, partial(take_rows, values), changed)
        for positions, rows in read_inbox(self.routes.to_masters, role, inbox):
            _write_rows(values, positions, rows, changed)

    def publish(self, values: Array, changed: Array) -> Exchanges[None]:
        """Copy the marked masters' rows to all their mirrors, in place, and clear the marks."""
        inbox = yield fill_outbox(
            self.routes.to_mirrors, "all", partial(take_rows, values), changed
        )
        changed[:] = False
        for positions, rows in read_inbox(self.routes.to_masters, "all", inbox):
            rows_as_items(values)[positions] = rows_as_items(rows)

    def to_masters(self, positions: Array, *columns: Array) -> Exchanges[list[Array]]:
        """Send records about any copies to their masters.

        Returns the records that came here: first the position of each, and then the columns.
        """
        if self.count == 1:
            return [positions, *columns]
        receivers = self.cached("master_workers", self._find_master_workers)[positions]
        numbers, *received = yield from collectives.all_to_all(
            self.count, receivers, self.routes.numbers[positions], *columns
        )
        return [self.positions_of(numbers), *received]

    def positions_of(self, numbers: Array) -> Array:
        """Return the positions of vertices, all of which must have a copy on this worker."""
        if self.count == 1:
            return numbers
        if self.vertices > _DENSE * self.size:
            return np.searchsorted(self.routes.numbers, numbers).astype(np.int32)
        return np.asarray(self.cached("positions", self._build_position_table).take(numbers))

    def ids_of(self, numbers: Array) -> Exchanges[Ids]:
        """Return the ids of any vertices. If numbers repeat often, use `labels_of` instead."""
        ids, positions = yield from self._fetch_ids(numbers)
        return ids.take(positions)

    def labels_of(self, numbers: Array, as_ids: bool = True) -> Exchanges[Any]:
        """Return a result column that names a vertex in each row, by its id or by its number.

        A long id that names a large group is not copied for each row; see `repeat_ids`.
        """
        if not as_ids:
            return numbers
        return repeat_ids(*(yield from self._fetch_ids(numbers)))

    def deliver(self, rows: Sequence[Any]) -> Exchanges[Delivery]:
        """Take rows like `vertex_rows` to the masters of their vertices, in two exchanges."""
        directory = self.routes.directory
        if self.count > 1:
            ranges = pairwise(range_cuts(rows[0], directory.bounds, self.count))
            inbox = yield {
                receiver: [column[start:end] for column in rows]
                for receiver, (start, end) in enumerate(ranges)
                if start < end
            }
            rows = collectives.concat_inbox(inbox, rows)
        entries = find_positions(directory.ids, rows[0])
        known = np.flatnonzero(entries >= 0)
        unknown = np.flatnonzero(entries < 0)
        unknown_ids, *unknown_columns = (take_rows(column, unknown) for column in rows)
        columns = [take_rows(column, known) if len(unknown) else column for column in rows[1:]]
        del rows
        numbers = entries[known].astype(np.int64) + self._first_number
        numbers, *columns = yield from collectives.all_to_all(
            self.count, directory.masters[entries[known]], numbers, *columns
        )
        positions = np.searchsorted(self.routes.numbers, numbers)
        return Delivery(positions, columns, unknown_ids, unknown_columns)

    @property
    def _first_number(self) -> int:
        """The number of the first vertex in this worker's range of the directory."""
        return int(self.routes.directory.first_numbers[self.index])

    def _fetch_ids(self, numbers: Array) -> Exchanges[tuple[Ids, Array]]:
        """Return some distinct ids, and where the id of each number is among them."""
        directory = self.routes.directory
        if self.count == 1:
            return directory.ids, numbers
        distinct, positions = factorize(numbers)
        ranges = pairwise(np.searchsorted(distinct, directory.first_numbers).tolist())
        requests = yield {
            receiver: narrow_integers(distinct[start:end])
            for receiver, (start, end) in enumerate(ranges)
            if start < end
        }
        replies = yield {
            sender: directory.ids.take(asked.astype(np.int64) - self._first_number)
            for sender, asked in requests.items()
        }
        return concat([directory.ids[:0], *replies.values()]), positions

    def _find_master_workers(self) -> Array:
        workers = np.full(self.size, self.index, np.min_scalar_type(self.count))
        for worker, positions in self.routes.to_masters.of("all"):
            workers[positions] = worker
        return workers

    def _build_position_table(self) -> Array:
        positions = np.empty(self.vertices, np.int32)
        positions[self.routes.numbers] = np.arange(self.size, dtype=np.int32)
        return positions


def _write_rows(values: Array, positions: Array, rows: Array, changed: Array | None) -> None:
    if rows.dtype != values.dtype and not np.can_cast(rows.dtype, values.dtype):
        raise TypeError(f"another worker sent {rows.dtype} values for an array of {values.dtype}")
    if changed is not None:
        differs = values.take(positions, axis=0) != rows
        changed[positions[differs if differs.ndim == 1 else differs.any(axis=1)]] = True
    values[positions] = rows
