"""Read edges from any supported file or table."""

import re
from collections import defaultdict
from dataclasses import dataclass, replace
from functools import reduce

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.types import DecimalType

from spark_bis.errors import BisError, brief, check_choice, check_int, warn
from spark_bis.graphs.endpoints import named
from spark_bis.layouts.layout import read_partitioned
from spark_bis.layouts.manifest import is_layout, remember_sources
from spark_bis.readers.columnar import listed_files, read_columnar
from spark_bis.readers.dialect import WHITESPACE, Hints
from spark_bis.readers.names import choose_ends, output_names
from spark_bis.readers.sources import columnar_format, dialects_of, files_under, find_roots
from spark_bis.readers.survey import DECIMAL, TEXT, lossless_type
from spark_bis.readers.tables import STREAM_LOG, check_outside_tables, read_table, table_format
from spark_bis.readers.text_edges import read_text
from spark_bis.spark.file_systems import storage_for
from spark_bis.spark.session import plain_errors
from spark_bis.spark.storage import Entry, PathLike, Storage, path_text

FORMATS = ("parquet", "orc", "json", "table", "csv", "mtx", "dimacs", "metis")
_ALIASES = {"tsv": "csv", "edgelist": "csv", "snap": "csv", "jsonl": "json"}
_DELIMITERS = {"tab": "\t", "\\t": "\t", " ": WHITESPACE, "space": WHITESPACE}
_TABLE_NAME = re.compile(r"(\w+|`[^`]+`)(\.(\w+|`[^`]+`)){0,3}")


@dataclass(frozen=True)
class Reading:
    """Edges, and what was found out on the way to them."""

    edges: DataFrame
    detected: str
    dropped: int = 0


@plain_errors()
def read_edges(
    spark: SparkSession,
    path: PathLike,
    *,
    format: str | None = None,
    src: str | None = None,
    dst: str | None = None,
    delimiter: str | None = None,
    header: bool | None = None,
    encoding: str | None = None,
    comment: str | None = None,
    skip: int | None = None,
    multiline: bool | None = None,
    string_ids: bool = False,
    drop_malformed: bool = False,
) -> DataFrame:
    """Return a file, folder, glob or catalog table as src, dst and its other columns.

    Each option overrides a guess made from a small sample. Text is read once at this call, to check
    every row and to choose types that lose nothing: ids are longs only if all are written as longs.
    A malformed row is an error, or with `drop_malformed` is left out and counted in a warning.

    format: parquet, orc, json, table, csv (any delimited text), mtx, dimacs or metis.
    src, dst: column names; without a header the columns are _c0, _c1 and so on.
    delimiter: one character, or "whitespace".
    comment: the characters that start a comment; "" for none.
    skip: how many lines precede the header or the data.
    multiline: whether quoted fields span lines.
    """
    hints = Hints(format, src, dst, delimiter, header, encoding, comment, skip, multiline)
    return open_edges(spark, path_text(path), hints, string_ids, drop_malformed).edges


def open_edges(
    spark: SparkSession, path: str, hints: Hints, string_ids: bool, drop_malformed: bool
) -> Reading:
    """Do what `read_edges` does, and say what was detected."""
    hints, roots = _checked(hints), list[Entry]()
    if hints.format != "table":
        storage = storage_for(spark, path)
        roots = find_roots(storage, path)
    if roots:
        reading = _read_files(spark, storage, roots, hints, string_ids, drop_malformed)
    elif hints.format in (None, "table") and _table_exists(spark, path):
        reading = _typed(spark.table(path), "catalog table", hints, string_ids, drop_malformed)
    else:
        raise BisError(f"there is no file, folder or table {path}; check the path")
    if reading.dropped:
        warn(f"dropped {reading.dropped:,} malformed rows of {path}")
    remember_sources(reading.edges, [root.path for root in roots])
    return reading


def _read_files(
    spark: SparkSession,
    storage: Storage,
    roots: list[Entry],
    hints: Hints,
    string_ids: bool,
    drop_malformed: bool,
) -> Reading:
    if len(roots) == 1 and is_layout(storage, roots[0].path):
        layout = read_partitioned(spark, roots[0].path)
        if layout.columns[:2] == ["src", "dst"] and not (
            hints.src or hints.dst or string_ids
        ):  # As it is, so that it keeps its plan.
            return Reading(layout, _description("spark-bis layout", ["src", "dst"], layout))
        return _typed(layout, "spark-bis layout", hints, string_ids, drop_malformed)
    folders = [root.path for root in roots if root.is_dir]
    if len(roots) == len(folders) == 1 and (table := table_format(storage, folders[0])):
        frame = read_table(spark, folders[0], table)
        return _typed(frame, f"{table} table", hints, string_ids, drop_malformed)
    if folders or len(roots) > 1:
        check_outside_tables(storage, folders or [root.path.rpartition("/")[0] for root in roots])
    files = files_under(storage, roots)
    if len(roots) == len(folders) == 1 and storage.stat(f"{folders[0]}/{STREAM_LOG}"):
        logged = set(listed_files(spark, roots))
        files = (file for file in files if file.path in logged)
    first = next(files, None)
    kind = hints.format or (first and columnar_format(storage, first))
    if first and kind in ("parquet", "orc"):
        frame = read_columnar(spark, storage, roots, str(kind))
        return _typed(frame, str(kind), hints, string_ids, drop_malformed)

    listed = [first, *files] if first else []
    if folders:
        check_outside_tables(storage, {x.path.rpartition("/")[0] for x in listed}, folders[0])
    groups = dialects_of(storage, listed, hints)
    if not groups:
        raise BisError(f"{roots[0].path} holds no edges and no header; check the path")
    texts = [read_text(spark, some, d, hints, drop_malformed) for d, some in groups.items()]
    kinds: dict[str, int] = defaultdict(int)
    for name, found in (item for text in texts for item in text.kinds.items()):
        kinds[name] |= found
    types = {name: lossless_type(found) for name, found in kinds.items()}
    strings = string_ids or (kinds["src"] | kinds["dst"]) & (DECIMAL | TEXT)
    types["src"] = types["dst"] = "string" if strings else "long"
    frames = (text.frame(types) for text in texts)
    edges = reduce(lambda a, b: a.unionByName(b, allowMissingColumns=True), frames)
    dialect = texts[0].dialect
    ends = [dialect.names[place] for place in dialect.ends]
    detected = _description(dialect.describe(), ends, edges)
    others = f"; {len(texts) - 1} other dialects" if len(texts) > 1 else ""
    return Reading(edges, detected + others, sum(text.survey.malformed for text in texts))


def _typed(frame: DataFrame, kind: str, hints: Hints, strings: bool, drop_nulls: bool) -> Reading:
    """Name the ends of a frame whose columns have types already."""
    ends = choose_ends(frame.columns, hints.src, hints.dst)
    names, fields = output_names(frame.columns, ends), [frame.schema[place] for place in ends]
    ids = []
    for name, field in zip(("src", "dst"), fields, strict=True):
        column, type_ = named(name), field.dataType
        if isinstance(type_, DecimalType) and type_.scale == 0:  # As Parquet's uint64 arrives.
            column = column.cast("long" if type_.precision < 19 else "string")
        ids.append((column.cast("string") if strings else column).alias(name))
    edges = frame.toDF(*names).select(*ids, *(named(n) for n in names if n not in ("src", "dst")))
    dropped = 0
    if drop_nulls:
        dropped = edges.where("src IS NULL OR dst IS NULL").count()
        edges = edges.where("src IS NOT NULL AND dst IS NOT NULL")
    return Reading(edges, _description(kind, [field.name for field in fields], edges), dropped)


def _description(kind: str, ends: list[str], edges: DataFrame) -> str:
    return f"{kind}; src {ends[0]!r}, dst {ends[1]!r}; {edges.schema[0].dataType.typeName()} ids"


def _table_exists(spark: SparkSession, name: str) -> bool:
    try:
        return bool(_TABLE_NAME.fullmatch(name)) and spark.catalog.tableExists(name)
    except Exception:  # A file's name, such as a.b.csv, need not be a legal table name.
        return False


def _checked(hints: Hints) -> Hints:
    kind, delimiter = hints.format, _DELIMITERS.get(hints.delimiter or "", hints.delimiter)
    if kind is not None:
        kind = check_choice("format", _ALIASES.get(kind, kind), FORMATS)
    if delimiter not in (None, WHITESPACE) and not re.fullmatch(
        r'[^"\n\r\U00010000-\U0010ffff]', str(delimiter)
    ):
        raise BisError(f'delimiter must be one character or "whitespace", got {brief(delimiter)}')
    if hints.skip is not None:
        check_int("skip", hints.skip, 0, 10_000)
    if hints.header not in (None, True, False):
        raise BisError(f"header must be True, False or None, got {brief(hints.header)}")
    return replace(hints, format=kind, delimiter=delimiter)
