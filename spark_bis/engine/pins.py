"""Hold the steps of a long computation on the executors, so that its query plan does not grow.

On classic Spark a pinned frame keeps the lineage of its RDD, from which Spark recomputes what a
lost executor held. Connect offers only local checkpoints, which cannot be recomputed.
"""

from collections.abc import Callable
from contextlib import ExitStack, suppress
from typing import Any, TypeVar

from pyspark import StorageLevel
from pyspark.sql import DataFrame, SparkSession

from spark_bis.errors import BisError
from spark_bis.spark.file_systems import storage_for
from spark_bis.spark.internals import (
    drop_shuffles,
    frame_of,
    if_possible,
    private_session,
    restated,
    shuffles_behind,
    without_plan,
)
from spark_bis.spark.session import is_connect, spark_version

_T = TypeVar("_T")
_ATTEMPTS = 4
_LOST = ("CHECKPOINT_RDD_BLOCK_ID_NOT_FOUND", "Checkpoint block")


class Pin:
    """Rows that are computed once, and what must be undone to free them."""

    def __init__(self, rows: DataFrame) -> None:
        self.rows = rows
        self.undo = ExitStack()
        self.shuffles: list[int] = []
        self._by_key: DataFrame | None = None

    def by_key(self, key: str, tasks: int, session: Any = None) -> DataFrame:
        """Return the rows as hashed by a column. Those that are then used must lie so already."""
        if self._by_key is None and not is_connect(self.rows.sparkSession):
            with if_possible():
                if self.rows._jdf.queryExecution().analyzed().rdd().getNumPartitions() == tasks:
                    return restated(self.rows, hashed_by=key, session=session)
        return self.rows.repartition(tasks, key) if self._by_key is None else self._by_key

    def drop_inputs(self) -> None:
        """Delete the shuffles that fed these rows, once they have been computed."""
        shuffles, self.shuffles = self.shuffles, []
        if shuffles:
            with if_possible():
                drop_shuffles(self.rows.sparkSession, shuffles)

    def free(self) -> None:
        """Give back the cache and the files."""
        with suppress(Exception):  # A session that has stopped holds nothing any more.
            self.undo.close()
            self.drop_inputs()


class Pins:
    """The pins of one computation. Leaving the block frees them, however it ends."""

    def __init__(self) -> None:
        self._held: list[Pin] = []

    def __enter__(self) -> "Pins":
        return self

    def __exit__(self, *_: object) -> None:
        self.free_all_but()

    def free_all_but(self, *kept: Pin | None) -> None:
        """Free the pins that are no longer needed."""
        for pin in [pin for pin in self._held if pin not in kept]:
            self._held.remove(pin)
            pin.free()

    def pin(self, frame: DataFrame, *, cut: bool = False) -> Pin:
        """Cache a few large rows. With `cut`, compute them now and forget what they came from."""
        spark = frame.sparkSession
        if is_connect(spark):
            return self._hold(_checkpointed(frame))
        context: Any = spark.sparkContext
        first, rdd = _next_rdd(frame), frame._jdf.toDF().javaRDD()
        rows = spark._jsparkSession.createDataFrame(
            without_plan(spark, rdd.rdd()), frame._jdf.schema()
        )
        pin = self._hold(DataFrame(rows, spark))
        pin.undo.callback(rdd.unpersist, True)
        rdd.persist(context._getJavaStorageLevel(StorageLevel.MEMORY_AND_DISK_DESER))
        with if_possible():
            pin.shuffles = shuffles_behind(rdd.rdd(), first)
        if cut:
            if folder := context.getCheckpointDir():
                pin.undo.callback(storage_for(spark, folder).delete, f"{folder}/rdd-{rdd.id()}")
                rdd.checkpoint()
            else:
                rdd.rdd().localCheckpoint()
            rdd.count()
        return pin

    def keep(self, frame: DataFrame, key: str, tasks: int) -> Pin:
        """Cache rows that lie hashed by a column, such that they can always be recomputed."""
        if not is_connect(frame.sparkSession):
            return self.pin(frame)
        pin = self._hold(frame.repartition(tasks, key).persist())
        pin.undo.callback(pin.rows.unpersist, True)
        pin._by_key = pin.rows
        return pin

    def settle(
        self, frame: DataFrame, key: str, tasks: int, *, lasting: bool = False
    ) -> tuple[Pin, int]:
        """Compute many small rows now, and count them. They lie in shuffle files, not in the cache.

        `lasting` rows outlive these pins; Spark deletes them when no frame refers to them any more.
        """
        spark, shuffled = frame.sparkSession, frame.repartition(tasks, key)
        if not is_connect(spark):
            with if_possible():
                first, rdd = _next_rdd(frame), shuffled._jdf.queryExecution().toRdd()
                pin = self._hold(frame_of(spark, without_plan(spark, rdd), frame._jdf.schema()))
                pin.shuffles = shuffles_behind(rdd, first)
                count = rdd.count()
                if lasting:
                    del pin.shuffles[:1]
                pin.rows = restated(pin.rows, size=max(count, 1) * _row_bytes(frame))
                return pin, count
        pin = self._hold(_checkpointed(shuffled))
        return pin, pin.rows.count()

    def _hold(self, rows: DataFrame) -> Pin:
        self._held.append(Pin(rows))
        return self._held[-1]


def planner(spark: SparkSession) -> Any:
    """Return a session that is quick to plan steps on pins, or None. They need no optimising."""
    if not is_connect(spark):
        with if_possible():
            off = ("adaptive.enabled", "codegen.wholeStage", "constraintPropagation.enabled")
            return private_session(spark, {f"spark.sql.{name}": "false" for name in off})
    return None


def surviving(computation: Callable[[Pins], _T], progress: Callable[[str], object]) -> _T:
    """Run a computation, and start it again if an executor took a local checkpoint with it."""
    for _ in range(_ATTEMPTS):
        try:
            with Pins() as pins:
                return computation(pins)
        except Exception as error:
            if not any(sign in str(error) for sign in _LOST):
                raise
            progress("an executor was lost with its share of the rounds; starting again")
    raise BisError(
        f"executors were lost in each of {_ATTEMPTS} attempts; give them more memory, or set a "
        "checkpoint directory so that a run goes on from where it was"
    )


def _checkpointed(frame: DataFrame) -> DataFrame:
    if is_connect(frame.sparkSession) and spark_version(frame.sparkSession) < (4,):
        raise BisError("Connect has no checkpoints before Spark 4; upgrade, or use classic Spark")
    return frame.localCheckpoint()


def _next_rdd(frame: DataFrame) -> int:
    return int(frame.sparkSession.sparkContext._jsc.emptyRDD().id())


def _row_bytes(frame: DataFrame) -> int:
    """Estimate a row as Spark does, unless it holds arrays, whose length Spark takes to be 1."""
    has_arrays = any(field.dataType.typeName() == "array" for field in frame.schema)
    return 1 << 16 if has_arrays else 8 + int(frame._jdf.schema().defaultSize())
