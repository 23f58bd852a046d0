"""Read the vertices that flags name, from the command line or from a file."""

from collections.abc import Callable, Sequence
from typing import Any

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from spark_bis.cli.results import unescape_formula
from spark_bis.errors import BisError, brief, warn
from spark_bis.graphs.endpoints import named
from spark_bis.spark.session import refusal
from spark_bis.spark.storage import escape_glob

_PARSERS: dict[str, Callable[[str], Any]] = {"integer": int, "string": str, "binary": bytes.fromhex}
_NO_NULL = "\0"
"""Spark reads a quoted empty field as null, unless null has another spelling."""
_CSV_ADVICE = ". A CSV file must be UTF-8, with commas and with its header in the first line"
_UNDECODED = "\ufffd"
"""The character that Spark puts in place of bytes that are not valid in a file's encoding."""


def parse_ids(texts: list[str], id_kind: str, flag: str) -> list[Any]:
    """Return ids from the command line in the kind that the edges have."""
    try:
        return list(map(_PARSERS[id_kind], texts))
    except ValueError:
        form = "whole numbers" if id_kind == "integer" else "binary, written in hexadecimal"
        raise BisError(f"{flag} must be ids, which here are {form}, got {brief(texts)}") from None


def is_csv(paths: list[str]) -> bool:
    """Tell whether `read_vertex_file` reads these paths as CSV."""
    return all(path.lower().rstrip("/").endswith((".csv", ".csv.gz")) for path in paths)


def has_undecoded_text(rows: DataFrame) -> bool:
    """Tell whether Spark's reader has met bytes that are not valid in the file's encoding."""
    row_text = F.struct(*map(named, rows.columns)).cast("string")
    return not rows.where(row_text.contains(_UNDECODED)).isEmpty()


def read_vertex_file(
    spark: SparkSession,
    paths: list[str],
    flag: str,
    names: list[str],
    id_kind: str,
    *,
    is_escaped: bool,
    extra: Sequence[str] = (),
) -> DataFrame:
    """Return some columns of ids from Parquet, or from CSV if the paths end in .csv or .csv.gz.

    `is_escaped` says that a CSV file is one of our results, in which formulas were escaped. `extra`
    names further columns, which keep their types. An empty field in one of those is null.
    """
    is_text = is_csv(paths)
    patterns = list(map(escape_glob, paths))
    if is_text:
        rows = spark.read.csv(patterns, header=True, escape='"', multiLine=True, nullValue=_NO_NULL)
    else:
        rows = spark.read.parquet(*patterns)
    types = {name.lower(): type_name for name, type_name in rows.dtypes}
    columns = []
    wanted = dict.fromkeys([*names, *extra])
    for name in wanted:
        if name.lower() not in types:
            raise BisError(
                f"{flag} needs a file with a column {name!r}, and this one has the columns "
                f"{', '.join(map(repr, rows.columns))}{_CSV_ADVICE if is_text else ''}"
            )
        column = unescape_formula(named(name)) if is_text and is_escaped else named(name)
        if name not in names:
            column = F.when(column != "", column) if is_text else column
        elif id_kind == "string":
            column = column.cast("string")
        elif id_kind == "integer" and types[name] == "string":
            error = refusal(
                f"{flag} holds the id '",
                column,
                "', and the edges have whole numbers as ids; use --string-ids",
            )
            column = F.when(
                column.isNotNull(), F.coalesce(F.expr(f"try_cast({name} AS long)"), error)
            )
        columns.append(column.alias(name))
    if is_text and has_undecoded_text(rows.select(*map(named, wanted))):
        warn(
            f"{flag} has characters that are not UTF-8, so its ids may not match; save it as UTF-8"
        )
    return rows.select(*columns)
