"""Blocks of a graph, cached on the executors, with Python tasks run over them through Arrow."""

import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from spark_bis.clustering.building import ends_by_block, keyed_block
from spark_bis.errors import BisError
from spark_bis.graphs.endpoints import Endpoints
from spark_bis.partitioning.arithmetic import FrameArithmetic
from spark_bis.partitioning.placement import shuffle_to_parts
from spark_bis.plans.rule import Rule
from spark_bis.spark.session import is_connect, shipped
from spark_bis.systems.system import Ints

_T = TypeVar("_T")
_R = TypeVar("_R")
_SCHEMA = "block long, data binary"
_RUN_EDGES = 500_000
_BLOCKS_PER_TASK = 10


@dataclass(frozen=True)
class SparkBlocks:
    """One pickled value in each row. The pickles never leave the job that made them."""

    rows: DataFrame
    count: int

    def each(self, task: Callable[[Any, Any], _T], shared: Any) -> list[_T]:
        """Return a task's result on each block, in the order of the blocks."""
        with shipped(self.rows.sparkSession, shared) as fetch:
            rows = _map(self._bundled(), task, fetch).collect()
        return [pickle.loads(row.data) for row in sorted(rows, key=lambda row: row.block)]

    def gather(
        self, task: Callable[[Any, Any], _T], then: Callable[[list[_T], Any], _R], shared: Any
    ) -> _R:
        """Hand a task's results to one more task, and return what that one gives."""
        with shipped(self.rows.sparkSession, shared) as fetch:

            def finish(batches: Iterator[Any]) -> Iterator[Any]:
                results = sorted(_unpacked(batches), key=lambda row: row[0])
                yield _packed(0, then([result for _, result in results], fetch()))

            mapped = _map(self._bundled(), task, fetch)
            (row,) = mapped.repartition(1).mapInArrow(finish, _SCHEMA).collect()
        result: _R = pickle.loads(row.data)
        return result

    @contextmanager
    def converted(self, task: Callable[[Any, Any], Any], shared: Any) -> Iterator["SparkBlocks"]:
        """Cache a task's results in place of these blocks."""
        # Shipped for as long as the cache lives, because a lost executor's blocks are made again.
        with (
            shipped(self.rows.sparkSession, shared) as fetch,
            _cached(_map(self.rows, task, fetch), self.count) as new,
        ):
            new.rows.count()
            self.rows.unpersist(blocking=True)
            yield new

    def _bundled(self) -> DataFrame:
        """Give each core a few blocks at once: starting a Python task costs as much as a block."""
        spark = self.rows.sparkSession
        cores = self.count if is_connect(spark) else spark.sparkContext.defaultParallelism
        return self.rows.coalesce(cores * -(-self.count // (cores * _BLOCKS_PER_TASK)))


@contextmanager
def keyed_blocks(edges: Endpoints, rule: Rule, count: int) -> Iterator[SparkBlocks]:
    """Cache the edges as `count` blocks, each a range of keys, whatever the cluster's size."""

    def cut(batches: Iterator[Any]) -> Iterator[Any]:
        for u, v in _runs(batches):
            for number, ends in ends_by_block(u, v, count):
                yield _packed(number, ends)

    def build(batches: Iterator[Any]) -> Iterator[Any]:
        if pieces := list(_unpacked(batches)):
            keys, others = np.concatenate([ends for _, ends in pieces], axis=1)
            yield _packed(pieces[0][0], keyed_block(keys, others, rule))

    # Spark shuffles a few large rows much faster than a row for each end.
    u, v = edges.keys(rule.seed)
    ops = FrameArithmetic(edges.frame.select(u.alias("u"), v.alias("v")).mapInArrow(cut, _SCHEMA))
    rows = shuffle_to_parts(ops, F.col("block").cast("int"), count).mapInArrow(build, _SCHEMA)
    with _cached(rows, count) as blocks:
        yield blocks


def _runs(batches: Iterator[Any]) -> Iterator[Ints]:
    """Join Arrow's small batches into long runs, with a row for each column."""
    held, size = [], 0
    for batch in batches:
        held.append(np.stack([column.to_numpy() for column in batch.columns]))
        if (size := size + batch.num_rows) >= _RUN_EDGES:
            yield np.concatenate(held, axis=1)
            held, size = [], 0
    if size:
        yield np.concatenate(held, axis=1)


@contextmanager
def _cached(rows: DataFrame, count: int) -> Iterator[SparkBlocks]:
    try:
        rows.persist()
    except Exception as error:
        cause = str(error).splitlines()[0]
        raise BisError(f'clustered must cache, which failed ({cause}); use "balanced"') from None
    try:
        yield SparkBlocks(rows, count)
    finally:
        rows.unpersist(blocking=True)


def _map(rows: DataFrame, task: Callable[[Any, Any], Any], fetch: Callable[[], Any]) -> DataFrame:
    def run(batches: Iterator[Any]) -> Iterator[Any]:
        for number, block in _unpacked(batches):
            yield _packed(number, task(block, fetch()))

    return rows.mapInArrow(run, _SCHEMA)


def _packed(number: int, value: Any) -> Any:
    import pyarrow as pa

    columns = [pa.array([number], pa.int64()), pa.array([pickle.dumps(value)], pa.binary())]
    return pa.RecordBatch.from_arrays(columns, names=["block", "data"])


def _unpacked(batches: Iterator[Any]) -> Iterator[tuple[int, Any]]:
    for batch in batches:
        for number, data in zip(*batch.columns, strict=True):
            yield number.as_py(), pickle.loads(data.as_buffer())
