"""Read a stored layout back into k partitions, without a shuffle."""

from typing import Any

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from spark_bis.errors import BisError, warn
from spark_bis.layouts.manifest import (
    Manifest,
    is_layout,
    previous_path,
    read_manifest,
    remember_sources,
)
from spark_bis.partitioning.plan import Plan
from spark_bis.partitioning.plan_files import load_rule
from spark_bis.spark.file_systems import storage_for
from spark_bis.spark.session import is_connect, jvm_of
from spark_bis.spark.storage import PathLike, literal, path_text


def read_partitioned(spark: SparkSession, path: PathLike) -> DataFrame:
    """Return a layout's edges in k partitions, part i in partition i, with no shuffle.

    The result's attribute `plan` is the layout's plan, which `load_plan(path)` also gives. If a job
    was killed while it replaced the layout, this is the earlier one.
    """
    storage = storage_for(spark, path_text(path))
    root = storage.resolve(path_text(path))
    try:
        manifest = read_manifest(storage, root)
    except BisError:
        if not is_layout(storage, previous_path(root)):
            raise
        warn(f"a job was interrupted while it replaced {root}; reading the earlier layout")
        root = previous_path(root)
        manifest = read_manifest(storage, root)
    plan = Plan(load_rule(root, storage))
    if plan.k != len(manifest.files):
        raise BisError(
            f"the plan in {root} has {plan.k} parts and is not this layout's; restore it"
        )
    edges = (_by_union if is_connect(spark) else _by_buckets)(spark, root, manifest)
    vars(edges)["plan"] = plan
    remember_sources(edges, [root])
    return edges


def _by_buckets(spark: SparkSession, root: str, manifest: Manifest) -> DataFrame:
    """Scan the files as a bucketed table, whose file names end in the partition's number.

    Only that scan gives each number its own partition. The rows are then handed over bare, or Spark
    would take them to be hashed by the bucket column and skip shuffles that joins need.
    """
    jvm = jvm_of(spark)
    session: Any = spark._jsparkSession.cloneSession()
    session.conf().set("spark.sql.sources.bucketing.enabled", "true")
    session.conf().set("spark.sql.sources.bucketing.autoBucketedScan.enabled", "false")
    listers = str(spark.sparkContext.defaultParallelism)
    session.conf().set("spark.sql.sources.parallelPartitionDiscovery.parallelism", listers)
    schema = jvm.org.apache.spark.sql.types.DataType.fromJson(manifest.schema.json())
    sequence = jvm.PythonUtils.toSeq
    paths = [literal(path) for paths in manifest.paths(root) for path in paths]
    files = session.read().schema(schema).parquet(sequence(paths))
    scan = files.queryExecution().analyzed().relation()
    catalog, sources = jvm.org.apache.spark.sql.catalyst.catalog, jvm.org.apache.spark.sql.execution
    buckets = catalog.BucketSpec(len(manifest.files), sequence(["src"]), sequence([]))
    bucketed = sources.datasources.HadoopFsRelation(
        scan.location(),
        scan.partitionSchema(),
        scan.dataSchema(),
        jvm.scala.Some(buckets),
        scan.fileFormat(),
        scan.options(),
        session,
    )
    rows = session.baseRelationToDataFrame(bucketed).queryExecution().toRdd()
    return DataFrame(
        spark._jsparkSession.internalCreateDataFrame(rows, files.schema(), False), spark
    )


def _by_union(spark: SparkSession, root: str, manifest: Manifest) -> DataFrame:
    """Scan each part on its own, for Connect. Planning time grows with k."""
    reader = spark.read.schema(manifest.schema)
    frames = [reader.parquet(*map(literal, paths)).coalesce(1) for paths in manifest.paths(root)]
    nothing = [F.lit(None).cast(field.dataType) for field in manifest.schema]
    # Spark 4.1 would zip a union of single partitions into one; a branch with none prevents it.
    frames.append(spark.range(0).select(nothing))
    while len(frames) > 1:  # In pairs, because a deep plan overflows Connect's messages.
        pairs = zip(frames[::2], frames[1::2], strict=False)
        frames = [*(a.union(b) for a, b in pairs), *frames[len(frames) // 2 * 2 :]]
    return frames[0]
