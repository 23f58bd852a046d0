"""`read_partitioned`: read a stored layout into k partitions, without a shuffle."""

from collections.abc import Iterable

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.types import StructType

from spark_bis.checks import check_switch
from spark_bis.errors import BisError, brief, warn
from spark_bis.layouts.manifest import Manifest, is_layout, read_manifest, remember_sources
from spark_bis.partitioning.origin import record_origin
from spark_bis.partitioning.placement import PARTS_KEY
from spark_bis.partitioning.plan import Plan
from spark_bis.partitioning.plan_files import locate_layout, previous_path, read_rule
from spark_bis.spark.file_systems import storage_for
from spark_bis.spark.internals.partitions import scan_as_buckets
from spark_bis.spark.jobs import operation
from spark_bis.spark.scans import strict_reader
from spark_bis.spark.storage import PathLike, Storage, escape_glob, follow_links, path_text

_MAX_SEPARATE_SCANS = 256
"""With one scan for each part, Spark can skip unused columns. Above this k, planning that many
scans costs more than it saves."""


@operation("read_partitioned", "listing the layout's files")
def read_partitioned(
    spark: SparkSession,
    path: PathLike,
    *,
    columns: Iterable[str] | None = None,
    with_part: bool = False,
) -> DataFrame:
    """Read a layout's edges into k partitions, with part i in partition i and no shuffle.

    If a job was killed while it replaced the layout, this reads the earlier layout and warns.

    Parameters
    ----------
    spark : SparkSession
        The session to read with.
    path : str or Path
        A folder that `write_partitioned` or `spark-bis partition` wrote.
    columns : iterable of str, optional
        The columns to read besides `src` and `dst`. By default all are read. With more than 256
        parts, Spark cannot skip the columns that a query does not use, so name the ones you need.
    with_part : bool, default False
        Add the int column `part`, with the number of each edge's part. Listing "part" in `columns`
        does the same.

    Returns
    -------
    DataFrame
        The edges. Its attribute `plan` is the layout's plan, which `load_plan(path)` also returns.

    Raises
    ------
    BisError
        If the path is not a layout, or if one of its files is missing or has changed.

    Examples
    --------
    >>> import tempfile
    >>> import spark_bis as bis
    >>> edges = spark.range(100).selectExpr("id AS src", "id % 7 AS dst")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = bis.write_partitioned(edges, f"{folder}/layout", bis.make_plan(4))
    ...     read_partitioned(spark, f"{folder}/layout").rdd.getNumPartitions()
    4
    """
    with_part = check_switch("with_part", with_part)
    storage = storage_for(spark, path_text(path))
    root, manifest = _open_layout(storage, follow_links(storage.resolve(path_text(path))))
    plan = Plan(read_rule(storage, root))
    if plan.k != len(manifest.files):
        raise BisError(
            f"the plan in {root} has {plan.k} parts and is not this layout's; restore it"
        )
    manifest.warn_of_foreign_files()
    schema = manifest.schema
    if columns is not None:
        names = {columns} if isinstance(columns, str) else set(columns)
        with_part = with_part or "part" in names
        schema = _select_columns(schema, names - {"part"})
    edges = _scan(spark, root, manifest, schema)
    if with_part:
        # Spark moves no filter, join or shuffle below this column, so it is always the part.
        part = F.spark_partition_id().alias("part", metadata={PARTS_KEY: plan.k})
        edges = edges.select("*", part)
    vars(edges)["plan"] = plan
    record_origin(edges, plan=plan)
    remember_sources(edges, [root])
    return edges


def _open_layout(storage: Storage, path: str) -> tuple[str, Manifest]:
    """Return the folder that holds the complete layout, and its manifest."""
    root = locate_layout(storage, path)
    try:
        return root, read_manifest(storage, root)
    except BisError:
        # Earlier releases renamed folders on object stores too, which copy them file by file. An
        # interrupted overwrite could then leave a partial layout at the path itself.
        previous = previous_path(root)
        if not is_layout(storage, previous):
            raise
        warn(f"a job was interrupted while it replaced {root}; reading the earlier layout")
        return previous, read_manifest(storage, previous)


def _select_columns(schema: StructType, columns: set[str]) -> StructType:
    names = {"src", "dst", *columns}
    if unknown := names - set(schema.names):
        raise BisError(
            f"there is no column {brief(min(unknown))}; there are {brief(schema.names, 1000)}"
        )
    return StructType([field for field in schema if field.name in names])


def _scan(spark: SparkSession, root: str, manifest: Manifest, schema: StructType) -> DataFrame:
    """Return the layout's rows, with part i in partition i."""
    k = len(manifest.files)
    has_only_ids = len(schema) == 2
    if has_only_ids or k > _MAX_SEPARATE_SCANS:
        paths = [escape_glob(path) for path in manifest.all_paths(root)]
        size = sum(sum(sizes.values()) for sizes in manifest.files)
        edges = scan_as_buckets(spark, paths, schema, k, size)
        if edges is not None:
            return edges
    return _scan_each_part(spark, manifest.paths_by_part(root), schema)


def _scan_each_part(
    spark: SparkSession, paths_by_part: list[list[str]], schema: StructType
) -> DataFrame:
    """Return the union of one scan for each part. This needs only Spark's public API."""
    reader = strict_reader(spark, "parquet").schema(schema)
    scans = [
        reader.load([escape_glob(path) for path in paths]).coalesce(1) for paths in paths_by_part
    ]
    # From Spark 4.1 on, a union of single partitions becomes one partition. We prevent that with a
    # scan that matches no file: it has no partition, and the optimiser cannot remove it.
    scans.append(reader.option("pathGlobFilter", "none").load(escape_glob(paths_by_part[0][0])))
    return _union_as_tree(scans)


def _union_as_tree(frames: list[DataFrame]) -> DataFrame:
    """Union DataFrames in order. A chain of unions would be too deep for Connect's messages."""
    if len(frames) == 1:
        return frames[0]
    middle = len(frames) // 2
    return _union_as_tree(frames[:middle]).union(_union_as_tree(frames[middle:]))
