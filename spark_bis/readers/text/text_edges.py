"""Read text files that share a dialect, and refuse what would be misread."""

from dataclasses import dataclass, replace

from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.types import StructType

from spark_bis.errors import BisError
from spark_bis.readers.files.sample import MAX_LINE_BYTES
from spark_bis.readers.files.whole_files import document_fields, document_names
from spark_bis.readers.formats import FORMATS
from spark_bis.readers.guessing.column_names import choose_ends, output_names, usual_ends
from spark_bis.readers.text.checks import check_survey
from spark_bis.readers.text.dialect import MAX_COLUMNS, Dialect, Hints
from spark_bis.readers.text.lines import MAX_LENGTH_OPTION, read_lines
from spark_bis.readers.text.records import (
    delimited_records,
    document_records,
    json_records,
    list_records,
    metis_records,
    shaped_records,
)
from spark_bis.readers.text.survey import TEXT, Survey, take_survey
from spark_bis.spark.scans import strict_reader
from spark_bis.spark.storage import Entry, literal

_PARSERS = {
    "json": json_records,
    "metis": metis_records,
    "adjlist": list_records,
    "sif": list_records,
}


@dataclass(frozen=True)
class TextEdges:
    """Parsed and surveyed files, whose columns are still to be given types."""

    dialect: Dialect
    records: DataFrame
    survey: Survey
    schema: StructType | None = None
    """For JSON Lines, whose values carry their own types."""

    @property
    def kinds(self) -> dict[str, int]:
        """The kinds of value in each column that is parsed from text, by its output name."""
        if self.schema is None:
            names = output_names(self.dialect.names, self.dialect.ends)
            return dict(zip(names, self.survey.kinds, strict=True))
        # Ids in quotes are strings, whatever they look like.
        quoted = all(self.schema[i].dataType.typeName() == "string" for i in self.dialect.ends)
        return {
            name: TEXT if quoted else kind
            for name, kind in zip(("src", "dst"), self.survey.kinds, strict=True)
        }

    def frame(self, types: dict[str, str]) -> DataFrame:
        """Return the well-formed rows, as src, dst and the other columns."""
        good = F.col("fields").isNotNull()
        if self.survey.malformed:
            good &= F.col("fault").isNull()
        # Not a filter: Spark would push that down, and split each line again for every test in it.
        rows = self.records.select("line", F.explode(F.when(good, F.array("fields"))).alias("row"))
        names = output_names(self.dialect.names, self.dialect.ends)
        columns: dict[str, Column] = {}
        for place, name in enumerate(self.kinds):
            text = F.get("row", place)
            columns[name] = _typed(F.when(text != "", text), types[name]).alias(name)
        if self.schema is not None:
            rows = rows.withColumn("values", F.from_json("line", self.schema))
            for name, field in zip(names, self.schema, strict=True):
                columns.setdefault(name, F.col("values").getField(field.name).alias(name))
        if self.dialect.format in ("dimacs", "networkx") and "" in self.dialect.names:
            del columns[names[self.dialect.names.index("")]]
        return rows.select(columns.pop("src"), columns.pop("dst"), *columns.values())


def _typed(text: Column, kind: str) -> Column:
    if kind != "whole":
        return text.cast(kind)
    return F.when(text.rlike("[.eE]"), text.cast("double").cast("long")).otherwise(
        text.cast("long")
    )


def read_text(
    spark: SparkSession, files: list[Entry], dialect: Dialect, hints: Hints, drop_malformed: bool
) -> TextEdges:
    """Parse some files, and survey them in one pass; two if the sample misled."""
    schema = None
    if _is_document(dialect) or dialect.format == "json":
        schema = None if dialect.in_task else _json_schema(spark, files, dialect)
        names = tuple(document_names(spark, files, dialect) if schema is None else schema.names)
        if len(names) > MAX_COLUMNS:
            raise BisError(f"{files[0].path} has more than {MAX_COLUMNS:,} keys; keep fewer")
        dialect = replace(dialect, names=names, ends=choose_ends(names, hints.src, hints.dst))
    text = _parse(spark, files, dialect, schema, hints, by_position=False)
    guessed = hints.encoding is None and dialect.encoding == "utf-8"
    if guessed and text.survey.garbled and not text.survey.accented:
        # The sample was plain ASCII, and the rest is not UTF-8.
        return read_text(spark, files, replace(dialect, encoding="cp1252"), hints, drop_malformed)
    if text.survey.garbled and dialect.encoding.startswith("utf-16") and not dialect.in_task:
        # Hadoop finds a line's end at any byte, even in the middle of two characters.
        return read_text(spark, files, replace(dialect, in_task=True), hints, drop_malformed)
    # Data may repeat a line from above it. Only a header with the usual names cannot be an edge.
    repeated = text.survey.top > len(dialect.preamble) * len(files)
    if repeated and not (dialect.header and usual_ends(dialect.names)):
        text = _parse(spark, files, dialect, schema, hints, by_position=True)
    check_survey(files, text.dialect, text.survey, text.records, drop_malformed)
    return text


def _is_document(dialect: Dialect) -> bool:
    return dialect.in_task and (
        dialect.format == "json"
        or bool(dialect.format in FORMATS and FORMATS[dialect.format].parse)
    )


def _parse(
    spark: SparkSession,
    files: list[Entry],
    dialect: Dialect,
    schema: StructType | None,
    hints: Hints,
    by_position: bool,
) -> TextEdges:
    if _is_document(dialect):
        records = document_records(document_fields(spark, files, dialect), dialect)
    elif parser := _PARSERS.get(dialect.format, shaped_records if dialect.pattern else None):
        records = parser(read_lines(spark, files, dialect), dialect)
    else:
        records = delimited_records(read_lines(spark, files, dialect), dialect, by_position)
    width, ends = (len(dialect.names), dialect.ends) if schema is None else (2, (0, 1))
    guessed_page = hints.encoding is None and dialect.encoding == "cp1252"
    return TextEdges(dialect, records, take_survey(records, width, ends, guessed_page), schema)


def _json_schema(spark: SparkSession, files: list[Entry], dialect: Dialect) -> StructType:
    reader = (
        strict_reader(spark, "json")
        .option(MAX_LENGTH_OPTION, MAX_LINE_BYTES)
        .option("lineSep", dialect.newline)
    )
    if dialect.encoding != "utf-8":
        wide = dialect.encoding.startswith("utf-16")
        reader = reader.option(
            "encoding", dialect.encoding.replace("16-", "16") if wide else "ISO-8859-1"
        )
    return reader.option("mode", "DROPMALFORMED").json([literal(f.path) for f in files]).schema
