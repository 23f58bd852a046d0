"""The Spark query that takes all workers of the shuffle runner to their next exchange."""

from typing import Any, NamedTuple

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from spark_bis.engine.storage import rows
from spark_bis.engine.storage.persistence import RowStore, StoredRows
from spark_bis.engine.storage.rows import Kind, Row
from spark_bis.engine.storage.worker_graphs import WorkerTask
from spark_bis.spark.internals.fallback import if_possible
from spark_bis.spark.internals.frames import restated


class Selection(NamedTuple):
    """Stored rows of some kinds, or of all."""

    stored: StoredRows
    kinds: tuple[Kind, ...] = ()

    def filter(self, frame: DataFrame) -> DataFrame:
        """Return the rows of these kinds in a frame."""
        return rows.select_kinds(frame, *self.kinds) if self.kinds else frame

    @property
    def frame(self) -> DataFrame:
        """The rows, in a partition for each worker."""
        return self.filter(self.stored.by_key)


def run_by_worker(
    store: RowStore, graphs: Selection | None, states: Selection, task: WorkerTask
) -> DataFrame:
    """Return the rows that a task writes for each worker's graph and state, which it streams."""
    return rows.map_to_rows(
        _combine(store, graphs, states) if graphs else states.frame,
        lambda batches: task(rows.task_partition(), rows.read_rows(batches)),
    )


def _combine(store: RowStore, graphs: Selection, states: Selection) -> DataFrame:
    if store.step_session is not None:
        with if_possible():
            return _zip_partitions(store.step_session, graphs, states)
    # From Spark 4.1 on, a union keeps a partitioning that its inputs share, so nothing moves.
    return graphs.frame.union(states.frame).repartition(graphs.stored.partitions, "key")


def _zip_partitions(session: Any, *sides: Selection) -> DataFrame:
    """Put the rows of partition i of both sides into partition i, without a shuffle.

    Before Spark 4.1, a union would shuffle all edges again in every exchange.

    Spark SQL has no operator for this, but a full outer join in which no rows match does it. Spark
    is told that both sides are partitioned and sorted by the join's key, so it merely streams them.
    Graphs and states have no large rows of the same kind, which the join would hold in memory.
    """
    left, right = (
        side.filter(
            restated(side.stored.rows, hashed_by="kind", is_sorted=True, session=session)
        ).selectExpr(*(f"{name} AS {prefix}{name}" for name in Row._fields))
        for side, prefix in zip(sides, ("left_", "right_"), strict=True)
    )
    never = F.expr("left_kind = right_kind AND left_sender + right_sender < 0")
    columns = (f"coalesce(left_{name}, right_{name}) AS {name}" for name in Row._fields)
    return left.join(right.hint("merge"), never, "full").selectExpr(*columns)
