"""Make written files a layout, once they are shown to hold every row.

A kill at any step leaves the earlier layout or the new one. Where folders can be renamed, a new
layout is finished beside its place and swapped in. An append, and any write to an object store,
moves its files in beside the old ones, and takes effect with its manifest. All that changes the
layout happens in the writer's turn.
"""

import json
import re
import uuid
from contextlib import suppress
from dataclasses import dataclass, replace

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.types import IntegerType, StructField, StructType

from spark_bis.errors import BisError
from spark_bis.layouts.locking import Writer
from spark_bis.layouts.manifest import (
    OUR_FILES,
    Manifest,
    commit_manifest,
    is_layout,
    newest_manifest,
    read_manifest,
    with_sealed,
)
from spark_bis.layouts.output import Output
from spark_bis.partitioning.metrics import Metrics, deferred, evaluate
from spark_bis.partitioning.plan import Plan
from spark_bis.partitioning.plan_files import (
    LAYOUT_PLAN,
    META,
    generation_of,
    labels_name,
    pending_plan,
    read_rule,
    write_rule,
)
from spark_bis.plans.format import MAX_PLAN_BYTES
from spark_bis.plans.rule import Rule
from spark_bis.spark.scans import strict_reader
from spark_bis.spark.session import plain_errors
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
    spark: SparkSession,
    output: Output,
    writer: Writer,
    staged: Staged,
    overwrite: bool,
    append: bool,
) -> Metrics:
    """Add staged files to the layout that is there now, or put them in its place."""
    storage, k = output.storage, len(staged.files)
    paths = [entry.path for entries in staged.files for entry in entries]
    rows = _rows(spark, staged.folder, staged.schema, paths)
    metrics = None if append else evaluate(rows, part="part", k=k)
    if (found := metrics.edges if metrics else rows.count()) != staged.rows:
        raise BisError(
            f"the files for {output.root} hold {found:,} rows where {staged.rows:,} were "
            "written, so nothing was changed; check the output committer and the file system"
        )
    swaps = not append and moves_folders(output.root)
    root = staged.folder if swaps else output.root
    with writer.turn():
        output.check_mode(overwrite, append)
        dead = writer.dead()
        _tidy(storage, output.root, writer, files=bool(dead))
        for name in dead:
            writer.remove(name)
        first = Manifest(
            generation_of(storage, root) + 1, staged.schema, [{} for _ in range(k)], (), 0
        )
        manifest = _appended(storage, root, staged) if append else first
        try:
            if not append:
                writer.check()
                write_rule(staged.rule, storage, pending_plan(root, manifest.generation))
            manifest = _moved_in(storage, staged, root, manifest, append)
            commit_manifest(storage, root, manifest, writer)
        except BaseException:
            with suppress(Exception):
                _tidy(storage, root, writer, files=True)
            raise
        # The write has happened, and a writer that has lost its turn by now must not deny that.
        with suppress(BisError):
            _tidy(storage, root, writer, files=not append and not swaps)
            if metrics:
                storage.write(f"{root}/{META}/metrics.json", json.dumps(metrics.to_dict()).encode())
                _drop_replaced(storage, root, writer, staged.rule)
            else:
                storage.delete(f"{root}/{META}/metrics.json")
        if swaps:
            writer.check()
            output.replace_with(root)
    spark.catalog.refreshByPath(output.root)

    @plain_errors()
    def measure() -> Metrics:
        paths = [path for some in with_sealed(storage, root, manifest).paths(root) for path in some]
        return evaluate(_rows(spark, root, manifest.schema, paths), part="part", k=k)

    known = {"parts": k} | ({} if manifest.rows is None else {"edges": manifest.rows})
    return metrics or deferred(measure, known)


def _appended(storage: Storage, root: str, staged: Staged) -> Manifest:
    """Return the next manifest, unless the layout has been replaced since the rows were placed."""
    earlier = newest_manifest(storage, root)
    types = ([(x.name, x.dataType.simpleString()) for x in y.schema] for y in (earlier, staged))
    if Plan(read_rule(storage, root)) != Plan(staged.rule) or next(types) != next(types):
        raise BisError(f"another job replaced {root} meanwhile, so nothing was added; append again")
    return earlier.following()


def _moved_in(
    storage: Storage, staged: Staged, root: str, manifest: Manifest, append: bool
) -> Manifest:
    """Give the files their final names, and each part of a new layout at least an empty one."""
    for part, (entries, files) in enumerate(zip(staged.files, manifest.files, strict=True)):
        for entry in entries:
            files[name := _file_name(part)] = entry.size
            storage.rename(entry.path, f"{root}/part={part}/{name}")
        if not (files or append):
            files[name := _file_name(part)] = len(staged.empty)
            storage.write(f"{root}/part={part}/{name}", staged.empty)
    return replace(manifest, rows=None if manifest.rows is None else manifest.rows + staged.rows)


def _file_name(part: int) -> str:
    """Return a new name that ends as Spark's bucket files do."""
    return f"{OUR_FILES}{uuid.uuid4().hex}_{part:05}.parquet"


def _rows(spark: SparkSession, root: str, stored: StructType, paths: list[str]) -> DataFrame:
    schema = StructType([*stored, StructField("part", IntegerType())])
    if not paths:
        return spark.range(0).select(*(F.lit(None).cast(x.dataType).alias(x.name) for x in schema))
    reader = strict_reader(spark, "parquet").schema(schema).option("basePath", root)
    return reader.load(list(map(literal, paths)))


def _tidy(storage: Storage, root: str, writer: Writer, files: bool) -> None:
    """Put a committed plan in its usual place, and remove what no manifest took up.

    Only what was listed while the turn lasted is removed, so it is never another writer's.
    """
    if not is_layout(storage, root):
        return
    inside = storage.children(f"{root}/{META}")
    writer.check()
    drafts = [entry for entry in inside if entry.name.endswith(".tmp")]
    for entry in drafts:  # First, so that a stalled writer can no longer commit.
        storage.delete(entry.path)
    generation, doomed = generation_of(storage, root), []
    pending = storage.stat(pending_plan(root, generation))
    plan = storage.read(pending.path, MAX_PLAN_BYTES) if pending else None
    with suppress(BisError):  # Nothing is taken from a damaged layout before it has been replaced.
        if files or drafts:
            paths = read_manifest(storage, root).paths(root) if generation else []
            listed = {path.rpartition("/")[2] for part in paths for path in part}
            found = (x for y in _part_folders(storage, root).values() for x in storage.children(y))
            doomed = [x for x in found if x.name.startswith(OUR_FILES) and x.name not in listed]
    # The first plan stays, as the sign that the folder is an unfinished layout.
    doomed += [x for x in inside if generation and re.fullmatch(r"plan-\d+\.json", x.name)]
    writer.check()
    if plan:
        storage.write(f"{root}/{LAYOUT_PLAN}", plan)
    for entry in doomed:
        storage.delete(entry.path)


def _drop_replaced(storage: Storage, root: str, writer: Writer, rule: Rule) -> None:
    """Remove what is left of a layout that was overwritten in place."""
    kept = labels_name(table.digest) if (table := rule.labeling.table) else None
    doomed = [path for part, path in _part_folders(storage, root).items() if part >= rule.system.k]
    inside = storage.children(f"{root}/{META}")
    for path in doomed + [
        x.path for x in inside if x.name.startswith("labels-") and x.name != kept
    ]:
        writer.check()
        storage.delete(path)


def _part_folders(storage: Storage, root: str) -> dict[int, str]:
    found = ((re.fullmatch(r"part=(\d+)", entry.name), entry) for entry in storage.children(root))
    return {int(match[1]): entry.path for match, entry in found if match and entry.is_dir}
