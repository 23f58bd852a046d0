"""`export_parts`: write each part of a layout as two Parquet files that need no Spark to read."""

from collections.abc import Iterable
from typing import Any

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from spark_bis.checks import check_switch
from spark_bis.errors import BisError
from spark_bis.graphs.endpoints import named
from spark_bis.layouts import export_folder
from spark_bis.layouts.locking import Writer
from spark_bis.layouts.manifest import sources_of
from spark_bis.layouts.output import Output
from spark_bis.layouts.reading import read_partitioned
from spark_bis.layouts.staging import StagedFiles, check_timestamps_are_kept, stage_parts
from spark_bis.partitioning.origin import origin_of
from spark_bis.partitioning.routing.table import routing_table
from spark_bis.spark.grouping import aggregated
from spark_bis.spark.jobs import job_step, operation
from spark_bis.spark.scratch import ScratchFrame
from spark_bis.spark.shuffle import shuffle_to_parts
from spark_bis.spark.storage import PathLike, path_text


@operation("export_parts", "checking the output")
def export_parts(
    spark: SparkSession,
    layout: PathLike,
    output: PathLike,
    *,
    columns: Iterable[str] | None = None,
    overwrite: bool = False,
) -> dict[str, Any]:
    """Write each part of a stored layout in local ids, for programs that do not use Spark.

    The folder `part-00003` holds part 3 as two Parquet files. `edges.parquet` has `src` and `dst`
    as local ids, and the edges' other columns. Row i of `vertices.parquet` has `local_id` i, the
    vertex's own `id`, and its `master`, as in `routing_table`. The file `export.json` is written
    last, and an export is complete exactly if that file exists.

    Parameters
    ----------
    spark : SparkSession
        The session that reads the layout and writes the files.
    layout : str or Path
        A folder that `write_partitioned` or `spark-bis partition` wrote.
    output : str or Path
        The folder to write, on any file system that Spark can write to.
    columns : iterable of str, optional
        The edge columns to export besides `src` and `dst`. By default all are exported.
    overwrite : bool, default False
        Replace an earlier export at `output`. Nothing but an export is ever replaced.

    Returns
    -------
    dict
        The content of `export.json`: `format`, `version`, the numbers of `parts`, `edges` and
        `vertices`, and the lists `part_edges`, `part_vertices` and `part_masters`.

    Raises
    ------
    BisError
        If the layout cannot be read, or if the output exists and may not be replaced.

    Examples
    --------
    >>> import tempfile
    >>> import spark_bis as bis
    >>> edges = spark.range(100).selectExpr("id AS src", "id % 7 AS dst")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = bis.write_partitioned(edges, f"{folder}/layout", bis.make_plan(2))
    ...     export_parts(spark, f"{folder}/layout", f"{folder}/parts")["vertices"]
    100
    """
    overwrite = check_switch("overwrite", overwrite)
    edges = read_partitioned(spark, layout, columns=columns, with_part=True)
    plan = origin_of(edges).plan
    assert plan is not None
    check_timestamps_are_kept(edges)
    target = Output.at(spark, path_text(output))
    target.check_place(sources_of(edges))
    with Writer(target.storage, target.root) as writer:
        with writer.lock():
            export_folder.prepare(target, writer, overwrite)

        def stage(rows: DataFrame, name: str, order: list[str]) -> StagedFiles:
            with job_step(f"writing the {name}"):
                return stage_parts(
                    rows.sortWithinPartitions("part", *order),
                    plan.k,
                    target.storage,
                    f"{writer.staging_folder}/{name}",
                    with_empty_file=True,
                    one_file_per_part=True,
                )

        routing = routing_table(edges).select("local_id", "id", "master", "part")
        staged_vertices = stage(routing, "vertices", ["local_id"])
        local_edges = _use_local_ids(edges, staged_vertices.read(spark), plan.k)
        staged_edges = stage(local_edges, "edges", ["src", "dst"])
        with job_step("checking the written files"):
            description = _check_and_describe(edges, staged_vertices, staged_edges, target.root)
        with writer.lock():
            export_folder.prepare(target, writer, overwrite)
            tables = {"vertices.parquet": staged_vertices, "edges.parquet": staged_edges}
            export_folder.commit(target, writer, tables, description)
    spark.catalog.refreshByPath(target.root)
    return description


def _use_local_ids(edges: DataFrame, vertices: DataFrame, k: int) -> DataFrame:
    """Replace `src` and `dst` by their local ids, and return part i in partition i."""
    scratch = ScratchFrame(edges)
    local_ids = {}
    for end in ("src", "dst"):
        part, vertex, local_id = (scratch.new_name() for _ in range(3))
        copies = vertices.select("part", "id", "local_id").toDF(part, vertex, local_id)
        is_same_copy = (F.col("part") == F.col(part)) & (F.col(end) == F.col(vertex))
        # Without the hint, Spark might broadcast the vertices, which collects them on the driver.
        scratch.frame = scratch.frame.join(copies.hint("merge"), is_same_copy)
        local_ids[end] = F.col(local_id).alias(end)
    attributes = [named(name) for name in edges.columns if name not in local_ids]
    rows = scratch.frame.select(*local_ids.values(), *attributes)
    return shuffle_to_parts(ScratchFrame(rows), F.col("part"), k)


def _check_and_describe(
    layout_edges: DataFrame, vertices: StagedFiles, edges: StagedFiles, output: str
) -> dict[str, Any]:
    """Read the staged files back, refuse them unless they are right, and describe the export."""
    spark = layout_edges.sparkSession
    k = len(edges.files)
    part_edges = [0] * k
    part_vertices = [0] * k
    part_masters = [0] * k
    is_ordered = True
    for part, count in aggregated(edges.read(spark), ["part"]).collect():
        part_edges[part] = count
    if any(vertices.files):
        rows = vertices.read(spark).selectExpr(
            "part", "master = part AS is_master", "local_id != _metadata.row_index AS is_misplaced"
        )
        counts = F.count("*"), F.count_if("is_master"), F.count_if("is_misplaced")
        for part, count, masters, misplaced in aggregated(rows, ["part"], *counts).collect():
            part_vertices[part] = count
            part_masters[part] = masters
            is_ordered = is_ordered and not misplaced
    vertices.check_row_count(sum(part_vertices), output)
    edges.check_row_count(sum(part_edges), output)
    if (expected := layout_edges.count()) != edges.rows:
        raise BisError(
            f"the layout has {expected:,} edges, but {edges.rows:,} were found with their "
            f"vertices, so {output} was not written; export again when no job changes the layout"
        )
    if not is_ordered or any(len(files) > 1 for files in (*vertices.files, *edges.files)):
        raise BisError(
            f"Spark reordered or split the rows of a part, so {output} was not written; turn off "
            "your platform's optimised writes"
        )
    return {
        "format": export_folder.FORMAT,
        "version": export_folder.VERSION,
        "parts": k,
        "edges": sum(part_edges),
        "vertices": sum(part_masters),
        "part_edges": part_edges,
        "part_vertices": part_vertices,
        "part_masters": part_masters,
    }
