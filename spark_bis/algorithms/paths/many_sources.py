"""Shortest paths from any number of sources, at a cost that follows what they reach."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from spark_bis.algorithms.paths.few_sources import distance_overflow_error, unknown_vertex_error
from spark_bis.algorithms.paths.rows import ROW_BYTES, STEP_BYTES, Cursor, PathRows, Query
from spark_bis.algorithms.paths.search_graph import (
    BuildSearchGraph,
    Scratch,
    SearchGraph,
    SearchGraphState,
    kernels,
)
from spark_bis.algorithms.paths.spread_search import SpreadSearch, SpreadSearchState
from spark_bis.engine.api import (
    ID,
    Array,
    EdgeMode,
    MemoryRates,
    Needs,
    Next,
    Phase,
    Program,
    State,
    Worker,
    all_gather,
    concat,
    format_id,
    lists_from_sizes,
    run_together,
    vertex_tables,
)

MANY_SOURCES_NEEDS = Needs(
    MemoryRates(160, 200),
    MemoryRates(48, 160),
    uses_numba=True,
    gains_from_partitioning=False,
    gains_from_cores=False,
)
IS_SOURCE, IS_TARGET = 1, 2
"""The bits in the second column of the rows that name the sources and the targets."""
_VERTEX_BYTES = 80


class ManySourcesState(State):
    """The state of `ManySources`."""

    roles: Array
    """A vertex table with the bits `IS_SOURCE` and `IS_TARGET`."""
    targets: int
    sources: Array
    """The numbers of this worker's sources that earlier runs have not finished."""
    totals: list[int]
    """Over all workers: this run's rows, the sources that it finished, and those that remain."""
    rows: PathRows
    next_row: Cursor | None
    result: list[Any]


class ManySources(Program[ManySourcesState]):
    """Return as many rows as fit in memory, and say in the summary where the next run goes on.

    The sources and the targets come as the vertex rows, and as `listed`, which has the same form:
    sorted ids, and the bit of each. `id_type` is the Spark SQL type of ids inside tasks.
    """

    def __init__(
        self, mode: EdgeMode, query: Query, listed: Sequence[Any], id_type: str = "long"
    ) -> None:
        self.mode = mode
        self.query = query
        self.listed = listed
        self.id_type = id_type
        self.build_graph = BuildSearchGraph(mode)
        self.spread_search = SpreadSearch(query)

    @property
    def needs(self) -> Needs:
        return MANY_SOURCES_NEEDS

    def columns(self, summary: Mapping[str, Any]) -> dict[str, str]:
        columns = {"id": ID, "source": ID, "distance": "double" if self.mode.weighted else "long"}
        if self.query.with_paths:
            columns["path"] = f"array<{self.id_type}>"
        return columns

    def start(self, worker: Worker, state: ManySourcesState) -> Phase:
        """Tell the owners of the sources and of the targets about them."""
        listed = self.listed if worker.index == 0 else [column[:0] for column in self.listed]
        inputs = [listed, worker.vertex_rows] if worker.vertex_rows else [listed]
        deliveries = yield from run_together(*map(worker.deliver, inputs))
        for delivery in deliveries:
            if len(delivery.unknown_ids):
                role = "source" if delivery.unknown_columns[0][0] == IS_SOURCE else "target"
                raise unknown_vertex_error(role, format_id(delivery.unknown_ids, 0))
        numbers = worker.routes.numbers[concat([delivery.positions for delivery in deliveries])]
        bits = concat([delivery.columns[0].astype(np.uint8) for delivery in deliveries])
        rows, bits = yield from vertex_tables.send_to_owners(worker, numbers, bits)
        state.roles = np.zeros(len(vertex_tables.own_numbers(worker)), np.uint8)
        for bit in (IS_SOURCE, IS_TARGET):
            state.roles[rows[bits == bit]] |= bit
        return self.count_roles

    def count_roles(self, worker: Worker, state: ManySourcesState) -> Phase:
        """Count the targets."""
        (state.targets,) = yield from worker.all_reduce(np.count_nonzero(state.roles & IS_TARGET))
        if self.query.has_targets and not state.targets:
            state.roles[:] = 0
        return self.call(self.build_graph, SearchGraphState(), self.choose_search)

    def choose_search(
        self, worker: Worker, state: ManySourcesState, built: SearchGraphState
    ) -> Phase:
        """Search from this worker's own sources alone, or together with the other workers."""
        numbers = vertex_tables.own_numbers(worker)
        sources = numbers[(state.roles & IS_SOURCE > 0) & (numbers >= self.query.first_row.source)]
        is_own_target = state.roles & IS_TARGET > 0
        state.sources = sources
        del state.roles
        if not built.graph.is_whole:
            search = SpreadSearchState(built.graph, sources, is_own_target)
            return self.call(self.spread_search, search, self.take_spread_rows)
        is_target = np.zeros(worker.vertices if state.targets else 0, bool)
        if state.targets:
            is_target[concat((yield from all_gather(worker.count, numbers[is_own_target])))] = True
        state.rows, state.next_row = self._search_alone(worker, built.graph, sources, is_target)
        return self.agree_on_end

    def agree_on_end(self, worker: Worker, state: ManySourcesState) -> Phase:
        """Drop the rows beyond the first place at which any worker has run out of memory."""
        cursors = yield from all_gather(worker.count, state.next_row)
        state.next_row = min(filter(None, cursors), default=None)
        if state.next_row:
            count = np.searchsorted(state.rows.sources, state.next_row.source, "right")
            state.rows = state.rows.head(int(count))
        return self.fetch_ids

    def take_spread_rows(
        self, worker: Worker, state: ManySourcesState, search: SpreadSearchState
    ) -> Next:
        """Take over the rows that the workers found together."""
        state.rows = search.rows
        state.next_row = search.next_row
        return self.fetch_ids

    def fetch_ids(self, worker: Worker, state: ManySourcesState) -> Phase:
        """Turn vertex numbers into ids."""
        vertices, sources, distances, path_lengths, steps = state.rows
        del state.rows
        remaining = (
            np.count_nonzero(state.sources >= state.next_row.source) if state.next_row else 0
        )
        totals, ids, source_ids, step_ids, overflowing = yield from run_together(
            worker.all_reduce(len(vertices), len(state.sources) - remaining, remaining),
            worker.labels_of(vertices),
            worker.labels_of(sources),
            worker.labels_of(steps),
            worker.ids_of(vertices[np.isinf(distances)][:1]),
        )
        state.totals = list(totals)
        if len(overflowing):
            raise distance_overflow_error(format_id(overflowing, 0))
        if not self.mode.weighted:
            distances = distances.astype(np.int32)
        state.result = [ids, source_ids, distances]
        if self.query.with_paths:
            state.result.append(lists_from_sizes(path_lengths, step_ids))
        return None

    def summary(self, worker: Worker, state: ManySourcesState) -> dict[str, Any]:
        next_row = state.next_row and list(state.next_row)
        names = "rows", "finished_sources", "remaining_sources"
        return {"next_row": next_row, **dict(zip(names, state.totals, strict=True))}

    def result(self, worker: Worker, state: ManySourcesState) -> Sequence[Any]:
        return state.result

    def _search_alone(
        self, worker: Worker, graph: SearchGraph, sources: Array, is_target: Array
    ) -> tuple[PathRows, Cursor | None]:
        """Search the whole graph from some sources, and say where the memory ran out, if it did."""
        query = self.query
        memory = graph.spare_memory(worker, _VERTEX_BYTES)
        # The operating system provides only the pages of these arrays that are written to.
        most_rows = min(memory // ROW_BYTES, len(sources) * worker.vertices) + 1
        most_steps = min(memory // STEP_BYTES, most_rows * worker.vertices) + worker.vertices
        row_counts = np.zeros(len(sources), np.int64)
        vertices = np.empty(most_rows, np.int32)
        distances = np.empty(most_rows)
        path_lengths = np.empty(most_rows if query.with_paths else 0, np.int32)
        steps = np.empty(most_steps if query.with_paths else 0, np.int32)
        is_resumed = len(sources) and sources[0] == query.first_row.source
        done, next_target = kernels.write_paths(
            graph[:3],
            sources,
            query.first_row.target if is_resumed else 0,
            query.max_distance,
            is_target,
            int(np.count_nonzero(is_target)),
            (ROW_BYTES, query.step_bytes, memory),
            Scratch.allocate(graph),
            (row_counts, vertices, distances, path_lengths, steps),
        )
        row_sources = np.repeat(sources, row_counts)
        rows = PathRows(vertices, row_sources, distances, path_lengths, steps).head(
            len(row_sources)
        )
        return rows, Cursor(int(sources[done]), next_target) if done < len(sources) else None
