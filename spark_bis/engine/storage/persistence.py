"""Keep the steps of a long computation on Spark, so that its query plan does not grow.

All rows here have a `key` column. On classic Spark, shuffled and cached rows keep their lineage,
from which Spark recomputes what a lost executor held. Spark Connect offers only local checkpoints,
which cannot be recomputed.
"""

import re
import uuid
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import cached_property
from typing import Any, TypeVar, cast

from pyspark import StorageLevel
from pyspark.sql import DataFrame, SparkSession

from spark_bis.engine.failures import ResultLost
from spark_bis.engine.progress import Progress
from spark_bis.errors import BisError
from spark_bis.spark.causes import causes_of
from spark_bis.spark.file_systems import storage_for
from spark_bis.spark.internals.fallback import if_possible
from spark_bis.spark.internals.frames import private_session, restated
from spark_bis.spark.internals.rdds import (
    RowRdd,
    behind_shuffle,
    drop_shuffles,
    yarn_staging_folder,
)
from spark_bis.spark.session import is_connect, is_local, our_message_in, spark_version
from spark_bis.spark.settings import get_switch

_T = TypeVar("_T")
MOST_ATTEMPTS = 4
_READS_CHECKPOINT = re.compile(
    r"org\.apache\.spark\.rdd\.ReliableCheckpointRDD\$?\.(compute|read|getP)\w*"
)
_STEP_SETTINGS = {
    "spark.sql.adaptive.enabled": "false",
    "spark.sql.codegen.wholeStage": "false",
    "spark.sql.constraintPropagation.enabled": "false",
    "spark.sql.execution.arrow.maxRecordsPerBatch": "4",
}
"""The engine's own steps need no optimising, and their rows are megabytes long."""


class StoredRows:
    """Rows that are computed once, and are hash-partitioned by their key."""

    def __init__(self, store: "RowStore", rows: DataFrame, partitions: int) -> None:
        self.rows = rows
        self.partitions = partitions
        self.cleanup = ExitStack()
        self.own_shuffles: list[int] = []
        self.input_shuffles: list[int] = []
        self.on_hand_over: Callable[[], object] = lambda: None
        self._store = store

    @cached_property
    def by_key(self) -> DataFrame:
        """The same as `partitioned`, for the engine's rows, which have one key in a partition."""
        return self.partitioned(is_sorted=True, session=self._store.step_session)

    def partitioned(self, is_sorted: bool = False, session: Any = None) -> DataFrame:
        """Tell Spark that the rows are already hash-partitioned, so that it adds no shuffle."""
        if not is_connect(self.rows.sparkSession):
            with if_possible():
                return restated(self.rows, hashed_by="key", is_sorted=is_sorted, session=session)
        return self.rows.repartition(self.partitions, "key")

    def drop_inputs(self) -> None:
        """Delete the shuffle files that these rows were computed from."""
        shuffles, self.input_shuffles = self.input_shuffles, []
        if shuffles:
            drop_shuffles(self.rows.sparkSession, shuffles)

    def hand_over(self) -> None:
        """Leave the rows to Spark, which frees them once nothing refers to them any more."""
        self.cleanup.pop_all()
        self.own_shuffles = []
        self.on_hand_over()

    def free(self) -> None:
        """Free the cache and delete the files."""
        with suppress(Exception):  # A session that has stopped holds nothing any more.
            self.cleanup.close()
            self.input_shuffles += self.own_shuffles
            self.drop_inputs()


class RowStore:
    """The stored rows of one computation. Leaving its `with` block frees them."""

    def __init__(self, spark: SparkSession) -> None:
        self._spark = spark
        self._stored: list[StoredRows] = []

    def __enter__(self) -> "RowStore":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Free all rows."""
        self.free(*self._stored)

    def free(self, *stored: StoredRows | None) -> None:
        """Free rows that are no longer needed. Rows of another store are left alone."""
        for rows in stored:
            if rows is not None and rows in self._stored:
                self._stored.remove(rows)
                rows.free()

    @cached_property
    def step_session(self) -> Any:
        """A copy of the JVM's session for planning the engine's own steps, or None."""
        if not is_connect(self._spark):
            with if_possible():
                return private_session(self._spark, _STEP_SETTINGS)
        return None

    @cached_property
    def checkpoint_folder(self) -> str | None:
        """A folder that outlives executors: the checkpoint directory, or YARN's staging folder."""
        if is_connect(self._spark):
            return None
        if folder := self._spark.sparkContext.getCheckpointDir():
            return folder  # Spark has added a random name to it.
        if get_switch(self._spark, "spark.io.encryption.enabled"):
            return (
                None  # Spark encrypts its blocks and shuffles, but not the files of a checkpoint.
            )
        staging = yarn_staging_folder(self._spark)
        # Files are named by RDD ids, which start again in each attempt of an application. The
        # staging folder outlives an attempt, and Spark's writer keeps a file that exists.
        return staging and f"{staging}/spark-bis-{uuid.uuid4().hex}"

    def shuffle(self, frame: DataFrame, partitions: int, *, once: bool = True) -> StoredRows:
        """Shuffle rows by their key. Unless `once`, Spark Connect recomputes them on each use."""
        shuffled = frame.repartition(partitions, "key")
        if not is_connect(self._spark):
            with if_possible():
                rows, shuffle_ids = behind_shuffle(shuffled)
                stored = self._add(rows, partitions)
                stored.own_shuffles = shuffle_ids[:1]
                stored.input_shuffles = shuffle_ids[1:]
                return stored
        if once:
            return self._add(_local_checkpoint(shuffled), partitions)
        stored = self._add(shuffled, partitions)
        stored.by_key = shuffled
        return stored

    def cache(self, frame: DataFrame, partitions: int) -> StoredRows:
        """Cache rows that are already partitioned by their key, when they are first computed."""
        if is_connect(self._spark):
            return self._cache_on_connect(frame, partitions)
        rdd = RowRdd(frame)
        rdd.persist_on_disk(1)
        return self._add_rdd(rdd, partitions)

    def checkpoint(self, frame: DataFrame, partitions: int) -> StoredRows:
        """Store rows that are already partitioned by their key now, and cut off their lineage."""
        if is_connect(self._spark):
            return self._cache_on_connect(_local_checkpoint(frame), partitions)
        rdd = RowRdd(frame)
        if not self.checkpoint_folder:
            rdd.persist_on_disk(1 if is_local(self._spark) else 2)
            rdd.cut_lineage()
            stored = self._add_rdd(rdd, partitions)
            rdd.compute()
            return stored
        path = self._move_to_files(rdd, self.checkpoint_folder)
        rdd.persist_on_disk(1)
        stored = self._add_rdd(rdd, partitions)
        stored.cleanup.callback(storage_for(self._spark, path).delete, path)
        stored.on_hand_over = rdd.delete_files_when_unused
        return stored

    def persist_durably(self, result: StoredRows) -> StoredRows:
        """Return a result that Spark cannot recompute, stored such that it outlives an executor."""
        if is_connect(self._spark) or is_local(self._spark):
            return result
        rdd = RowRdd(result.by_key)
        if self.checkpoint_folder:
            self._move_to_files(rdd, self.checkpoint_folder)
            stored = self._add(rdd.as_frame(), result.partitions)
            stored.on_hand_over = rdd.delete_files_when_unused
            return stored
        # The lineage stays, so that losing both copies ends in `ResultLost` and its advice.
        rdd.persist_on_disk(2)
        stored = self._add_rdd(rdd, result.partitions)
        rdd.compute()
        return stored

    def _move_to_files(self, rdd: RowRdd, folder: str) -> str:
        path = rdd.path_in(folder)
        try:
            rdd.move_to_files(path)
        except BaseException:
            with suppress(Exception):  # The first error is the one to report.
                storage_for(self._spark, path).delete(path)
            raise
        return path

    def _cache_on_connect(self, frame: DataFrame, partitions: int) -> StoredRows:
        try:
            cached = frame.repartition(partitions, "key").persist(StorageLevel.DISK_ONLY)
        except Exception:
            # Databricks serverless has no cache. The rows are then shuffled again on each use.
            return self._add(_local_checkpoint(frame), partitions)
        stored = self._add(cached, partitions)
        stored.cleanup.callback(cached.unpersist, True)
        stored.by_key = cached
        return stored

    def _add_rdd(self, rdd: RowRdd, partitions: int) -> StoredRows:
        stored = self._add(rdd.as_frame(), partitions)
        stored.cleanup.callback(rdd.unpersist)
        stored.input_shuffles = rdd.input_shuffles()
        return stored

    def _add(self, rows: DataFrame, partitions: int) -> StoredRows:
        self._stored.append(StoredRows(self, rows, partitions))
        return self._stored[-1]


def store_without_python(frame: DataFrame, partitions: int) -> DataFrame:
    """Store rows that Python computes, so that Spark reads them without Python from then on.

    Spark frees them once nothing refers to them any more.
    """
    if is_connect(frame.sparkSession):
        untyped: Any = frame
        return cast(DataFrame, untyped.localCheckpoint(storageLevel=StorageLevel.DISK_ONLY_2))
    with RowStore(frame.sparkSession) as store:
        stored = store.shuffle(frame, partitions)
        stored.hand_over()
        return stored.rows


def retry_on_lost_checkpoint(computation: Callable[[], _T], progress: Progress) -> _T:
    """Run an algorithm and use its result, and start again if the result is lost in between."""
    for _ in range(MOST_ATTEMPTS - 1):
        try:
            return computation()
        except Exception as error:
            if not is_lost_checkpoint(error):
                raise
            progress("the result was lost with an executor; starting again")
    return computation()


def is_lost_checkpoint(error: Exception) -> bool:
    """Tell whether a job failed because a checkpoint or a result is gone or damaged."""
    if str(ResultLost()) in (str(error), our_message_in(error)):
        return True
    return any(
        cause.condition == "CHECKPOINT_RDD_BLOCK_ID_NOT_FOUND"
        or cause.is_sparks(r"Checkpoint block rdd_\d+_\d+ not found")
        # Only reading counts. An error in writing a checkpoint would happen again.
        or any(map(_READS_CHECKPOINT.fullmatch, cause.methods))
        for cause in causes_of(error)
    )


def _local_checkpoint(frame: DataFrame) -> DataFrame:
    if is_connect(frame.sparkSession) and spark_version(frame.sparkSession) < (4,):
        raise BisError(
            "the algorithms need DataFrame.localCheckpoint, which Spark Connect has only from "
            "Spark 4 on; upgrade, or use classic Spark"
        )
    untyped: Any = frame
    if is_connect(frame.sparkSession):  # On the heap, large rows would crowd out the tasks.
        return cast(DataFrame, untyped.localCheckpoint(storageLevel=StorageLevel.DISK_ONLY))
    return frame.localCheckpoint()
