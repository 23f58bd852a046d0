"""Recognise a file that has a list of vertices beside its edges, so that it is not one table."""

import re

from spark_bis.errors import BisError, brief
from spark_bis.readers.guessing.column_names import usual_ends
from spark_bis.readers.text.dialect import BLANKS, is_number

_MAX_SECTIONS = 8
_MAX_SKIP = 10_000
_DELIMITERS = "\t,;|"


def check_one_section(lines: list[str], skip: int) -> None:
    """Raise an error if one run of lines lists vertices, and the next or last one links them."""
    sections = _split_sections(lines, skip)[:_MAX_SECTIONS]
    for index, (start, later) in enumerate(sections[1:]):
        _, earlier = sections[index]
        advice = "save the edges in a file of their own"
        if _lists_vertices_of(earlier, later):
            advice += f", or set skip={start}" if start <= _MAX_SKIP else ""
        elif not _lists_vertices_of(later, earlier):
            continue
        raise BisError(
            f"it has a section of vertices and a section of edges, and the second starts with "
            f'{brief(later[0])}; {advice}. If all of it is edges, set format="csv"'
        )


def starts_like_vertex_list(rows: list[list[str]]) -> bool:
    """Tell whether all sampled rows have a number of their own, and then a word."""
    are_labelled = all(is_number(row[0]) and not is_number(row[1]) for row in rows)
    return bool(rows) and are_labelled and len({row[0] for row in rows}) == len(rows)


def _split_sections(lines: list[str], skip: int) -> list[tuple[int, list[str]]]:
    """Return each run of rows with the number of lines above it.

    A run ends at a blank line, a comment or a heading, and where numbers give way to the usual
    names of two ends.
    """
    sections: list[tuple[int, list[str]]] = []
    is_new = True
    was_number = False
    for number, line in enumerate(lines[skip:], skip):
        text = line.strip(BLANKS)[:1000]
        if not text or text[0] in "#%*[" or re.fullmatch(r"\W+|[^\W\d]{4,}:?", text):
            is_new = True
            continue
        starts_with_number = bool(re.match(r'"?\d', text))
        may_be_header = was_number and not starts_with_number
        if is_new or (may_be_header and usual_ends(re.split(r"[\s,;|]+", text))):
            sections.append((number, []))
        sections[-1][1].append(text)
        is_new, was_number = False, starts_with_number
    return sections


def _lists_vertices_of(vertex_lines: list[str], edge_lines: list[str]) -> bool:
    """Tell whether the first lines give each id once with a label, and the others link those ids.

    Either run may start with a header.
    """
    delimiter = next((x for x in _DELIMITERS if x in edge_lines[-1]), None)
    vertices, edges = (
        [[field.strip(BLANKS + '"') for field in line.split(delimiter)[:2]] for line in lines]
        for lines in (vertex_lines, edge_lines)
    )
    ids = {row[0] for row in vertices}
    labels = {label for row in vertices for label in row[1:]}
    links = edges[1:] if len(edges) > 1 and ids.isdisjoint(edges[0]) else edges
    # A label that is a number may equal an id by chance, but most of them do not.
    is_list = len(ids) == len(vertices) > 1 and 2 * len(labels & ids) < len(labels)
    return is_list and all(len(row) == 2 and {*row} <= ids for row in links)
