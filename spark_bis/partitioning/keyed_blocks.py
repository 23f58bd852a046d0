"""Cut a graph on Spark into the blocks that fitting works on."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from pyspark.sql import functions as F

from spark_bis.clustering.building import ends_by_block, keyed_block
from spark_bis.graphs.endpoints import Endpoints
from spark_bis.plans.rule import Rule
from spark_bis.spark.arrow import map_batches
from spark_bis.spark.blocks import SCHEMA, SparkBlocks, cached_blocks, packed, unpacked
from spark_bis.spark.scratch import ScratchFrame
from spark_bis.spark.shuffle import shuffle_to_parts
from spark_bis.systems.system import Ints

_RUN_EDGES = 500_000


@contextmanager
def keyed_blocks(edges: Endpoints, rule: Rule, count: int) -> Iterator[SparkBlocks]:
    """Cache the edges as `count` blocks, each a range of keys, whatever the cluster's size."""

    def cut(batches: Iterator[Any]) -> Iterator[Any]:
        for u, v in _runs(batches):
            for number, ends in ends_by_block(u, v, count):
                yield packed(number, ends)

    def build(batches: Iterator[Any]) -> Iterator[Any]:
        if pieces := list(unpacked(batches)):
            keys, others = np.concatenate([ends for _, ends in pieces], axis=1)
            yield packed(pieces[0][0], keyed_block(keys, others, rule))

    # Spark shuffles a few large rows much faster than a row for each end.
    u, v = edges.keys(rule.seed)
    ops = ScratchFrame(map_batches(edges.frame.select(u.alias("u"), v.alias("v")), cut, SCHEMA))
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
