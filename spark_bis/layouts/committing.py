"""Make written files a layout, once they are shown to hold every row.

A kill at any step leaves the earlier layout or the new one. Where folders can be renamed, a new
layout is finished beside its place and swapped in. An append, and any write to an object store,
moves its files in beside the old ones, and takes effect with its manifest.
"""

import json
import re
import uuid
from contextlib import suppress
from dataclasses import dataclass

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.types import IntegerType, StructField, StructType

from spark_bis.errors import BisError
from spark_bis.layouts.manifest import (
    OUR_FILES,
    Manifest,
    commit_manifest,
    is_layout,
    read_manifest,
)
from spark_bis.layouts.output import Output
from spark_bis.partitioning.metrics import Metrics, evaluate
from spark_bis.partitioning.plan_files import (
    LAYOUT_PLAN,
    META,
    generation_of,
    labels_name,
    pending_plan,
    write_rule,
)
from spark_bis.plans.format import MAX_PLAN_BYTES
from spark_bis.plans.rule import Rule
from spark_bis.spark.scans import strict_reader
from spark_bis.spark.storage import Entry, Storage, literal, moves_folders


@dataclass(frozen=True)
class Staged:
    """What Spark has written into a hidden folder."""

    folder: str
    files: list[list[Entry]]
    """By part."""
    rows: int
    """As counted on their way to the writer."""
    empty: bytes
    """A file without rows, if some part needs one."""
    schema: StructType
    rule: Rule


def commit(
    spark: SparkSession, output: Output, staged: Staged, earlier: Manifest | None
) -> Metrics:
    """Add staged files to an `earlier` layout, or put them in place of whatever layout is there."""
    storage = output.storage
    swaps = earlier is None and moves_folders(output.root)
    root = staged.folder if swaps else output.root
    _tidy(storage, root)
    generation = generation_of(storage, root) + 1
    try:
        if earlier is None:
            write_rule(staged.rule, storage, pending_plan(root, generation))
        manifest = _moved_in(storage, staged, root, generation, earlier)
        metrics = evaluate(_listed_rows(spark, root, manifest), part="part", k=len(manifest.files))
        expected = staged.rows + (_listed_rows(spark, root, earlier).count() if earlier else 0)
        if metrics.edges != expected:
            raise BisError(
                f"the files for {output.root} hold {metrics.edges:,} rows where {expected:,} were "
                "written, so nothing was changed; check the output committer and the file system"
            )
        commit_manifest(storage, root, manifest)
    finally:
        _tidy(storage, root)
    storage.write(f"{root}/{META}/metrics.json", json.dumps(metrics.to_dict()).encode())
    if swaps:
        output.replace_with(root)
    elif earlier is None:
        _drop_replaced(storage, root, manifest, staged.rule)
    spark.catalog.refreshByPath(output.root)
    return metrics


def _moved_in(
    storage: Storage, staged: Staged, root: str, generation: int, earlier: Manifest | None
) -> Manifest:
    """Give the files their final names, and each part without any an empty one."""
    files = [dict(sizes) for sizes in earlier.files] if earlier else [{} for _ in staged.files]
    for part, entries in enumerate(staged.files):
        for entry in entries:
            files[part][name := _file_name(part)] = entry.size
            storage.rename(entry.path, f"{root}/part={part}/{name}")
        if not files[part]:
            files[part][name := _file_name(part)] = len(staged.empty)
            storage.write(f"{root}/part={part}/{name}", staged.empty)
    return Manifest(generation, earlier.schema if earlier else staged.schema, files)


def _file_name(part: int) -> str:
    """Return a new name that ends as Spark's bucket files do."""
    return f"{OUR_FILES}{uuid.uuid4().hex}_{part:05}.parquet"


def _listed_rows(spark: SparkSession, root: str, manifest: Manifest) -> DataFrame:
    schema = StructType([*manifest.schema, StructField("part", IntegerType())])
    reader = strict_reader(spark, "parquet").schema(schema).option("basePath", root)
    return reader.load([literal(path) for paths in manifest.paths(root) for path in paths])


def _tidy(storage: Storage, root: str) -> None:
    """Put a committed plan in its usual place, and remove what no manifest took up."""
    if not is_layout(storage, root):
        return
    generation = generation_of(storage, root)
    if storage.stat(plan := pending_plan(root, generation)):
        storage.write(f"{root}/{LAYOUT_PLAN}", storage.read(plan, MAX_PLAN_BYTES))
        storage.delete(plan)
    with suppress(BisError):  # Nothing is taken from a damaged layout before it has been replaced.
        paths = read_manifest(storage, root).paths(root) if generation else []
        listed = {path.rpartition("/")[2] for part in paths for path in part}
        for folder in _part_folders(storage, root).values():
            for entry in storage.children(folder):
                if entry.name.startswith(OUR_FILES) and entry.name not in listed:
                    storage.delete(entry.path)
    for entry in storage.children(f"{root}/{META}"):
        # The first plan stays, as the sign that the folder is an unfinished layout.
        if generation and re.fullmatch(r"plan-\d+\.json|.*\.tmp", entry.name):
            storage.delete(entry.path)


def _drop_replaced(storage: Storage, root: str, manifest: Manifest, rule: Rule) -> None:
    """Remove what is left of a layout that was overwritten in place."""
    for part, folder in _part_folders(storage, root).items():
        if part >= len(manifest.files):
            storage.delete(folder)
    table = rule.labeling.table
    for entry in storage.children(f"{root}/{META}"):
        if entry.name.startswith("labels-") and not (
            table and entry.name == labels_name(table.digest)
        ):
            storage.delete(entry.path)


def _part_folders(storage: Storage, root: str) -> dict[int, str]:
    found = ((re.fullmatch(r"part=(\d+)", entry.name), entry) for entry in storage.children(root))
    return {int(match[1]): entry.path for match, entry in found if match and entry.is_dir}
