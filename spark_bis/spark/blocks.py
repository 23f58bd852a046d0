"""Blocks of data, cached on the executors, with Python tasks run over them through Arrow."""

import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from spark_bis.errors import BisError
from spark_bis.spark.scratch import ScratchFrame
from spark_bis.spark.session import in_task, is_connect, shipped
from spark_bis.spark.shuffle import shuffle_to_parts

_T = TypeVar("_T")
_R = TypeVar("_R")
SCHEMA = "block long, data binary"
_BLOCKS_PER_TASK = 10


@dataclass(frozen=True)
class SparkBlocks:
    """One pickled value in each row. The pickles never leave the job that made them."""

    rows: DataFrame
    count: int

    def each(self, task: Callable[[Any, Any], _T], shared: Any) -> list[_T]:
        """Return a task's result on each block, in the order of the blocks."""
        return _collected(self._bundled(), task, shared)

    def some(self, numbers: list[int], task: Callable[[Any, Any], _T], shared: Any) -> list[_T]:
        """Return a task's result on the blocks at these places among all, in their order."""
        chosen = self.rows.where(F.col("block").isin([self._numbers[i] for i in numbers]))
        return _collected(chosen, task, shared)

    @cached_property
    def _numbers(self) -> list[int]:
        """The numbers of the blocks that there are: a range of keys may be empty."""
        return sorted(row.block for row in self.rows.select("block").collect())

    def gather(
        self, task: Callable[[Any, Any], _T], then: Callable[[list[_T], Any], _R], shared: Any
    ) -> _R:
        """Hand a task's results to one more task, and return what that one gives."""
        with shipped(self.rows.sparkSession, shared) as fetch:

            def finish(batches: Iterator[Any]) -> Iterator[Any]:
                results = sorted(unpacked(batches), key=lambda row: row[0])
                yield packed(0, then([result for _, result in results], fetch()))

            mapped = _map(self._bundled(), task, fetch)
            (row,) = mapped.repartition(1).mapInArrow(finish, SCHEMA).collect()
        result: _R = pickle.loads(row.data)
        return result

    @contextmanager
    def converted(
        self, task: Callable[[Any, Any], Any], shared: Any, together: int = 1
    ) -> Iterator["SparkBlocks"]:
        """Cache a task's results in place of these blocks, each run of `together` in a partition.

        `some` starts a Python task on every partition, so it should find a block in each.
        """
        # Shipped for as long as the cache lives, because a lost executor's blocks are made again.
        with shipped(self.rows.sparkSession, shared) as fetch:
            rows = _map(self.rows, task, fetch)
            if min(together, self.count) > 1:
                run = (F.col("block") / together).cast("int")
                rows = shuffle_to_parts(ScratchFrame(rows), run, -(-self.count // together))
            with cached_blocks(rows, self.count) as new:
                new.rows.count()
                self.rows.unpersist(blocking=True)
                yield new

    def _bundled(self) -> DataFrame:
        """Give each core a few blocks at once: starting a Python task costs as much as a block."""
        spark = self.rows.sparkSession
        cores = self.count if is_connect(spark) else spark.sparkContext.defaultParallelism
        return self.rows.coalesce(cores * -(-self.count // (cores * _BLOCKS_PER_TASK)))


@contextmanager
def cached_blocks(rows: DataFrame, count: int) -> Iterator[SparkBlocks]:
    """Cache rows of SCHEMA for a while."""
    try:
        rows.persist()
    except Exception as error:
        cause = str(error).splitlines()[0]
        raise BisError(f'fitting must cache, which failed ({cause}); use "balanced"') from None
    try:
        yield SparkBlocks(rows, count)
    finally:
        rows.unpersist(blocking=True)


def _collected(rows: DataFrame, task: Callable[[Any, Any], _T], shared: Any) -> list[_T]:
    with shipped(rows.sparkSession, shared) as fetch:
        found = _map(rows, task, fetch).collect()
    return [pickle.loads(row.data) for row in sorted(found, key=lambda row: row.block)]


def _map(rows: DataFrame, task: Callable[[Any, Any], Any], fetch: Callable[[], Any]) -> DataFrame:
    def run(batches: Iterator[Any]) -> Iterator[Any]:
        with in_task():
            for number, block in unpacked(batches):
                yield packed(number, task(block, fetch()))

    return rows.mapInArrow(run, SCHEMA)


def packed(number: int, value: Any) -> Any:
    """Return a value as a batch of one row of SCHEMA."""
    import pyarrow as pa

    columns = [pa.array([number], pa.int64()), pa.array([pickle.dumps(value)], pa.binary())]
    return pa.RecordBatch.from_arrays(columns, names=["block", "data"])


def unpacked(batches: Iterator[Any]) -> Iterator[tuple[int, Any]]:
    """Yield the number and the value of each row of SCHEMA."""
    for batch in batches:
        for number, data in zip(*batch.columns, strict=True):
            yield number.as_py(), pickle.loads(data.as_buffer())
