"""Write a layout beside its place and then move it in, so that a killed job loses nothing."""

import json
import uuid
from dataclasses import replace
from typing import TYPE_CHECKING

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from spark_bis.errors import BisError, check_k
from spark_bis.graphs.endpoints import INTEGERS, Endpoints, endpoints_of, named
from spark_bis.graphs.frames import edges_of
from spark_bis.layouts.manifest import META, Manifest, commit_manifest, read_manifest, sources_of
from spark_bis.layouts.output import Output
from spark_bis.partitioning.arithmetic import FrameArithmetic
from spark_bis.partitioning.fitting import rule_for
from spark_bis.partitioning.metrics import Metrics, evaluate
from spark_bis.partitioning.options import FitOptions
from spark_bis.partitioning.placement import PARTS_KEY, part_column
from spark_bis.partitioning.plan import Plan
from spark_bis.partitioning.plan_files import LAYOUT_PLAN, load_rule, save_rule
from spark_bis.spark.session import plain_errors
from spark_bis.spark.shuffle import shuffle_to_parts
from spark_bis.spark.storage import PathLike, literal, path_text

if TYPE_CHECKING:
    from typing_extensions import Unpack


def write_partitioned(
    edges: DataFrame,
    path: PathLike,
    plan: Plan | int | None = None,
    *,
    src: str = "src",
    dst: str = "dst",
    overwrite: bool = False,
    append: bool = False,
    drop_nulls: bool = False,
    **options: "Unpack[FitOptions]",
) -> Metrics:
    """Store edges as Parquet in folders part=0 to part=k-1; return the whole layout's metrics.

    `plan` may be k, with the options of `fit_plan`. `append` adds the edges to a layout under its
    stored plan. `overwrite` replaces a layout, and nothing else. The endpoints are stored as src
    and dst. One job at a time may write to a path.
    """
    if overwrite and append:
        raise BisError("overwrite and append exclude each other; choose one")
    if not isinstance(plan, Plan) and not (append and plan is None):
        check_k(plan)
    ends = _storable(endpoints_of(edges_of(edges), src, dst, drop_nulls))
    output = Output.at(ends.frame.sparkSession, path_text(path))
    output.check(sources_of(edges_of(edges)), overwrite, append)
    earlier = None
    if append:
        earlier = read_manifest(output.storage, output.root)
        stored = Plan(load_rule(output.root, output.storage))
        if plan not in (None, stored, stored.k):
            raise BisError(f"{output.root} was written under another plan; leave the plan out")
        plan, ends = stored, _conformed(ends, earlier)
    assert plan is not None
    rule = rule_for(ends, plan, options)

    with output.staging() as staged:
        ops = FrameArithmetic(ends.frame)
        part = part_column(ops, ends, rule)
        ops.frame = ops.frame.withColumn("part", part)
        placed = shuffle_to_parts(ops, F.col("part"), rule.system.k)
        with plain_errors():
            placed.write.partitionBy("part").parquet(staged)
        if earlier:
            manifest = _adopt_more(output, staged, earlier)
            root = output.root
        else:
            manifest = _adopt(output, staged, ends.frame, rule.system.k)
            root = staged
            save_rule(rule, f"{root}/{LAYOUT_PLAN}", output.storage)
        metrics = _measure(ends.frame, root, manifest)
        commit_manifest(output.storage, root, manifest)
        output.storage.write(f"{root}/{META}/metrics.json", json.dumps(metrics.to_dict()).encode())
        if not earlier:
            output.replace_with(staged)
    return metrics


def _storable(edges: Endpoints) -> Endpoints:
    """Name the ends src and dst, and drop a `part` that came from `assign`."""
    if edges.frame.isStreaming:
        raise BisError("a stream cannot be stored at once; append its batches in foreachBatch")
    columns, renamed = [], {edges.src_name: "src", edges.dst_name: "dst"}
    if len(renamed) < 2:
        raise BisError(f"src and dst must be two columns, got {edges.src_name!r} for both")
    for field in edges.frame.schema:
        if field.name in renamed or field.name.lower() not in ("src", "dst", "part"):
            columns.append(named(field.name).alias(renamed.get(field.name, field.name)))
        elif PARTS_KEY not in field.metadata:
            raise BisError(
                f"a layout uses the name {field.name!r} itself; rename or drop that column"
            )
    return replace(edges, frame=edges.frame.select(columns), src_name="src", dst_name="dst")


def _conformed(edges: Endpoints, manifest: Manifest) -> Endpoints:
    """Give new edges the stored schema, if that only reorders columns and widens integers."""
    given, stored = (
        {f.name: f.dataType.simpleString() for f in s}
        for s in (edges.frame.schema, manifest.schema)
    )

    def fits(new: str, old: str) -> bool:
        return new == old or (old in INTEGERS and new in INTEGERS[: INTEGERS.index(old)])

    if given.keys() != stored.keys() or not all(fits(given[name], stored[name]) for name in given):
        raise BisError(f"the layout has the columns {stored}, and the new edges {given}; cast them")
    columns = [
        (named(name) if given[name] == type_ else named(name).cast(type_)).alias(name)
        for name, type_ in stored.items()
    ]
    return replace(edges, frame=edges.frame.select(columns))


def _adopt(output: Output, staged: str, edges: DataFrame, k: int) -> Manifest:
    """Give the written files their final names, and each empty part an empty file."""
    storage, files = output.storage, _move_files(output, staged, staged, k)
    if not all(files):
        edges.limit(0).write.parquet(f"{staged}/empty")
        model = next(e for e in storage.children(f"{staged}/empty") if e.name.endswith(".parquet"))
        data = storage.read(model.path, model.size)
        storage.delete(f"{staged}/empty")
        for part in (part for part in range(k) if not files[part]):
            files[part][name := _file_name(part)] = len(data)
            storage.write(f"{staged}/part={part}/{name}", data)
    schema = edges.sparkSession.read.parquet(literal(f"{staged}/part=0")).schema
    return Manifest(1, schema, files)


def _adopt_more(output: Output, staged: str, earlier: Manifest) -> Manifest:
    """Move the written files into the layout, where they count once a manifest lists them."""
    for part, listed in enumerate(earlier.files):
        for entry in output.storage.children(f"{output.root}/part={part}"):
            if entry.name.startswith("edges-") and entry.name not in listed:
                output.storage.delete(entry.path)  # Left by an append that was killed.
    added = _move_files(output, staged, output.root, len(earlier.files))
    files = [old | new for old, new in zip(earlier.files, added, strict=True)]
    return Manifest(earlier.generation + 1, earlier.schema, files)


def _move_files(output: Output, staged: str, root: str, k: int) -> list[dict[str, int]]:
    files: list[dict[str, int]] = [{} for _ in range(k)]
    for folder in output.storage.children(staged):
        if folder.name.startswith("part="):
            part = int(folder.name.removeprefix("part="))
            for entry in output.storage.children(folder.path):
                if entry.name.startswith("part-"):
                    files[part][name := _file_name(part)] = entry.size
                    output.storage.rename(entry.path, f"{root}/{folder.name}/{name}")
    return files


def _file_name(part: int) -> str:
    """Return a new name that ends as Spark's bucket files do."""
    return f"edges-{uuid.uuid4().hex}_{part:05}.parquet"


def _measure(edges: DataFrame, root: str, manifest: Manifest) -> Metrics:
    """Count what is on disk, which also shows that it can be read."""
    reader = edges.sparkSession.read.schema(manifest.schema).option("basePath", root)
    stored = reader.parquet(*(literal(f"{root}/part={i}") for i in range(len(manifest.files))))
    return evaluate(stored, part="part", k=len(manifest.files))
