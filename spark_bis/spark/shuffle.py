"""A shuffle that sends each row to exactly the partition that it names."""

import numpy as np
from numpy.typing import ArrayLike
from pyspark.sql import Column, DataFrame

from spark_bis.spark.scratch import ScratchFrame
from spark_bis.spark.session import spark_version
from spark_bis.spark.tables import Tables
from spark_bis.systems.system import Ints


def shuffle_to_parts(ops: ScratchFrame, part: Column, k: int) -> DataFrame:
    """Return `ops.frame` without its scratch columns, in k partitions: part i in partition i."""
    if spark_version(ops.frame.sparkSession) >= (4, 1) and hasattr(DataFrame, "repartitionById"):
        return ops.frame.repartitionById(k, part).drop(*ops.scratch)
    # Spark hashes the column again, so give it a number that hashes to the part.
    preimage = Tables().lookup(keys_hashing_to(np.arange(k)), part).cast("int")
    return ops.frame.repartition(k, preimage).drop(*ops.scratch)


def keys_hashing_to(hashes: ArrayLike) -> Ints:
    """Return the ints that Spark's Murmur3, with seed 42, hashes to these numbers."""

    def undo_product(x: Ints, factor: int) -> Ints:
        return x * pow(factor, -1, 1 << 32) & 0xFFFFFFFF

    def undo_rotation(x: Ints, bits: int) -> Ints:
        return (x >> bits | x << (32 - bits)) & 0xFFFFFFFF

    h = np.atleast_1d(np.asarray(hashes, dtype=np.int64))
    h = undo_product(h ^ h >> 16, 0xC2B2AE35)
    h = undo_product(h ^ h >> 13 ^ h >> 26, 0x85EBCA6B)
    h = undo_rotation(undo_product((h ^ h >> 16 ^ 4) - 0xE6546B64, 5), 13) ^ 42
    h = undo_product(undo_rotation(undo_product(h, 0x1B873593), 15), 0xCC9E2D51)
    return h.astype(np.int32).astype(np.int64)
