"""One pass over parsed text: find malformed rows, and the types that lose nothing."""

from dataclasses import dataclass

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from spark_bis.io.sample import MAX_LINE_BYTES
from spark_bis.spark.session import plain_errors

TYPES = ("long", "double", "string")
"""From narrowest to widest."""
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
    types: list[int]
    """For each field, its place in TYPES; -1 if it is always empty."""


def take_survey(records: DataFrame, width: int) -> Survey:
    """Read all records once."""
    fields, fault = F.col("fields"), F.col("fault")
    good, bad = fields.isNotNull() & fault.isNull(), fault.isNotNull()
    example = F.struct("file", "fault", F.substring("line", 1, 300))
    kinds = [F.max(F.when(good, _narrowest(F.get(fields, i)))) for i in range(width)]
    accented = good & (F.octet_length("line") != F.length("line"))
    totals = records.agg(
        F.count_if(good),
        F.count_if(bad),
        F.min(F.when(bad, example)),
        F.count_if(bad & F.col("garbled")),
        F.count_if(accented),
        F.count_if("top"),
        F.coalesce(F.sum("bytes"), F.lit(0)),
        F.coalesce(F.max("bytes"), F.lit(0)) > MAX_LINE_BYTES,
        F.array([F.coalesce(kind, F.lit(-1)) for kind in kinds]),
    )
    with plain_errors():
        return Survey(*totals.collect()[0])


def _narrowest(text: Column) -> Column:
    digits = F.length(text) - text.startswith("-").cast("int")
    limit = F.when(text.startswith("-"), str(-(2**63))).otherwise(str(2**63 - 1))
    is_long = text.rlike(r"\A(0|-?[1-9][0-9]{0,18})\z") & ((digits < 19) | (text <= limit))
    return F.when(text == "", -1).when(is_long, 0).when(text.rlike(_DECIMAL), 1).otherwise(2)
