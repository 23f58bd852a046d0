"""Read text files that share a dialect, and refuse what would be misread."""

from dataclasses import dataclass, replace

from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.types import StructType

from spark_bis.errors import BisError, brief, warn
from spark_bis.readers.dialect import Dialect, Hints
from spark_bis.readers.lines import MAX_LENGTH_OPTION, lost_bytes, read_lines
from spark_bis.readers.names import choose_ends, output_names, usual_ends
from spark_bis.readers.records import delimited_records, json_records, metis_records
from spark_bis.readers.sample import LONG_LINE, MAX_LINE_BYTES
from spark_bis.readers.survey import TEXT, Survey, take_survey
from spark_bis.spark.scans import strict_reader
from spark_bis.spark.storage import Entry, literal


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
            columns[name] = F.when(text != "", text).cast(types[name]).alias(name)
        if self.schema is not None:
            rows = rows.withColumn("values", F.from_json("line", self.schema))
            for name, field in zip(names, self.schema, strict=True):
                columns.setdefault(name, F.col("values").getField(field.name).alias(name))
        if self.dialect.format == "dimacs":
            del columns[names[0]]
        return rows.select(columns.pop("src"), columns.pop("dst"), *columns.values())


def read_text(
    spark: SparkSession, files: list[Entry], dialect: Dialect, hints: Hints, drop_malformed: bool
) -> TextEdges:
    """Parse some files, and survey them in one pass; two if the sample misled."""
    schema = None
    if dialect.format == "json":
        schema = _json_schema(spark, files, dialect)
        names = tuple(schema.names)
        dialect = replace(dialect, names=names, ends=choose_ends(names, hints.src, hints.dst))
    text = _parse(spark, files, dialect, schema, by_position=False)
    guessed = hints.encoding is None and dialect.encoding == "utf-8"
    if guessed and text.survey.garbled and not text.survey.accented:
        # The sample was plain ASCII, and the rest is not UTF-8.
        return read_text(spark, files, replace(dialect, encoding="cp1252"), hints, drop_malformed)
    # Data may repeat a line from above it. Only a header with the usual names cannot be an edge.
    repeated = text.survey.top > len(dialect.preamble) * len(files)
    if repeated and not (dialect.header and usual_ends(dialect.names)):
        text = _parse(spark, files, dialect, schema, by_position=True)

    survey, name = text.survey, files[0].path if len(files) == 1 else "the input"
    if survey.too_long or lost_bytes(files, survey.bytes_read):
        raise BisError(f"{name} {LONG_LINE}")
    if survey.example and not drop_malformed:
        file, fault, line = survey.example
        raise BisError(
            f"the row {brief(line)} in {file} {fault}. Malformed rows: {survey.malformed:,} (read "
            f"as {dialect.describe()}). Repair them, or drop them with drop_malformed=True"
        )
    _check_declared(name, dialect, survey, len(files), drop_malformed)
    return text


def _parse(
    spark: SparkSession,
    files: list[Entry],
    dialect: Dialect,
    schema: StructType | None,
    by_position: bool,
) -> TextEdges:
    lines = read_lines(spark, files, dialect)
    if dialect.format == "json":
        records = json_records(lines, dialect)
    elif dialect.format == "metis":
        records = metis_records(lines, dialect)
    else:
        records = delimited_records(lines, dialect, by_position)
    width = len(dialect.names) if schema is None else 2
    return TextEdges(dialect, records, take_survey(records, width), schema)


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


def _check_declared(name: str, dialect: Dialect, survey: Survey, files: int, lenient: bool) -> None:
    if not dialect.declared:
        return
    if dialect.format == "mtx" and dialect.declared[0] != dialect.declared[1]:
        warn(f"{name} is not a square matrix; row i and column i are read as one vertex")
    promised = dialect.declared[2 if dialect.format == "mtx" else 1] * files
    # DIMACS colouring files often count each edge twice.
    doubled = dialect.format == "dimacs" and 2 * survey.rows == promised
    if doubled or survey.rows + survey.malformed == promised:
        return
    message = f"{name} declares {promised:,} edges but holds {survey.rows:,}; it may be cut short"
    if not lenient:
        raise BisError(f"{message}. Repair it, or read what is there with drop_malformed=True")
    warn(message)
