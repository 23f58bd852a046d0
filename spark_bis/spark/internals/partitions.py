"""Control a DataFrame's partitions in ways that Spark's public API does not offer.

Each function returns None on Spark Connect, or if this Spark lacks a class that it needs.
"""

from collections.abc import Mapping
from typing import NamedTuple

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.types import StructType

from spark_bis.spark.internals.fallback import if_possible
from spark_bis.spark.internals.frames import frame_of, private_session, restated, under_settings
from spark_bis.spark.internals.jvm import jvm_of
from spark_bis.spark.internals.query_plans import FILE_SCAN_NAME
from spark_bis.spark.scans import STRICT
from spark_bis.spark.session import is_connect

_BUCKETED_SCAN_SETTINGS = {
    "spark.sql.sources.bucketing.enabled": "true",
    "spark.sql.sources.bucketing.autoBucketedScan.enabled": "false",
    "spark.sql.sources.useV1SourceList": "parquet",
}
_LISTING_TASKS = "spark.sql.sources.parallelPartitionDiscovery.parallelism"


class FrozenPartitions(NamedTuple):
    """A DataFrame whose partitions no later query can change, and their number."""

    frame: DataFrame
    partitions: int


def freeze_partitions(
    frame: DataFrame, settings: Mapping[str, str] | None = None
) -> FrozenPartitions | None:
    """Plan a DataFrame once, and hide that plan from the queries that are built on the result.

    Those queries all see the same partitions. They also share the files of the DataFrame's
    shuffles, so Spark repeats only the work after the last shuffle. Nothing is cached, and lost
    files are recomputed as usual. With adaptive execution, this call runs those shuffles.

    `settings` apply to this one plan, and the user's session does not see them.
    """
    if not is_connect(frame.sparkSession):
        with if_possible():
            if settings:
                frame = under_settings(frame, settings) or frame
            rows = frame._jdf.queryExecution().toRdd()
            frozen = frame_of(frame.sparkSession, rows, frame._jdf.schema())
            return FrozenPartitions(frozen, rows.getNumPartitions())
    return None


def scan_as_buckets(
    spark: SparkSession, paths: list[str], schema: StructType, buckets: int, size: int
) -> DataFrame | None:
    """Read Parquet files whose names end in `_NNNNN`, so that partition i holds the files of i.

    Only the scan of a bucketed table assigns files to partitions in this way. `size` is the number
    of bytes in the files, which Spark needs to plan joins.
    """
    if is_connect(spark):
        return None
    with if_possible():
        jvm = jvm_of(spark)
        sql = jvm.org.apache.spark.sql
        to_sequence = jvm.PythonUtils.toSeq
        listing = {_LISTING_TASKS: str(spark.sparkContext.defaultParallelism)}
        session = private_session(spark, _BUCKETED_SCAN_SETTINGS | listing)
        reader = session.read().options(STRICT).schema(sql.types.DataType.fromJson(schema.json()))
        files = reader.parquet(to_sequence(paths))
        relation = files.queryExecution().analyzed().collectLeaves().head().relation()
        bucket_spec = sql.catalyst.catalog.BucketSpec(
            buckets, to_sequence(["src"]), to_sequence([])
        )
        bucketed_relation = sql.execution.datasources.HadoopFsRelation(
            relation.location(),
            relation.partitionSchema(),
            relation.dataSchema(),
            jvm.scala.Some(bucket_spec),
            relation.fileFormat(),
            relation.options(),
            session,
        )
        # We return the rows without their plan. Otherwise Spark would believe that they are
        # hash-partitioned by `src`, and would skip shuffles that a join needs.
        rows = session.baseRelationToDataFrame(bucketed_relation).queryExecution().toRdd()
        rows.setName(FILE_SCAN_NAME)
        return restated(frame_of(spark, rows, files.schema()), size=size)
    return None
