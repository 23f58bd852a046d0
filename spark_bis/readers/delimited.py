"""Detect the delimiter, header and endpoint columns of a CSV file or a plain edge list."""

import re
from collections import Counter
from dataclasses import replace

from spark_bis.errors import BisError, brief
from spark_bis.readers.dialect import BLANKS, WHITESPACE, Dialect, Hints, split, trimmed
from spark_bis.readers.names import choose_ends, usual_ends
from spark_bis.readers.sample import Sample

_DELIMITERS = ("\t", ";", "|", ",", WHITESPACE)
_NUMBER = re.compile(r"[-+]?(\d+([.,]\d*)?|\.\d+)([eE][-+]?\d+)?")
_MISSING = {"", "na", "n/a", "nan", "null", "none"}
_GENERIC = re.compile(
    r"(id|node|vertex|user|person|name|col(umn)?|protein|gene|item|u|v)[\W_]?[ab012]?"
)
_MAX_ROWS = 1000
_MAX_TITLES = 20
_MAX_WIDTH = 1 << 16

_Rows = list[tuple[int, list[str]]]
"""Fields by line number; none for a line whose quotes do not pair up."""


def detect_delimited(base: Dialect, sample: Sample, hints: Hints) -> Dialect | None:
    """Complete a dialect from a sample; None if the file holds only comments."""
    marks = base.marks if hints.comment is None else hints.comment
    lines = [(i, line[:_MAX_WIDTH]) for i, line in enumerate(sample.lines) if line.strip(BLANKS)]
    lines = [(i, line) for i, line in lines if i >= (hints.skip or 0)]
    plain = [(i, line) for i, line in lines if line.lstrip(BLANKS)[0] not in marks][:_MAX_ROWS]
    if not plain:
        if sample.whole and all(re.match(r"\s*.(\W|$)", line) for _, line in lines):
            return None
        raise BisError(
            f'every line starts with one of {marks!r}; if they are edges, set comment=""'
        )
    delimiter = hints.delimiter or _delimiter([line for _, line in plain])
    rows, backslash, multiline = _rows(lines, marks, delimiter, hints.multiline)
    if not rows:
        return None
    width = _width([fields for _, fields in rows])
    at = _named_header(rows, width, hints) if hints.header is not False else None
    header = at is not None
    if at is None:
        at = _first_full_row(rows, width) if hints.skip is None else 0
        header = _is_header(rows[at:], width, delimiter) if hints.header is None else hints.header
    number, names = rows[at]
    data = [fields for _, fields in rows[at + header :] if len(fields) >= 2]
    if len(names) < 2 and header:
        raise BisError(f"the header {brief(sample.lines[number])} has one column; set delimiter=")

    if header:
        while len(names) > 2 and not names[-1] and not any(any(r[len(names) - 1 :]) for r in data):
            names = names[:-1]
        ends = choose_ends(names, hints.src, hints.dst)
    else:
        while width > 2 and not any(any(fields[width - 1 :]) for fields in data):
            width -= 1
        names, ends = _unnamed([x for i, x in lines if i < number], delimiter, width, hints)
    numeric = all(_is_number(r[end]) for r in data for end in ends if end < len(r) and r[end])
    kind = "numbered" if numeric else "edges" if header else "unclear"
    kind = kind if hints.comment is None else "comments"
    skipped = rows[at - 1][0] + 1 if at else hints.skip or 0
    top = number + 1 if header else skipped
    above = (trimmed(line, delimiter) for line in sample.lines[:top])
    return replace(
        base,
        delimiter=delimiter,
        names=tuple(names),
        ends=ends,
        header=header,
        top=top,
        preamble=tuple(
            x
            for x in above
            if x.strip(BLANKS) and (x[0] not in marks or kind in ("edges", "unclear"))
        ),
        marks=marks,
        marked_rows=kind,
        backslash=backslash,
        multiline=multiline,
    )


def _delimiter(lines: list[str]) -> str:
    if excel := re.fullmatch(r'"?sep=(.)"?\r?', lines[0], re.IGNORECASE):
        return excel[1]

    def merit(delimiter: str) -> tuple[bool, int, float]:
        rows = [split(x, delimiter) or split(x, delimiter, True) or [] for x in lines[:200]]
        width = _width(rows)
        full = [fields for fields in rows if len(fields) == width]
        numeric = sum(_is_number(fields[0]) and _is_number(fields[1]) for fields in full)
        named = any(usual_ends(fields) for fields in full[:_MAX_TITLES])
        # Names hold spaces far more often than they hold commas, and tabs hardly ever.
        bonus = {WHITESPACE: 0, "\t": 0.5}.get(delimiter, 0.49) if full else -1
        if delimiter == WHITESPACE:
            named &= not any(d in "".join(full[0]) for d in _DELIMITERS[:-1]) if full else False
        return named, round(2 * numeric / len(rows)), len(full) / len(rows) + bonus

    merits = {delimiter: merit(delimiter) for delimiter in _DELIMITERS}
    best = [delimiter for delimiter in _DELIMITERS if merits[delimiter] == max(merits.values())]
    if merits[best[0]][2] < 0:
        raise BisError(f"its rows have one column, such as {brief(lines[0])}; set delimiter=")
    if len(best) > 1 and not any(merits[best[0]][:2]):
        raise BisError(
            f"both {best[0]!r} and {best[1]!r} could separate its columns; set delimiter="
        )
    if best[0] == "\t" and all(re.fullmatch(r"\s*\d+\s+\d+\s*", line) for line in lines):
        return WHITESPACE  # Such lists often mix tabs with spaces further down.
    return best[0]


def _rows(
    lines: list[tuple[int, str]], marks: str, delimiter: str, multiline: bool | None
) -> tuple[_Rows, bool, bool]:
    """Split lines, and say whether backslashes escape quotes and whether quotes span lines."""
    quoted = [line for _, line in lines if '\\"' in line][:_MAX_ROWS]
    failures = [sum(split(x, delimiter, slash) is None for x in quoted) for slash in (False, True)]
    backslash = failures[1] < failures[0]
    rows, joined, at = _Rows(), False, 0
    while at < len(lines) and len(rows) < _MAX_ROWS:
        number, text = lines[at]
        if text.lstrip(BLANKS)[0] in marks:
            at += 1
            continue
        fields, used = split(text, delimiter, backslash), 1
        if fields is None and multiline is not False and delimiter != WHITESPACE:
            for extra, (_, line) in enumerate(lines[at + 1 : at + 50], 2):
                text += "\n" + line
                if '"' in line and (fields := split(text, delimiter, backslash)):
                    used, joined = extra, True
                    break
        if fields is None or any(fields):
            rows.append((number, fields or []))
        at += used
    return rows, backslash, joined or bool(multiline)


def _width(rows: list[list[str]]) -> int:
    """Return the most common number of fields; in a tie, rows of numbers come first."""
    ordered = sorted(rows, key=lambda fields: not any(map(_is_number, fields[:1])))
    widths = Counter(len(fields) for fields in ordered if len(fields) >= 2)
    return widths.most_common(1)[0][0] if widths else 2


def _named_header(rows: _Rows, width: int, hints: Hints) -> int | None:
    """Return the row that holds the user's column names or the usual ones, below any titles."""
    wanted = {name.lower() for name in (hints.src, hints.dst) if name}
    fitting = 0
    for at, (_, fields) in enumerate(rows[: _MAX_TITLES if hints.skip is None else 1]):
        named = wanted and wanted <= {field.lower() for field in fields}
        below = len(rows[at + 1][1]) if at + 1 < len(rows) else 0
        if (named or usual_ends(fields)) and (len(fields) in (width, below) or len(rows) < at + 4):
            return at
        # More than one row that fits the columns is data, not a title, and so is a row of numbers.
        fitting += len(fields) == width and all(fields)
        if fitting > 1 or (fields and all(map(_is_number, fields[:2]))):
            break
    return None


def _first_full_row(rows: _Rows, width: int) -> int:
    """Return the first row that is not a title: words that do not fill the columns."""
    for at, (_, fields) in enumerate(rows[:_MAX_TITLES]):
        filled = [field for field in fields if field]
        below = [other for _, other in rows[at + 1 :] if len(other) == width]
        if not filled or _is_number(filled[0]) or (len(fields) == width and len(filled) > 1):
            return at
        if not below or not (any(map(_is_number, below[-1])) or " " in filled[0]):
            return at
    return 0


def _is_header(rows: _Rows, width: int, delimiter: str) -> bool:
    """Tell whether the first row, which has none of the usual names, is a header."""
    first, below = rows[0][1], [fields for _, fields in rows[1:] if len(fields) == width]
    if len(first) != width or not below or any(map(_is_number, first)):
        return False
    ids = {field for fields in below for field in fields[:2]}
    if not ids.isdisjoint(first[:2]) or any(field.lower() in _MISSING for field in first[:2]):
        return False
    columns = list(zip(*below, strict=True))
    for name, values in zip(first, columns, strict=True):
        numbers = sum(map(_is_number, values))
        if name.lower() not in _MISSING and 2 * numbers > len(values):
            return True
    shapes = [{_shape(value) for value in values} for values in columns[:2]]
    alike = [_shape(name) in shape for name, shape in zip(first, shapes, strict=False)]
    if not any(alike) and all(_GENERIC.fullmatch(name.lower()) for name in first[:2]):
        return True
    if all(alike) and (delimiter == WHITESPACE or re.search(r"[\d@/:]", first[0])):
        return False
    raise BisError(
        f"its first row, {brief(first)}, could be a header or an edge; "
        "say which with header=True or header=False"
    )


def _unnamed(
    comments: list[str], delimiter: str, width: int, hints: Hints
) -> tuple[list[str], tuple[int, int]]:
    """Name the columns after the last comment above them, as SNAP writes it, or else by number."""
    names = split(comments[-1].lstrip(BLANKS + "#%"), delimiter) if comments else None
    numbered = any(name and name.startswith("_c") for name in (hints.src, hints.dst))
    if names and len(names) == width and usual_ends(names) and not numbered:
        return names, choose_ends(names, hints.src, hints.dst)
    names = [f"_c{place}" for place in range(width)]
    src = hints.src or ("_c1" if hints.dst == "_c0" else "_c0")
    return names, choose_ends(names, src, hints.dst or ("_c0" if src == "_c1" else "_c1"))


def _shape(value: str) -> str:
    """Return a value with its digits and its words reduced, but a stem before a number kept."""
    if re.fullmatch(r"[^\W\d]+\d+", value) and not re.fullmatch(r"[0-9a-fA-F]{6,}", value):
        return re.sub(r"\d+", "9", value)
    return "".join(sorted({"9" if c.isdigit() else c for c in value if c.isdigit() or c in "@/:"}))


def _is_number(field: str) -> bool:
    return len(field) < 400 and bool(_NUMBER.fullmatch(field))
