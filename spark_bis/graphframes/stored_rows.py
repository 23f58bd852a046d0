"""Compute a DataFrame once and cut its query plan, without Spark's cache or a checkpoint directory.

On classic Spark the rows stay in shuffle files, and Spark recomputes what a lost executor held. On
Spark Connect they are a local checkpoint. Spark frees both once nothing refers to the DataFrame.
"""

import math

from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F

from spark_bis.engine.cluster import describe_cluster
from spark_bis.engine.storage.persistence import RowStore, StoredRows
from spark_bis.graphframes.frame_joins import with_columns_of
from spark_bis.spark.internals.fallback import if_possible
from spark_bis.spark.internals.frames import standing_in_for
from spark_bis.spark.internals.query_plans import is_repeatable
from spark_bis.spark.internals.rdds import behind_shuffle
from spark_bis.spark.jobs import job_step
from spark_bis.spark.session import is_connect, spark_version
from spark_bis.spark.settings import get_switch

_MIN_ROWS_PER_TASK = 50_000
_MAX_ROWS_PER_TASK = 2_000_000


def choose_task_count(spark: SparkSession, rows: int) -> int:
    """Return a number of partitions that uses the cluster, but is 1 for a small graph."""
    to_use_the_cores = min(describe_cluster(spark).slots, rows // _MIN_ROWS_PER_TASK)
    return max(1, to_use_the_cores, math.ceil(rows / _MAX_ROWS_PER_TASK))


def store_rows(store: RowStore, frame: DataFrame, key: Column, tasks: int) -> StoredRows:
    """Store a DataFrame as `key` and the struct `row`, hash-partitioned by `key`."""
    stored = store.shuffle(frame.select(key.alias("key"), F.struct("*").alias("row")), tasks)
    spark = frame.sparkSession
    if not is_connect(spark) and not get_switch(spark, "spark.sql.adaptive.enabled", True):
        stored.rows.count()  # Only adaptive execution writes a shuffle as soon as it is planned.
    return stored


def store_shuffled(frame: DataFrame) -> DataFrame:
    """Return the result of a query that ends in a shuffle, with no query plan behind it."""
    spark = frame.sparkSession
    if is_connect(spark):
        return frame.localCheckpoint() if spark_version(spark) >= (4,) else frame
    with if_possible():
        return behind_shuffle(frame)[0]
    return frame


def keep_one_reading(frame: DataFrame, *keys: str) -> DataFrame:
    """Return a DataFrame whose rows are the same in every job, also after the call has returned.

    A result that is joined to the user's rows needs this, because `read_once` ends with the call.
    A repeatable query is returned as it is, and any other is stored, partitioned by `keys`.
    """
    if is_repeatable(frame):
        return frame
    with job_step("storing the input"):
        stored = store_shuffled(frame.repartition(*keys))
    return standing_in_for(frame, with_columns_of(frame, stored))
