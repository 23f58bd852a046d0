"""`write_partitioned`: check the request, stage the parts beside the layout, and commit them."""

from dataclasses import replace
from inspect import signature
from typing import TYPE_CHECKING

from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import StructType

from spark_bis.checks import check_k, check_option_names
from spark_bis.errors import BisError, warn
from spark_bis.graphs.endpoints import INTEGERS, Endpoints, endpoints_of, named
from spark_bis.graphs.frames import edges_of, is_graph
from spark_bis.layouts.batches import check_batch_id
from spark_bis.layouts.committing import WriteRequest, commit
from spark_bis.layouts.locking import Writer
from spark_bis.layouts.manifest import newest_manifest, read_manifest, sources_of
from spark_bis.layouts.output import Output
from spark_bis.layouts.staging import check_timestamps_are_kept, stage_parts
from spark_bis.partitioning.fitting import rule_for_placement
from spark_bis.partitioning.metrics import Metrics
from spark_bis.partitioning.options import FitOptions
from spark_bis.partitioning.placement import PARTS_KEY, part_column
from spark_bis.partitioning.plan import Plan
from spark_bis.partitioning.plan_files import read_rule
from spark_bis.plans.rule import Rule
from spark_bis.spark.jobs import job_step, operation
from spark_bis.spark.scans import stored_schema
from spark_bis.spark.scratch import ScratchFrame
from spark_bis.spark.shuffle import shuffle_to_parts
from spark_bis.spark.storage import PathLike, path_text

if TYPE_CHECKING:
    from graphframes import GraphFrame
    from typing_extensions import Unpack

_RESERVED_COLUMNS = ("src", "dst", "part")


@operation("write_partitioned", "checking the output")
def write_partitioned(
    edges: "DataFrame | GraphFrame",
    path: PathLike,
    plan: Plan | int | None = None,
    *,
    src: str = "src",
    dst: str = "dst",
    overwrite: bool = False,
    append: bool = False,
    batch_id: int | str | None = None,
    drop_nulls: bool = False,
    **options: "Unpack[FitOptions]",
) -> Metrics:
    """Store edges as a layout: Parquet files in the folders part=0 to part=k-1, with their plan.

    A write takes effect completely or not at all, even if the job is killed. Several jobs may write
    to one path at the same time. `read_partitioned` reads the parts back without a shuffle.

    Parameters
    ----------
    edges : DataFrame or GraphFrame
        The edges, with any other columns. Only the edges of a GraphFrame are stored, and a
        warning says so.
    path : str or Path
        The layout's folder, on any file system that Spark can write to.
    plan : Plan or int, optional
        The plan that gives each edge its part, or the number of parts k, in which case a plan is
        fitted first. Leave it out when you append, because the layout has its own plan.
    src, dst : str, default "src" and "dst"
        The columns that hold the two ids. They are stored under the names `src` and `dst`.
    overwrite : bool, default False
        Replace the layout at `path`. Nothing but a layout is ever replaced.
    append : bool, default False
        Add the edges to the layout at `path`. They must have the same columns.
    batch_id : int or str, optional
        With `append`, an id for these edges, such as the one that `foreachBatch` passes. If the
        batch was already appended, nothing is added, so a retry is safe. Using the id again for
        other edges is an error.
    drop_nulls : bool, default False
        Drop the edges that have a null id. By default such an edge fails the job.

    Other Parameters
    ----------------
    strategy : {"balanced", "bisp", "dbisp", "clustered", "refined"}, default "balanced"
        How the plan is fitted. This and the following options apply when `plan` is a number.
    seed : int, default 0
        The seed of the hash function.
    system : {"best", "paper"}, System or a family of sets, default "best"
        The system that says which parts a vertex may be copied to.
    heavy_degree : int, optional
        The degree from which a vertex's edges are spread over all parts. By default it is chosen
        from the graph.
    allow_heavy : bool, default True
        If False, no vertex is spread over all parts, even if that makes the parts uneven.
    max_imbalance : float, optional
        Search until the largest part is at most this multiple of the mean part.
    effort : int, optional
        How long "clustered" and "refined" search, from 1 to 10.
    task_memory : int or str, optional
        The memory that one Python task of "clustered" or "refined" may use, such as "4g".
    runner : {"resident", "shuffle"}, optional
        How the workers of "clustered" or "refined" exchange messages. By default the fastest way
        that the cluster allows is chosen.
    progress : callable, optional
        Called with a line of text at each step of the fit. By default the lines are logged.

    Returns
    -------
    Metrics
        The metrics of the whole layout. After an append, the layout is only measured when you ask
        for a figure other than `edges` and `parts`.

    Raises
    ------
    BisError
        If the output exists and may not be replaced, if it overlaps the input, or if appended edges
        do not match the layout. Nothing has then been changed.

    Examples
    --------
    >>> import tempfile
    >>> edges = spark.range(100).selectExpr("id AS src", "id % 7 AS dst")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     write_partitioned(edges, f"{folder}/layout", 4, strategy="bisp").edges
    100
    """
    named_options = signature(write_partitioned).parameters.keys() - {"options"}
    check_option_names(options, {*named_options, *FitOptions.__annotations__}, "write_partitioned")
    if overwrite and append:
        raise BisError("overwrite and append exclude each other; choose one")
    batch_id = check_batch_id(batch_id, append)
    uses_stored_plan = append and plan is None
    if not isinstance(plan, Plan) and not uses_stored_plan:
        check_k(plan)
    ends = _use_stored_names(endpoints_of(edges_of(edges), src, dst, drop_nulls))
    spark = ends.frame.sparkSession
    output = Output.at(spark, path_text(path))
    output.check(sources_of(edges_of(edges)), overwrite, append)
    if append:
        plan, ends = _prepare_append(output, plan, ends)
    assert plan is not None
    check_timestamps_are_kept(ends.frame)
    if is_graph(edges):
        warn(
            "a layout stores only the GraphFrame's edges, so its vertices' columns and any vertex "
            "without an edge are not saved; pass graph.edges, and write graph.vertices yourself"
        )
    rule = rule_for_placement(ends, plan, options)
    with Writer(output.storage, output.root) as writer:
        with job_step("writing the parts"):
            staged = stage_parts(
                _shuffle_with_part_column(ends, rule),
                rule.system.k,
                output.storage,
                writer.staging_folder,
                with_empty_file=not append,
            )
        request = WriteRequest(rule, overwrite, append, batch_id)
        with job_step("checking the written files"):
            return commit(spark, output, writer, staged, request)


def _shuffle_with_part_column(edges: Endpoints, rule: Rule) -> DataFrame:
    """Return the edges with a column `part`, and with part i in partition i."""
    scratch = ScratchFrame(edges.frame)
    part = part_column(scratch, edges, rule)
    scratch.frame = scratch.frame.withColumn("part", part)
    return shuffle_to_parts(scratch, F.col("part"), rule.system.k)


def _use_stored_names(edges: Endpoints) -> Endpoints:
    """Rename the id columns to `src` and `dst`, and drop a `part` column that we added earlier."""
    if edges.frame.isStreaming:
        raise BisError(
            "a streaming DataFrame cannot be written as a layout; call write_partitioned inside "
            "foreachBatch, with append=True and its batch_id"
        )
    if edges.src_name == edges.dst_name:
        raise BisError(f"src and dst must be two columns, got {edges.src_name!r} for both")
    new_names = {edges.src_name: "src", edges.dst_name: "dst"}
    columns = []
    for field in edges.frame.schema:
        if field.name in new_names or field.name.lower() not in _RESERVED_COLUMNS:
            columns.append(named(field.name).alias(new_names.get(field.name, field.name)))
        elif PARTS_KEY not in field.metadata:
            raise BisError(
                f"a layout uses the name {field.name!r} itself; rename or drop that column"
            )
    return replace(edges, frame=edges.frame.select(columns), src_name="src", dst_name="dst")


def _prepare_append(
    output: Output, given_plan: Plan | int | None, edges: Endpoints
) -> tuple[Plan, Endpoints]:
    """Return the layout's own plan, and the new edges with the layout's schema."""
    manifest = newest_manifest(output.storage, output.root)
    # The files of a layout with sealed manifests are not checked, because that would make each
    # append slower than the one before.
    if not manifest.sealed:
        manifest = read_manifest(output.storage, output.root)
    stored_plan = Plan(read_rule(output.storage, output.root))
    if given_plan not in (None, stored_plan, stored_plan.k):
        raise BisError(f"{output.root} was written under another plan; leave the plan out")
    edges = _cast_to_schema(edges, manifest.schema)
    manifest.warn_of_foreign_files()
    return stored_plan, edges


def _cast_to_schema(edges: Endpoints, schema: StructType) -> Endpoints:
    """Give new edges the layout's schema. Only reordering and widening integers are allowed."""
    given = _type_names(stored_schema(edges.frame.schema))
    stored = _type_names(schema)
    if given.keys() != stored.keys() or not all(_can_widen(given[x], stored[x]) for x in given):
        raise BisError(f"the layout has the columns {stored}, and the new edges {given}; cast them")
    columns = []
    for name, stored_type in stored.items():
        column = named(name) if given[name] == stored_type else named(name).cast(stored_type)
        columns.append(column.alias(name))
    return replace(edges, frame=edges.frame.select(columns))


def _type_names(schema: StructType) -> dict[str, str]:
    return {field.name: field.dataType.simpleString() for field in schema}


def _can_widen(given_type: str, stored_type: str) -> bool:
    if given_type in INTEGERS and stored_type in INTEGERS:
        return INTEGERS.index(given_type) <= INTEGERS.index(stored_type)
    return given_type == stored_type
