"""The result of reading an input."""

from collections.abc import Sequence
from typing import NamedTuple

from pyspark.sql import DataFrame


class Reading(NamedTuple):
    """The edges of an input, and what was learned while reading them."""

    edges: DataFrame
    detected: str
    """A description of the format, the ends and the id type, for the user to check."""
    end_names: Sequence[str] = ("src", "dst")
    """The names that the source and the destination have in the input."""
    dropped: int = 0
    """The number of malformed rows that were left out."""
    id_spaces: tuple[str, str] | None = None
    """The names of the two id spaces, if the input says that its ends are numbered separately."""


def describe_input(format_text: str, end_names: Sequence[str], edges: DataFrame) -> str:
    """Return the text for `Reading.detected`."""
    src, dst = end_names
    return f"{format_text}; src {src!r}, dst {dst!r}; {edges.schema['src'].dataType.typeName()} ids"
