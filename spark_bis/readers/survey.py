"""One pass over parsed text: find malformed rows, and the types that lose nothing."""

from dataclasses import dataclass

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from spark_bis.errors import LONG
from spark_bis.readers.sample import MAX_LINE_BYTES
from spark_bis.spark.session import plain_errors

SMALL, LARGE, DECIMAL, TEXT = 1, 2, 4, 8
"""Bits for the kinds of value in a column. A large integer is a long that a double would round."""
# Not 007, and not more digits than a double keeps.
_DECIMAL = r"\A[-+]?(?!0\d)(?![0.]*+[1-9](\.?\d){17})(\d{1,15}(\.\d*)?|\.\d+)([eE][-+]?\d\d?)?\z"


@dataclass(frozen=True)
class Survey:
    """What the pass found."""

    rows: int
    malformed: int
    example: tuple[str, str, str] | None
    """A malformed row's file, its fault and its text."""
    garbled: int
    accented: int
    """Rows with valid text beyond ASCII."""
    top: int
    """Lines taken for a title or a header."""
    bytes_read: int
    too_long: bool
    kinds: list[int]
    """For each field, the bits of the kinds of value in it."""


def lossless_type(kinds: int) -> str:
    """Return the narrowest Spark type that holds all these kinds of value."""
    if kinds in (SMALL, LARGE, SMALL | LARGE):
        return "long"
    return "double" if kinds in (DECIMAL, SMALL | DECIMAL) else "string"


def take_survey(records: DataFrame, width: int) -> Survey:
    """Read all records once."""
    fields, fault = F.col("fields"), F.col("fault")
    good, bad = fields.isNotNull() & fault.isNull(), fault.isNotNull()
    example = F.struct(
        "file", "fault", F.regexp_replace(F.substring("line", 1, 300), "\ufffd", "?")
    )
    kinds = [F.bit_or(F.when(good, _kind(F.get(fields, i)))) for i in range(width)]
    accented = good & (F.octet_length("line") != F.length("line"))
    totals = (
        F.count_if(good),
        F.count_if(bad),
        F.min(F.when(bad, example)),
        F.count_if(bad & F.col("garbled")),
        F.count_if(accented),
        F.count_if("top"),
        F.coalesce(F.sum("bytes"), F.lit(0)),
        F.coalesce(F.max("bytes"), F.lit(0)) > MAX_LINE_BYTES,
        F.array([F.coalesce(kind, F.lit(0)) for kind in kinds]),
    )
    with plain_errors():
        # Spark 3.5 fails to make up names for these.
        named = (total.alias(f"total{i}") for i, total in enumerate(totals))
        return Survey(*records.agg(*named).collect()[0])


def _kind(text: Column) -> Column:
    digits = F.length(text) - text.startswith("-").cast("int")
    limit = F.when(text.startswith("-"), str(LONG[0])).otherwise(str(LONG[1]))
    is_long = text.rlike(r"\A-?[1-9][0-9]{15,18}\z") & ((digits < 19) | (text <= limit))
    return (
        F.when(text.rlike(r"\A(0|-?[1-9][0-9]{0,14})\z"), SMALL)
        .when(text == "", 0)
        .when(is_long, LARGE)
        .when(text.rlike(_DECIMAL), DECIMAL)
        .otherwise(TEXT)
    )
