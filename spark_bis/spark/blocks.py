"""Blocks of a graph, cached on the executors, with Python tasks run over them through Arrow."""

import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from spark_bis.clustering.blocks import keyed_block
from spark_bis.errors import BisError
from spark_bis.plans.alias import DRAW_BITS
from spark_bis.plans.rule import Rule
from spark_bis.spark.arithmetic import FrameArithmetic
from spark_bis.spark.endpoints import Endpoints
from spark_bis.spark.placement import shuffle_to_parts
from spark_bis.spark.session import shipped

_T = TypeVar("_T")
_R = TypeVar("_R")
_SCHEMA = "block long, data binary"


@dataclass(frozen=True)
class SparkBlocks:
    """One pickled value in each row. The pickles never leave the job that made them."""

    rows: DataFrame

    def each(self, task: Callable[[Any, Any], _T], shared: Any) -> list[_T]:
        """Return a task's result on each block, in the order of the blocks."""
        with shipped(self.rows.sparkSession, shared) as fetch:
            rows = self._map(task, fetch).collect()
        return [pickle.loads(row.data) for row in sorted(rows, key=lambda row: row.block)]

    def gather(
        self, task: Callable[[Any, Any], _T], then: Callable[[list[_T], Any], _R], shared: Any
    ) -> _R:
        """Hand a task's results to one more task, and return what that one gives."""
        with shipped(self.rows.sparkSession, shared) as fetch:

            def finish(batches: Iterator[Any]) -> Iterator[Any]:
                results = sorted(_unpacked(batches), key=lambda row: row[0])
                yield _packed(0, then([result for _, result in results], fetch()))

            (row,) = self._map(task, fetch).repartition(1).mapInArrow(finish, _SCHEMA).collect()
        result: _R = pickle.loads(row.data)
        return result

    @contextmanager
    def converted(self, task: Callable[[Any, Any], Any], shared: Any) -> Iterator["SparkBlocks"]:
        """Cache a task's results in place of these blocks."""
        # Shipped for as long as the cache lives, because a lost executor's blocks are made again.
        with (
            shipped(self.rows.sparkSession, shared) as fetch,
            _cached(self._map(task, fetch)) as new,
        ):
            new.rows.count()
            self.rows.unpersist(blocking=True)
            yield new

    def _map(self, task: Callable[[Any, Any], Any], fetch: Callable[[], Any]) -> DataFrame:
        def run(batches: Iterator[Any]) -> Iterator[Any]:
            for number, block in _unpacked(batches):
                yield _packed(number, task(block, fetch()))

        return self.rows.mapInArrow(run, _SCHEMA)


@contextmanager
def keyed_blocks(edges: Endpoints, rule: Rule, count: int) -> Iterator[SparkBlocks]:
    """Cache the edges as `count` blocks, each a range of keys, whatever the cluster's size."""
    u, v = edges.keys(rule.seed)
    ends = [F.struct(a.alias("key"), b.alias("other")) for a, b in ((u, v), (v, u))]
    ops = FrameArithmetic(edges.frame.select(F.inline_outer(F.array(ends))))
    rank = F.shiftright("key", 64 - DRAW_BITS) + (1 << DRAW_BITS - 1)
    block = ops.keep(ops.bits(rank * count, DRAW_BITS, DRAW_BITS).cast("int"))

    def build(batches: Iterator[Any]) -> Iterator[Any]:
        if chunks := [[column.to_numpy() for column in batch.columns] for batch in batches]:
            keys, others = map(np.concatenate, zip(*chunks, strict=True))
            yield _packed(int(keys.min()), keyed_block(keys, others, rule))

    with _cached(shuffle_to_parts(ops, block, count).mapInArrow(build, _SCHEMA)) as blocks:
        yield blocks


@contextmanager
def _cached(rows: DataFrame) -> Iterator[SparkBlocks]:
    try:
        rows.persist()
    except Exception as error:
        cause = str(error).splitlines()[0]
        raise BisError(f'clustered must cache, which failed ({cause}); use "balanced"') from None
    try:
        yield SparkBlocks(rows)
    finally:
        rows.unpersist(blocking=True)


def _packed(number: int, value: Any) -> Any:
    import pyarrow as pa

    columns = [pa.array([number], pa.int64()), pa.array([pickle.dumps(value)], pa.binary())]
    return pa.RecordBatch.from_arrays(columns, names=["block", "data"])


def _unpacked(batches: Iterator[Any]) -> Iterator[tuple[int, Any]]:
    for batch in batches:
        for number, data in zip(*batch.columns, strict=True):
            yield number.as_py(), pickle.loads(data.as_buffer())
