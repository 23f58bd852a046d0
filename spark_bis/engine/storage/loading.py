"""Inside a task: turn the rows that have arrived into the worker's graph, within its memory."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from spark_bis.engine.api.needs import DEFAULT_RATES, MemoryRates
from spark_bis.engine.failures import GraphTooLarge, InputChanged, LessMemoryThanPlanned
from spark_bis.engine.local.arrays import (
    Array,
    Ids,
    concat,
    empty_ids,
    factorize,
    take_rows,
)
from spark_bis.engine.local.graph import (
    EdgeBatch,
    LocalGraph,
    build_local_graph,
    checksum_rows,
    fingerprint_arrays,
)
from spark_bis.engine.local.hash_table import estimate_distinct
from spark_bis.engine.local.memory_limits import cgroup_limit
from spark_bis.engine.local.routes import Routes
from spark_bis.engine.local.serialization import deserialize
from spark_bis.engine.planning.inputs import GraphSize
from spark_bis.engine.planning.memory import LEAST_TASK_MEMORY, memory_need
from spark_bis.engine.storage.graph_rows import take_graph
from spark_bis.engine.storage.rows import Kind, Row, RowsByKind

_IDS_TO_COUNT_EXACTLY = 1 << 20
"""A worker with more ids than this estimates its vertices before it spends memory on them."""


class WorkerInput(NamedTuple):
    """All that a task has read."""

    graph: LocalGraph
    routes: Routes | None
    vertex_rows: list[Any]
    other_rows: RowsByKind

    @property
    def fingerprint(self) -> int:
        """A hash of the graph and the user's rows about vertices."""
        if not self.vertex_rows:
            return self.graph.fingerprint
        ids, indices = factorize(self.vertex_rows[0])
        checksums = [self.graph.fingerprint, checksum_rows(indices, self.vertex_rows[1:])]
        return fingerprint_arrays(ids, np.array(checksums, np.uint64))


class CgroupCheck(NamedTuple):
    """What a task needs to know in order to compare its cgroup's limit with the plan."""

    reserved: int
    """The bytes that the executor's heap and its Python workers' libraries take."""
    slots: int
    needed: int
    """The most memory that the run could use in one task."""

    def run(self) -> None:
        """Raise if the cgroup leaves a task less than it may need."""
        if limit := cgroup_limit():
            available = max((limit - self.reserved) // self.slots, LEAST_TASK_MEMORY)
            if available < self.needed:
                raise LessMemoryThanPlanned(available)


@dataclass(frozen=True)
class Loader:
    """Loads any worker of one graph. It travels to the tasks."""

    integer_ids: bool
    value_types: tuple[str, ...]
    memory: int
    rates: MemoryRates = DEFAULT_RATES
    checks_edges: bool = True
    checks_vertices: bool = True
    """False if no more workers can be had. The rates are upper bounds, so it is worth a try."""
    cgroup_check: CgroupCheck | None = None
    fingerprints: tuple[int, ...] | None = None
    """Of each worker's graph as it was first built. A rebuilt graph must match."""

    def load(
        self, index: int, rows: Iterable[Row], empty_vertex_columns: Sequence[Array] = ()
    ) -> WorkerInput:
        """Read all rows. `empty_vertex_columns` give the types of the user's vertex rows."""
        if self.cgroup_check:
            self.cgroup_check.run()
        other_rows = RowsByKind()
        batches = []
        need = 0
        for row in rows:
            if row.kind != Kind.EDGES:
                other_rows.add(row)
                continue
            batch = row.data if isinstance(row.data, EdgeBatch) else deserialize(row.data)
            need += self._need_of(batch)
            # Past the limit the edges are only counted, so that the launcher learns the full need.
            if need <= self.memory or not self.checks_edges:
                batches.append(batch)
        if need > self.memory and self.checks_edges:
            raise GraphTooLarge(need)
        graph = take_graph(other_rows)
        if graph is None:
            extra_ids = [deserialize(data)[0] for data in other_rows.take_each(Kind.EXTRA_IDS)]
            graph = self._build(batches, [empty_ids(self.integer_ids), *extra_ids], need)
        if self.fingerprints and graph.fingerprint != self.fingerprints[index]:
            raise InputChanged
        vertex_rows = self._sorted_vertex_rows(other_rows, empty_vertex_columns)
        return WorkerInput(graph, other_rows.take_one(Kind.ROUTES), vertex_rows, other_rows)

    def _need_of(self, batch: EdgeBatch) -> int:
        id_bytes = 0 if self.integer_ids else batch.sources.nbytes + batch.targets.nbytes
        size = GraphSize(len(batch.sources), 0, id_bytes, len(self.value_types))
        return memory_need(size, self.rates)

    def _build(self, batches: list[EdgeBatch], extra_ids: list[Ids], edge_need: int) -> LocalGraph:
        most_vertices = 2**31 - 1
        if self.checks_vertices:
            most_vertices = (self.memory - edge_need) // self.rates.vertex
        if self.integer_ids:
            vertices = _estimate_vertices(batches, extra_ids, most_vertices)
            if vertices > most_vertices:
                raise GraphTooLarge(edge_need + self.rates.vertex * vertices)
        graph = build_local_graph(batches, extra_ids, self.value_types)
        if graph.size > most_vertices:
            raise GraphTooLarge(edge_need + self.rates.vertex * graph.size)
        return graph

    def _sorted_vertex_rows(self, rows: RowsByKind, empty_columns: Sequence[Array]) -> list[Any]:
        if not empty_columns:
            return []
        pieces = [[empty_ids(self.integer_ids), *empty_columns]]
        pieces += map(deserialize, rows.take_each(Kind.VERTEX_ROWS))
        columns = [concat(column) for column in zip(*pieces, strict=True)]
        del pieces
        order = np.argsort(factorize(columns[0])[1], kind="stable")
        return [take_rows(column, order) for column in columns]


def _estimate_vertices(batches: list[EdgeBatch], extra_ids: list[Array], limit: int) -> int:
    """Estimate the distinct integer ids, or return 0 where they clearly stay within a limit."""
    arrays = [*extra_ids, *(end for batch in batches for end in (batch.sources, batch.targets))]
    arrays = [array for array in arrays if len(array)]
    if sum(map(len, arrays)) <= max(limit, _IDS_TO_COUNT_EXACTLY):
        return 0
    if (
        max(int(array.max()) for array in arrays) - min(int(array.min()) for array in arrays)
        < limit
    ):
        return 0
    return estimate_distinct(arrays)
