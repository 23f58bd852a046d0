"""Parse and survey a group of text files that share a dialect."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.types import StructType

from spark_bis.errors import BisError
from spark_bis.readers.files.sample import MAX_LINE_BYTES, is_compressed
from spark_bis.readers.files.whole_files import read_document_fields, read_document_names
from spark_bis.readers.formats import FORMATS
from spark_bis.readers.guessing.column_names import output_names, usual_ends
from spark_bis.readers.guessing.nested_fields import (
    PATH_SEPARATOR,
    choose_json_ends,
    field_at,
    field_paths,
)
from spark_bis.readers.options import ReadOptions
from spark_bis.readers.text.checks import check_quoted_ids, check_survey
from spark_bis.readers.text.dialect import MAX_COLUMNS, Dialect, PlainRows
from spark_bis.readers.text.lines import (
    MAX_LENGTH_OPTION,
    has_utf8_beyond_ascii,
    java_charset,
    read_lines,
)
from spark_bis.readers.text.plain_rows import is_plain_row, is_preamble_line, parse_plain_row
from spark_bis.readers.text.records import (
    check_document_fields,
    parse_delimited,
    parse_json,
    parse_lists,
    parse_metis,
    parse_with_pattern,
)
from spark_bis.readers.text.survey import Survey, take_survey
from spark_bis.readers.text.value_types import MARKER, MARKERS, TEXT, cast_text, in_any_column
from spark_bis.spark.scans import strict_reader
from spark_bis.spark.storage import Entry, escape_glob

_LARGE_INPUT_BYTES = 256 << 10
"""For a smaller input, the extra pass that plain rows need costs more than they save."""
_LINE_PARSERS = {
    "json": parse_json,
    "metis": parse_metis,
    "adjlist": parse_lists,
    "sif": parse_lists,
}


@dataclass(frozen=True)
class ParsedText:
    """Files that are parsed and surveyed, but whose columns have no types yet."""

    dialect: Dialect
    survey: Survey
    records: DataFrame | None = None
    """The output of the full parser. It is None if every edge is a plain row."""
    plain_lines: DataFrame | None = None
    """The plain rows, in the column `raw`, if they are not among the `records`."""
    json_schema: StructType | None = None
    """The schema of JSON Lines, whose values have types of their own."""

    @property
    def kinds(self) -> dict[str, int]:
        """The kinds of value in each column that is converted from text, by its output name."""
        if self.json_schema is None:
            names = output_names(self.dialect.names, self.dialect.ends)
            return dict(zip(names, self.survey.kinds, strict=True))
        ends = (field_at(self.json_schema, self.dialect.names[end]) for end in self.dialect.ends)
        if all(field.dataType.typeName() == "string" for field in ends):
            return {"src": TEXT, "dst": TEXT}  # JSON strings stay strings, even if they are digits.
        return dict(zip(("src", "dst"), self.survey.kinds, strict=True))

    def to_edges(self, types: dict[str, str], null_markers: Sequence[str]) -> DataFrame:
        """Return the well-formed rows as `src`, `dst` and the other columns, of the given types."""
        frames = []
        if self.plain_lines is not None:
            rows = self.plain_lines.select(parse_plain_row(F.col("raw"), self.dialect).alias("row"))
            fields = [F.col(f"row._c{position}") for position in range(len(self.kinds))]
            frames.append(self._select_typed(rows, fields, types, null_markers=()))
        if self.records is not None:
            is_good = F.col("fields").isNotNull()
            if self.survey.malformed:
                is_good &= F.col("fault").isNull()
            # Spark would push a filter down, and then split each line again for every test in it.
            good_fields = F.explode(F.when(is_good, F.array("fields")))
            rows = self.records.select("line", good_fields.alias("row"))
            fields = [F.get("row", position) for position in range(len(self.kinds))]
            frames.append(self._select_typed(rows, fields, types, null_markers))
        return frames[0] if len(frames) == 1 else frames[0].union(frames[1])

    def _select_typed(
        self,
        rows: DataFrame,
        fields: list[Column],
        types: dict[str, str],
        null_markers: Sequence[str],
    ) -> DataFrame:
        columns: dict[str, Column] = {}
        for (name, kinds), text in zip(self.kinds.items(), fields, strict=True):
            if name in ("src", "dst"):
                null_texts = list(null_markers)
            else:
                null_texts = ["", *in_any_column(null_markers)] if kinds & MARKER else [""]
            value = F.when(~text.isin(null_texts), text) if null_texts else text
            columns[name] = cast_text(value, types[name]).alias(name)
        names = output_names(self.dialect.names, self.dialect.ends)
        if self.json_schema is not None:
            rows = rows.withColumn("values", F.from_json("line", self.json_schema))
            for name, key in zip(names, self.dialect.names, strict=True):
                columns.setdefault(name, F.col("values").getField(key).alias(name))
        # In these formats, the column without a name is only a placeholder.
        if self.dialect.format in ("dimacs", "networkx") and "" in self.dialect.names:
            del columns[names[self.dialect.names.index("")]]
        ends = [columns.pop(name) for name in ("src", "dst") if name in columns]
        return rows.select(*ends, *columns.values())


def parse_files(
    spark: SparkSession, files: list[Entry], dialect: Dialect, options: ReadOptions
) -> ParsedText:
    """Parse, survey and check the files. If the sample was misleading, they are read again."""
    json_schema = None
    if _is_parsed_in_task(dialect):
        dialect = _with_keys(dialect, read_document_names(spark, files, dialect), files, options)
    elif dialect.format == "json":
        json_schema = _infer_json_schema(spark, files, dialect)
        dialect = _with_keys(dialect, list(field_paths(json_schema)), files, options)
    parsed = _parse(spark, files, dialect, options, by_position=False)

    survey = parsed.survey
    guessed_utf8 = options.encoding is None and dialect.encoding == "utf-8"
    if survey.garbled and guessed_utf8 and not has_utf8_beyond_ascii(spark, files, dialect):
        # The sample was pure ASCII, so it could not show chardet that the file is not UTF-8.
        return parse_files(spark, files, replace(dialect, encoding="cp1252"), options)
    if survey.garbled and dialect.encoding.startswith("utf-16") and not dialect.needs_python_task:
        # Hadoop looks for the line ending at every byte, and can find it between two characters.
        return parse_files(spark, files, replace(dialect, needs_python_task=True), options)
    # An edge may have the same text as a line above the edges, unless that is a usual header.
    has_repeated_preamble = survey.preamble_lines > len(dialect.preamble) * len(files)
    if has_repeated_preamble and not (dialect.header and usual_ends(dialect.names)):
        parsed = _parse(spark, files, dialect, options, by_position=True)

    check_survey(files, dialect, parsed.survey, parsed.records, options.drop_malformed)
    if parsed.survey.needless_quotes:
        check_quoted_ids(spark, files, dialect)
    return replace(parsed, json_schema=json_schema)


def _is_parsed_in_task(dialect: Dialect) -> bool:
    if not dialect.needs_python_task or dialect.format == "csv":
        return False
    return dialect.format == "json" or FORMATS[dialect.format].parse is not None


def _with_keys(
    dialect: Dialect, paths: list[str], files: list[Entry], options: ReadOptions
) -> Dialect:
    """Add the names and the ends to a dialect whose keys are known only after a full pass."""
    if sum(PATH_SEPARATOR not in path for path in paths) > MAX_COLUMNS:
        raise BisError(f"{files[0].path} has more than {MAX_COLUMNS:,} keys; keep fewer")
    names, ends = choose_json_ends(paths, options.src, options.dst)
    return replace(dialect, names=names, ends=ends)


def _parse(
    spark: SparkSession,
    files: list[Entry],
    dialect: Dialect,
    options: ReadOptions,
    by_position: bool,
) -> ParsedText:
    is_large = sum(file.size for file in files) >= _LARGE_INPUT_BYTES
    has_compression = any(is_compressed(file.path) for file in files)
    # The pattern for plain rows excludes the usual markers for null, but not a user's own.
    has_own_marker = bool(options.null) and options.null not in MARKERS
    needs_full_parser = has_own_marker or by_position or dialect.needs_python_task
    if dialect.plain and is_large and not needs_full_parser:
        lines = read_lines(spark, files, dialect)
        return _parse_mostly_plain(lines, dialect, dialect.plain, options)

    if _is_parsed_in_task(dialect):
        records = check_document_fields(read_document_fields(spark, files, dialect), dialect)
    elif dialect.format in _LINE_PARSERS:
        records = _LINE_PARSERS[dialect.format](read_lines(spark, files, dialect), dialect)
    elif dialect.pattern:
        records = parse_with_pattern(read_lines(spark, files, dialect), dialect)
    else:
        records = parse_delimited(read_lines(spark, files, dialect), dialect, by_position)
    # The aggregate of a single partition needs no shuffle, which saves a job.
    is_small = not (is_large or has_compression or dialect.needs_python_task)
    survey = take_survey(records.coalesce(1) if is_small else records, dialect, options)
    return ParsedText(dialect, survey, records)


def _parse_mostly_plain(
    lines: DataFrame, dialect: Dialect, plain: PlainRows, options: ReadOptions
) -> ParsedText:
    """Give the full parser only the lines that are not plain rows, and count the others."""
    is_plain = is_plain_row(F.col("raw"), dialect)
    is_preamble = is_preamble_line(F.col("raw"), dialect)
    records = parse_delimited(lines.where(~is_plain), dialect, by_position=False)
    others = take_survey(records, dialect, options)
    totals = lines.agg(F.count("*"), F.sum("bytes"), F.max("bytes"), F.count_if(is_preamble))
    line_count, total_bytes, longest_line, preamble_lines = totals.collect()[0]
    survey = replace(
        others,
        rows=others.rows + line_count - others.lines,
        bytes_read=total_bytes or 0,
        has_long_line=(longest_line or 0) > MAX_LINE_BYTES,
        kinds=[seen | sampled for seen, sampled in zip(others.kinds, plain.kinds, strict=True)],
    )
    # If every line outside the preamble is plain, later scans need not match the pattern again.
    plain_lines = lines.where(~is_preamble if preamble_lines == others.lines else is_plain)
    return ParsedText(dialect, survey, records if others.rows else None, plain_lines)


def _infer_json_schema(spark: SparkSession, files: list[Entry], dialect: Dialect) -> StructType:
    reader = (
        strict_reader(spark, "json")
        .option(MAX_LENGTH_OPTION, MAX_LINE_BYTES)
        .option("lineSep", dialect.newline)
        .option("mode", "DROPMALFORMED")  # The survey reports malformed lines afterwards.
    )
    if dialect.encoding.startswith("utf-16"):
        reader = reader.option("encoding", java_charset(dialect.encoding))
    elif dialect.encoding != "utf-8":
        reader = reader.option("encoding", "ISO-8859-1")
    return reader.json([escape_glob(file.path) for file in files]).schema
