"""Detect the dialect of a CSV file or a plain edge list."""

import re
from dataclasses import replace
from typing import NamedTuple

from spark_bis.errors import BisError, brief
from spark_bis.readers.files.sample import Sample
from spark_bis.readers.guessing.column_names import Pair, id_spaces_in_names
from spark_bis.readers.guessing.delimiters import guess_delimiter, most_common_width
from spark_bis.readers.guessing.end_columns import guess_ends
from spark_bis.readers.guessing.header_row import (
    MAX_SAMPLED_ROWS,
    Row,
    find_table_start,
    header_behind_other_mark,
    names_in_comment,
)
from spark_bis.readers.guessing.sections import starts_like_vertex_list
from spark_bis.readers.options import ReadOptions
from spark_bis.readers.text.dialect import (
    BLANKS,
    FOOTER,
    HIVE_DELIMITER,
    MAX_COLUMNS,
    RULER,
    WHITESPACE,
    CommentPolicy,
    Dialect,
    is_number,
    split_fields,
    trim_line,
)

_MAX_LINE_LENGTH = 1 << 16
_MAX_LINES_IN_FIELD = 50
_APOC_NAMES = {"_id", "_labels", "_start", "_end"}
"""APOC exports vertices and edges into one file with these columns."""


class _Line(NamedTuple):
    number: int
    """The line's position in the file, from 0."""
    text: str


def detect_delimited(dialect: Dialect, sample: Sample, options: ReadOptions) -> Dialect | None:
    """Complete a dialect from a sample. Return None if the file holds only comments."""
    if options.comment is not None:
        dialect = replace(dialect, comment_chars=options.comment)
    lines = _lines_with_content(sample, options.skip or 0)
    if options.header is not False and _has_ruler(lines, dialect):
        lines = [line for line in lines if not re.fullmatch(RULER, line.text.strip(BLANKS))]
        dialect = replace(dialect, has_ruler=True)
        options = replace(options, header=True)
    if all(_is_comment(line, dialect) for line in lines):
        # "# text" is surely a comment, whereas "#a #b" may be an edge.
        if sample.is_whole_file and all(re.match(r"\s*.(\W|$)", line.text) for line in lines):
            return None
        raise BisError(
            f"every line starts with one of {dialect.comment_chars!r}; if they are edges, set "
            'comment=""'
        )
    dialect = _detect_separators(dialect, lines, options)
    rows, has_joined_lines = _split_rows(lines, dialect, options.multiline)
    if not rows:
        return None
    if any(len(row.fields) > MAX_COLUMNS for row in rows):
        raise BisError(
            f"it has more than {MAX_COLUMNS:,} columns; keep fewer, or for a matrix set "
            'format="matrix"'
        )
    multiline = has_joined_lines or bool(options.multiline and dialect.quote)
    return _detect_columns(replace(dialect, multiline=multiline), sample, lines, rows, options)


def _lines_with_content(sample: Sample, skip: int) -> list[_Line]:
    """Return the lines after the skipped ones, except blank lines and a count of the rows."""
    lines = []
    for number, text in enumerate(sample.lines):
        content = text.strip(BLANKS)
        if number >= skip and content and not re.fullmatch(FOOTER, content):
            lines.append(_Line(number, text[:_MAX_LINE_LENGTH]))
    return lines


def _is_comment(line: _Line, dialect: Dialect) -> bool:
    return line.text.lstrip(BLANKS)[:1] in dialect.comment_chars


def _has_ruler(lines: list[_Line], dialect: Dialect) -> bool:
    """Tell whether the first line of text is underlined with dashes, and the next one is not."""
    texts = [line.text.strip(BLANKS) for line in lines[:50] if not _is_comment(line, dialect)]
    are_rulers = [len(text) < 5000 and bool(re.fullmatch(RULER, text)) for text in texts[:3]]
    return are_rulers in ([False, True, False], [True, False, True], [False, True])


def _detect_separators(dialect: Dialect, lines: list[_Line], options: ReadOptions) -> Dialect:
    """Add the delimiter, the quote, and how a quote inside a field is escaped."""
    texts = [line.text for line in lines if not _is_comment(line, dialect)][:MAX_SAMPLED_ROWS]
    quote = '"' if options.quote is None else options.quote
    delimiter = options.delimiter or guess_delimiter(texts, quote)
    if delimiter == HIVE_DELIMITER and options.quote is None:  # Hive never quotes a field.
        quote = ""
    with_backslash = [line.text for line in lines if "\\" + quote in line.text][:MAX_SAMPLED_ROWS]

    def count_failures(backslash_escapes: bool) -> int:
        return sum(
            split_fields(text, delimiter, quote, backslash_escapes) is None
            for text in with_backslash
        )

    backslash_escapes = count_failures(True) < count_failures(False)
    return replace(dialect, delimiter=delimiter, quote=quote, backslash_escapes=backslash_escapes)


def _split_rows(
    lines: list[_Line], dialect: Dialect, multiline: bool | None
) -> tuple[list[Row], bool]:
    """Split the lines into rows. Also return whether any quoted field spans several lines."""

    def split(text: str) -> list[str] | None:
        return split_fields(text, dialect.delimiter, dialect.quote, dialect.backslash_escapes)

    may_join_lines = multiline is not False and dialect.delimiter != WHITESPACE
    has_joined_lines = False
    rows: list[Row] = []
    next_index = 0
    for index, line in enumerate(lines):
        if index < next_index or _is_comment(line, dialect):
            continue
        fields = split(line.text)
        if fields is None and may_join_lines:
            text = line.text
            for later in range(index + 1, min(index + _MAX_LINES_IN_FIELD, len(lines))):
                text += "\n" + lines[later].text
                if dialect.quote in lines[later].text and (fields := split(text)):
                    next_index = later + 1
                    has_joined_lines = True
                    break
        if fields is None or any(fields):
            rows.append(Row(line.number, fields or []))
        if len(rows) == MAX_SAMPLED_ROWS:
            break
    return rows, has_joined_lines


def _detect_columns(
    dialect: Dialect, sample: Sample, lines: list[_Line], rows: list[Row], options: ReadOptions
) -> Dialect:
    """Add the column names, the ends, and what the file has above its edges."""
    width = most_common_width([row.fields for row in rows])
    if from_header := header_behind_other_mark(rows, width, dialect, sample, options):
        rows = from_header
        options = replace(options, header=True, skip=rows[0].line_number)
    start = find_table_start(rows, width, dialect.delimiter, sample, options)
    first_line = rows[start.first_row].line_number
    edge_rows = rows[start.first_edge_row :]
    edges = [row.fields for row in edge_rows if len(row.fields) >= 2]
    comments = [line.text for line in lines if line.number < first_line]

    if start.header:
        if len(start.header) < 2:
            header_line = brief(sample.lines[first_line])
            raise BisError(f"the header {header_line} has one column; set delimiter=")
        given_names: list[str] | None = start.header[: _used_width(start.header, edges)]
    else:
        width = _used_width([""] * width, edges)
        last_comment = comments[-1] if comments else ""
        given_names = names_in_comment(last_comment, dialect.delimiter, width, edges, options)
    names = given_names or [f"_c{position}" for position in range(width)]

    is_whole_file = sample.is_whole_file and len(rows) < MAX_SAMPLED_ROWS
    ends, ends_warning = guess_ends(
        names, edges, options, has_names=bool(given_names), is_whole_file=is_whole_file
    )
    names_are_in_comment = bool(given_names) and not start.header
    if names_are_in_comment:
        lines_above = first_line
    elif start.first_edge_row:
        lines_above = rows[start.first_edge_row - 1].line_number + 1
    else:
        lines_above = options.skip or 0
    policy = _comment_policy(edges, ends, bool(start.header), options)
    # A comment above the edges has to be listed too if it could be taken for an edge.
    lists_comments = names_are_in_comment or policy in ("edges", "unclear")
    above = (trim_line(text, dialect.delimiter) for text in sample.lines[:lines_above])
    preamble = tuple(
        text
        for text in above
        if text.strip(BLANKS) and (lists_comments or text[0] not in dialect.comment_chars)
    )
    warnings = (start.warning, ends_warning, _warning_about_joined_rows(edges, dialect, options))
    return replace(
        dialect,
        names=tuple(names),
        ends=ends,
        header=bool(start.header),
        lines_above=lines_above,
        preamble=preamble,
        comment_policy=policy,
        has_bare_names=_has_bare_names(edge_rows, ends, dialect.quote, sample),
        declared_counts=start.declared_counts or _konect_counts(comments),
        id_spaces=id_spaces_in_names(names, ends) or _konect_id_spaces(comments),
        has_vertex_rows={*names} >= _APOC_NAMES,
        warnings=tuple(warning for warning in warnings if warning),
        possible_counts=start.possible_counts,
        may_list_vertices=not options.format and ends == (0, 1) and starts_like_vertex_list(edges),
    )


def _used_width(names: list[str], rows: list[list[str]]) -> int:
    """Return the number of columns without the trailing ones that have no name and no value."""
    width = len(names)
    while width > 2 and not names[width - 1] and not any(any(row[width - 1 :]) for row in rows):
        width -= 1
    return width


def _comment_policy(
    rows: list[list[str]], ends: Pair, has_header: bool, options: ReadOptions
) -> CommentPolicy:
    if options.comment is not None:
        return "comments"
    ids = (row[end] for row in rows for end in ends if end < len(row) and row[end])
    if all(map(is_number, ids)):
        return "numbered"
    return "edges" if has_header else "unclear"


def _has_bare_names(rows: list[Row], ends: Pair, quote: str, sample: Sample) -> bool:
    """Tell whether some id is a word without quotes, in a file whose fields may be quoted."""
    ids = ((row, row.fields[end]) for row in rows for end in ends if end < len(row.fields))
    return bool(quote) and any(
        name and not is_number(name) and quote + name not in sample.lines[row.line_number]
        for row, name in ids
    )


def _warning_about_joined_rows(
    rows: list[list[str]], dialect: Dialect, options: ReadOptions
) -> str | None:
    """Return a warning if a quoted field spans lines that each look like a row of their own."""
    if options.multiline is not None or options.quote is not None:
        return None
    for fields in rows:
        lines = dialect.delimiter.join(fields).split("\n")
        if len(lines) > 1 and all(
            line.count(dialect.delimiter) == len(fields) - 1 for line in lines
        ):
            return (
                f"a quote joins {brief(lines[0])} and the lines after it into one row; if quotes "
                'are ordinary characters set quote="", or confirm with multiline=True'
            )
    return None


def _konect_counts(comments: list[str]) -> tuple[int, ...]:
    """Return the number of edges that the second line of a KONECT file declares."""
    pattern = r"% ?(?:a?sym|bip) \w+\s*\n% ?([0-9]{1,18}) \d+ \d+\s*$"
    match = re.match(pattern, "\n".join(comments[:2]))
    return (int(match[1]),) if match else ()


def _konect_id_spaces(comments: list[str]) -> tuple[str, str] | None:
    return ("left", "right") if comments and re.match(r"% ?bip\b", comments[0]) else None
