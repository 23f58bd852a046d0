"""What every runner takes and returns. A runner is a module with a `RunFunction`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from pyspark.sql import DataFrame, SparkSession

from spark_bis.engine.api.program import Program
from spark_bis.engine.local.arrays import Array
from spark_bis.engine.planning.inputs import GraphSize
from spark_bis.engine.planning.run_plan import LaunchPlan
from spark_bis.engine.progress import Progress
from spark_bis.engine.storage.persistence import RowStore, StoredRows
from spark_bis.engine.storage.task_reports import TaskReport
from spark_bis.engine.storage.worker_graphs import WorkerGraphs


@dataclass(frozen=True)
class TaskCode:
    """The part of a run that travels to the tasks."""

    program: Program[Any]
    workers: int
    empty_vertex_columns: Sequence[Array] = ()
    """An empty array for each column of numbers in the user's rows about vertices."""
    result_partitions: int = 1
    """Into how many partitions each worker cuts its result."""


@dataclass
class Recovery:
    """What outlives a failed attempt."""

    store: RowStore
    """Holds all rows that the run stores. The launcher frees them."""
    checkpoint: StoredRows | None = None
    """Each worker's graph, routes and state between two phases. Any runner can resume from it."""
    sent_bytes: int = 0
    disk_bytes: int = 0
    """The most local disk that a task has used."""

    def count(self, reports: Sequence[TaskReport]) -> None:
        """Take note of what some finished tasks have sent and spilled."""
        self.sent_bytes += sum(report.sent_bytes for report in reports)
        self.disk_bytes = max(self.disk_bytes, *(report.disk_bytes for report in reports))


@dataclass(frozen=True)
class Attempt:
    """One attempt at running a program."""

    spark: SparkSession
    plan: LaunchPlan
    size: GraphSize
    code: TaskCode
    graphs: WorkerGraphs
    vertex_rows: DataFrame | None
    """The engine's rows that take the user's rows about vertices to the workers."""
    recovery: Recovery
    progress: Progress


class Finished(NamedTuple):
    """The rows that hold a run's result, and each worker's report."""

    rows: StoredRows
    reports: list[TaskReport]
    is_recomputable: bool
    """Whether Spark can recompute a lost partition of the rows by itself."""


RunFunction = Callable[[Attempt], Finished]
