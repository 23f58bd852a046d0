"""Detect the format and the dialect of a text file from a sample of it."""

import re
from dataclasses import replace

from spark_bis.errors import BisError
from spark_bis.readers.files.sample import Sample
from spark_bis.readers.formats import FORMATS
from spark_bis.readers.formats.definition import FileStart
from spark_bis.readers.formats.matrices import may_be_unlabelled_matrix
from spark_bis.readers.guessing.delimited import detect_delimited
from spark_bis.readers.guessing.end_columns import guess_ends
from spark_bis.readers.guessing.sections import check_one_section
from spark_bis.readers.options import ReadOptions
from spark_bis.readers.text.dialect import BLANKS, Dialect

_FORMATS_LIKE_TABLES = ("matrix", "edge-index", "adjlist", "networkx", "sif")
"""Delimited text can look like these. An option that describes a table rules them out."""
_UNSUPPORTED_FORMATS = {
    "DOT": r"(/\*.*?\*/\s*|//[^\n]*\n)*(strict\s+)?(di)?graph\b[^\n,;]*\s*\{",
    "Turtle": r"@(prefix|base)\s|PREFIX\s+\S*:\s*<",
    "HTML": r"<!doctype html|<html",
    "XML other than GraphML and GEXF": r"<\?xml|<rdf:|<graph[\s>]",
    "GDF": r"nodedef>",
    "UCINET's DL": r"dl[\s,]+n\s*=",
    "Tulip's TLP": r"\(tlp\s",
    "LEDA": r"LEDA\.GRAPH",
    "graph6 or sparse6": r">>(graph|sparse|digraph)6<<",
    "a pointer of Git LFS": r"version https://git-lfs",
    "SQL or Cypher": r"(CREATE|MERGE)\s+(\(|TABLE|CONSTRAINT)|INSERT INTO\s",
}


def detect_dialect(name: str, sample: Sample, options: ReadOptions) -> Dialect | None:
    """Return how a file is written, or None if it holds only blank lines and comments."""
    lines = [line.strip(BLANKS) for line in sample.lines]
    if not any(lines) and sample.is_whole_file:
        return None
    rows = [line for line in lines if line and line[0] not in "#%"]
    bare_name = re.sub(r"\.(gz|bz2)$", "", name.lower())
    start = FileStart(bare_name, lines, rows or ["?"], sample.is_whole_file)
    format_name = options.format or _detect_format(start, options)
    if options.format is None and format_name in ("csv", "adjlist"):
        check_one_section(sample.lines, options.skip or 0)
    base = Dialect(format_name, sample.encoding, sample.newline)
    if format_name == "csv":
        return _detect_table(base, sample, start, options)
    complete_dialect = FORMATS[format_name].complete_dialect
    if complete_dialect is None:
        return replace(base, needs_python_task=True)
    dialect = complete_dialect(base, start)
    return _with_tuple_ends(dialect, start, options) if format_name == "tuples" else dialect


def _describes_table(options: ReadOptions) -> bool:
    given = (options.src, options.dst, options.skip, options.comment)
    return any(value is not None for value in given)


def _detect_format(start: FileStart, options: ReadOptions) -> str:
    if options.delimiter is not None or options.header is not None:
        return "csv"
    for name, definition in FORMATS.items():
        is_ruled_out = name in _FORMATS_LIKE_TABLES and _describes_table(options)
        if not is_ruled_out and definition.recognises(start):
            return name
    top = "\n".join(start.rows[:10])[:2000]
    for name, pattern in _UNSUPPORTED_FORMATS.items():
        if re.match(pattern, top, re.IGNORECASE | re.DOTALL):
            raise BisError(
                f"it is {name}, which is not supported; export an edge list or GraphML, or if it "
                'is an edge list set format="csv"'
            )
    return "csv"


def _detect_table(
    base: Dialect, sample: Sample, start: FileStart, options: ReadOptions
) -> Dialect | None:
    """Detect the dialect of delimited text, unless that text is more likely a matrix."""
    given = (options.format, options.delimiter, options.header, options.multiline)
    is_confirmed = _describes_table(options) or any(value is not None for value in given)
    if is_confirmed or not may_be_unlabelled_matrix(start):
        return detect_delimited(base, sample, options)
    advice = 'say which it is with format="matrix" or format="csv"'
    if len(start.rows) > 5 or not start.is_whole_file:
        raise BisError(f"it looks more like an adjacency matrix than a list of edges; {advice}")
    dialect = detect_delimited(base, sample, options)
    warning = f"it is read as a list of edges, but may be an adjacency matrix; {advice}"
    return replace(dialect, warnings=(warning,)) if dialect else None


def _with_tuple_ends(dialect: Dialect, start: FileStart, options: ReadOptions) -> Dialect:
    """Choose the ends among the fields of printed tuples, as among the columns of a table."""
    matches = (re.fullmatch(dialect.pattern, row[:2000], re.ASCII) for row in start.rows[:1000])
    ends, warning = guess_ends(
        dialect.names,
        [list(match.groups()) for match in matches if match],
        options,
        has_names=dialect.names[0] != "_c0",
        is_whole_file=start.is_whole_file,
    )
    return replace(dialect, ends=ends, warnings=(warning,) if warning else ())
