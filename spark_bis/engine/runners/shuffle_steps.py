"""The Spark query that takes all workers of the shuffle runner to their next exchange."""

from functools import cached_property

from pyspark.sql import DataFrame

from spark_bis.engine.storage import rows
from spark_bis.engine.storage.persistence import RepeatedShuffle, RowStore, StoredRows
from spark_bis.engine.storage.rows import Kind
from spark_bis.engine.storage.task_reports import TaskReport, collect_reports, is_reported
from spark_bis.engine.storage.worker_graphs import WorkerTask

GRAPH_KINDS_WITHOUT_EDGES = Kind.GRAPH, Kind.ROUTES, Kind.CONSTANTS
LEAST_EDGES_TO_LEAVE_OUT = 250_000
"""Fewer edges on a worker reach Python so quickly that leaving them out gains nothing."""


def run_by_worker(graph_rows: DataFrame, state_rows: DataFrame, task: WorkerTask) -> DataFrame:
    """Return the rows that a task writes for each worker's graph and state."""
    return rows.cogroup_by_worker(
        graph_rows, state_rows, lambda input_rows: task(rows.task_partition(), input_rows)
    )


class RepeatedStep:
    """Runs one task again and again on the same graphs.

    Passing the edges to Python is most of a step's work, and many steps only combine values. So
    when the program returns to an exchange, we try the following step without the edges. If that
    fails, we repeat it with them, and always pass them at this exchange from then on.
    """

    def __init__(
        self, store: RowStore, graph_rows: DataFrame, task: WorkerTask, workers: int
    ) -> None:
        self._store = store
        self._graph_rows = graph_rows
        self._task = task
        self._workers = workers
        self._with_edges = self._repeat_on(graph_rows)
        self._cache_without_edges: StoredRows | None = None
        self._may_go_without_edges: dict[str, bool] = {}

    def advance(
        self, state: StoredRows, reports: list[TaskReport]
    ) -> tuple[StoredRows, list[TaskReport]]:
        """Run the step after the one that gave this state and these reports."""
        exchange = reports[0].exchange
        if self._may_go_without_edges.get(exchange):
            output = self._without_edges.run_on(state)
            try:
                return output, collect_reports(output.by_key, self._workers)
            except Exception as error:
                if not is_reported(error):
                    raise
                self._store.free(output)
                self._may_go_without_edges[exchange] = False
        has_many_edges = max(report.edges for report in reports) >= LEAST_EDGES_TO_LEAVE_OUT
        self._may_go_without_edges.setdefault(exchange, has_many_edges)
        output = self._with_edges.run_on(state)
        return output, collect_reports(output.by_key, self._workers)

    def close(self) -> None:
        """Free what the steps have cached."""
        self._store.free(self._cache_without_edges)

    @cached_property
    def _without_edges(self) -> RepeatedShuffle:
        graph_rows = rows.select_kinds(self._graph_rows, *GRAPH_KINDS_WITHOUT_EDGES)
        self._cache_without_edges = self._store.cache(graph_rows, self._workers)
        return self._repeat_on(self._cache_without_edges.by_key)

    def _repeat_on(self, graph_rows: DataFrame) -> RepeatedShuffle:
        task = self._task
        return RepeatedShuffle(
            self._store, lambda state: run_by_worker(graph_rows, state, task), self._workers
        )
