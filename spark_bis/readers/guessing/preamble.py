"""Clues to lines at the top of a table that are neither its header nor its edges."""

import re

from spark_bis.readers.guessing.column_names import named_pairs
from spark_bis.readers.text.dialect import is_number

Rows = list[list[str]]
_UNIT = re.compile(
    r"(?i)|-+|\[.*\]|\(.*\)|#|%|\$|ids?|int(eger)?\d*|long|str(ing)?|text|float\d*|double|numeric|number"
    r"|bool(ean)?|date(time)?|count|none|unit(les)?s|[kcm]?m|mi(les)?|m?s|sec(onds)?|min(utes)?|h(ours)?|k?g|usd|eur"
)


def is_count(text: str) -> bool:
    """Tell whether a field is a whole number from 0 up."""
    return bool(re.fullmatch(r"[0-9]{1,18}", text))


def count_lines(rows: Rows, width: int) -> int:
    """Return how many leading rows hold only counts, and do not fit the columns."""
    odd = 0
    while odd < min(len(rows), 2) and len(rows[odd]) != width and 0 < len(rows[odd]) <= 3:
        if not all(map(is_count, rows[odd])):
            break
        odd += 1
    below = rows[odd:]
    # The last count is of the edges, and the rows must bear it out as far as they go.
    plausible = odd and len(below) > 2 and int(rows[odd - 1][-1]) >= len(below)
    return odd if plausible and all(len(row) == width for row in below[:5]) else 0


def may_be_counts(rows: Rows) -> tuple[int, ...]:
    """Return the first row if it could be the numbers of the vertices and of the edges below it."""
    first, below = rows[0], rows[1:]
    if len(below) < 4 or len(first) > 3 or not all(map(is_count, first)):
        return ()
    ids = {text for row in below for text in row[:2]}
    return (
        tuple(map(int, first)) if int(first[0]) >= len(ids) and int(first[-1]) >= len(below) else ()
    )


def are_the_counts(counts: tuple[int, ...], below: Rows) -> bool:
    """Tell whether a row gives exactly the numbers of vertices and edges of a whole file."""
    ids = {text for row in below for text in row[:2]}
    top = max(map(int, filter(is_count, ids)), default=0)
    return counts[-1] == len(below) and counts[0] in (len(ids), top, top + 1)


def lacks_index_name(first: list[str], below: Rows, quoted: bool) -> bool:
    """Tell whether a header is one field short, as R writes it above row names."""
    fits = bool(below) and all(len(row) == len(first) + 1 for row in below[:20])
    if not fits or len(first) < 2 or any(map(is_number, first)):
        return False
    return len({row[0] for row in below}) == len(below) and (
        quoted or bool(named_pairs([*first, "-"]))
    )


def numbers_the_columns(first: list[str]) -> bool:
    """Tell whether a row is 0, 1, 2 and so on, as pandas heads columns that have no names."""
    numbers = first[1:] if first[:1] == [""] else first
    return len(numbers) > 1 and numbers == [str(place) for place in range(len(numbers))]


def is_surely_numbering(first: list[str], below: Rows) -> bool:
    """Tell whether such a row cannot be an edge: its first field is empty, or the ids are words."""
    return bool(below) and (
        not first[0] or not any(is_number(text) for row in below for text in row[:2])
    )


def may_be_numbering(first: list[str], below: Rows) -> bool:
    """Tell whether such a row is out of place as an edge. In a path, 0 comes up only once too."""
    if len(below) < 4 or len({row[0] for row in below}) == len(below):
        return False
    return first == below[0] or not any("0" in row[:2] for row in below)


def gives_units(row: list[str], below: Rows) -> bool:
    """Tell whether the row under a header gives units or types, over a column of numbers."""
    if len(below) < 2 or not all(_UNIT.fullmatch(text[:40]) for text in row):
        return False
    if {*row[:2]} & {text for other in below for text in other[:2]} - {""}:
        return False
    return any(
        text and all(i < len(x) and is_number(x[i]) for x in below) for i, text in enumerate(row)
    )
