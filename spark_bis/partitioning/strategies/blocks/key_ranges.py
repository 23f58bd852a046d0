"""Cut a graph on Spark into the blocks that fitting works on."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from pyspark.sql import functions as F

from spark_bis.graphs.endpoints import Endpoints
from spark_bis.partitioning.strategies.blocks.numbering import ends_by_block
from spark_bis.spark.arrow import map_batches
from spark_bis.spark.blocks import SCHEMA, SparkBlocks, cached_blocks, packed, unpacked
from spark_bis.spark.scratch import ScratchFrame
from spark_bis.spark.shuffle import shuffle_to_parts
from spark_bis.systems.system import Ints

_RUN_EDGES = 500_000


@contextmanager
def keyed_blocks(
    edges: Endpoints, seed: int, count: int, make: Callable[[Ints, Ints], Any]
) -> Iterator[SparkBlocks]:
    """Cache edges as `count` blocks, each a range of keys, whatever the cluster's size.

    `make` is given the edge ends of a block, as their own keys and those of the other ends.
    """

    def cut(batches: Iterator[Any]) -> Iterator[Any]:
        for u, v in _runs(batches):
            for number, ends in ends_by_block(u, v, count):
                yield packed(number, ends)

    def build(batches: Iterator[Any]) -> Iterator[Any]:
        if pieces := list(unpacked(batches)):
            number, ends = pieces[0][0], np.concatenate([ends for _, ends in pieces], axis=1)
            del pieces
            yield packed(number, make(*ends))

    # Spark shuffles a few large rows much faster than a row for each end.
    keys = edges.frame.select(edges.keys(seed)).toDF("u", "v")
    ops = ScratchFrame(map_batches(keys, cut, SCHEMA))
    rows = shuffle_to_parts(ops, F.col("block").cast("int"), count).mapInArrow(build, SCHEMA)
    with cached_blocks(rows, count) as blocks:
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
