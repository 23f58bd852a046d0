"""One pass over parsed text: find malformed rows, and the types that lose nothing."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from spark_bis.errors import LONG, BisError
from spark_bis.readers.files.sample import MAX_LINE_BYTES
from spark_bis.spark.grouping import aggregated
from spark_bis.spark.session import plain_errors

SMALL, LARGE, DECIMAL, TEXT, WHOLE, INEXACT = 1, 2, 4, 8, 16, 32
"""Bits for the kinds of value in a column. A large integer is a long that a double would round.
The last two are for ids: floats that are whole numbers, and those too large to be exact."""
MARKER, COMMA, GROUPED = 64, 128, 256
"""What may stand for null; a decimal comma; and a comma that may instead set thousands apart."""
MARKERS = (
    "\\N",
    "NULL",
    "null",
    "(null)",
    "[NULL]",
    "<null>",
    "None",
    "NA",
    "N/A",
    "#N/A",
    "<NA>",
    "NaN",
    "nan",
)
_EXPONENT = r"[eE][-+]?0*(2[0-8]\d|1?\d?\d)"
# Not 007, and not more digits than a double keeps, unless as NumPy prints one.
_DECIMAL = (
    rf"\A[-+]?((?!0\d)(?![0.]*+[1-9](\.?\d){{17}})(\d{{1,15}}(\.\d*)?|\.\d+)({_EXPONENT})?"
    r"|\d\.\d{18}e[-+]\d\d)\z"
)
_FLOAT = rf"\A-?(0|[1-9]\d*)(\.0*|(\.\d+)?{_EXPONENT})\z"
_ROUNDED = r"\A-?\d\.\d{5}E\+(1[1-9]|[2-9]\d)\z"
"""As a spreadsheet shows a long number, and saves it."""
_AT_ONCE = 24
"""Beyond so many columns, compiling an aggregate for each takes longer than reading twice."""
# What Western text seldom has: a rare sign in a word, or a word with no plain letter in it.
_ACCENTED = "À-ÖØ-öø-ÿŒœŠšŽžß"
_ODD = "\x81\x8d\x8f\x90\x9d‚ƒ†‡ˆ‰‹˜›Ÿ¢¤¥¦¨©¬\xad¯±³µ¶¸¹¼½¾×÷"  # noqa: RUF001
_FOREIGN = (
    f"[{_ODD}][A-Za-z\x80-\uffff]|[A-Za-z\x80-\uffff][{_ODD}]|[\x80-\uffff]{{4}}|[ÂÃ][\xa0-\xbf]"
    f"|(?<![A-Za-z\x80-\uffff])(?=[\x80-\uffff]?[{_ACCENTED}])[\xa1-\uffff]{{2,}}(?![A-Za-z\x80-\uffff])"
)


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
    foreign: str | None
    """A line that hardly is Windows-1252, if that was only a guess."""
    markers: list[str]
    """Those among the ids."""
    lines: int
    counts: tuple[int, int | None]
    """How many lines count the rows, and their sum."""


def in_any_column(markers: Sequence[str]) -> list[str]:
    """Return the markers that mean null beyond the ids too: not those that are also words."""
    return [marker for marker in markers if marker == "\\N" or marker not in MARKERS]


def lossless_type(kinds: int) -> str:
    """Return the narrowest Spark type for these kinds of value; "comma" is a kind of double."""
    if kinds & COMMA and not kinds & ~(SMALL | COMMA | GROUPED | MARKER):
        return "comma"
    kinds &= ~MARKER
    if kinds in (SMALL, LARGE, SMALL | LARGE):
        return "long"
    return "double" if kinds in (DECIMAL, SMALL | DECIMAL) else "string"


def id_type(kinds: int) -> str:
    """Return the type of ids: "whole" for longs of which some are written as floats."""
    if kinds & (DECIMAL | TEXT):
        return "string"
    if kinds & INEXACT:
        raise BisError(
            "some ids are written as floats too large to be exact, so different vertices may have "
            "become one; save them as integers, or read them as they are with string_ids=True"
        )
    return "whole" if kinds & WHOLE else "long"


def take_survey(
    records: DataFrame,
    width: int,
    ends: tuple[int, int],
    guessed_page: bool,
    markers: Sequence[str],
    delimiter: str,
) -> Survey:
    """Read all records once; twice if they are very wide."""
    fields, fault = F.col("fields"), F.col("fault")
    good, bad = fields.isNotNull() & fault.isNull(), fault.isNotNull()
    example = F.struct(
        "file", "fault", F.regexp_replace(F.substring("line", 1, 300), "\ufffd", "?")
    )
    places = range(width) if width <= _AT_ONCE else ends
    ids = [F.get(fields, end) for end in ends]
    counted = F.col("counted") if "counted" in records.columns else F.lit(None).cast("long")

    def kind_of(text: Column, is_id: bool) -> Column:
        nulls = markers if is_id else in_any_column(markers)
        return F.when(text.isin(list(nulls)), MARKER).otherwise(_kind(text, is_id, delimiter))

    kinds = [F.bit_or(F.when(good, kind_of(F.get(fields, i), i in ends))) for i in places]
    seen = [F.when(good & x.isin(list(markers)), x) for x in ids]
    foreign = F.when((good | bad) & F.col("line").rlike(_FOREIGN), F.substring("line", 1, 100))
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
        F.min(foreign) if guessed_page else F.lit(None),
        F.array_compact(F.array_distinct(F.array([f(x) for x in seen for f in (F.min, F.max)]))),
        F.count("*"),
        F.struct(F.count(counted), F.sum(counted)),
    )
    with plain_errors():
        # Spark 3.5 fails to make up names for these.
        named = (total.alias(f"total{i}") for i, total in enumerate(totals))
        survey = Survey(*records.agg(*named).collect()[0])
        if width <= _AT_ONCE:
            return survey
        cells = records.select(F.posexplode_outer(F.when(good, fields)).alias("place", "text"))
        found = dict(
            map(
                tuple,
                aggregated(cells, ["place"], F.bit_or(kind_of(F.col("text"), False))).collect(),
            )
        )
    found |= dict(zip(ends, survey.kinds, strict=True))
    return replace(survey, kinds=[found.get(place, 0) for place in range(width)])


def _kind(text: Column, is_id: bool, delimiter: str) -> Column:
    digits = F.length(text) - text.startswith("-").cast("int")
    limit = F.when(text.startswith("-"), str(LONG[0])).otherwise(str(LONG[1]))
    is_long = text.rlike(r"\A-?[1-9][0-9]{15,18}\z") & ((digits < 19) | (text <= limit))
    kind = (
        F.when(text.rlike(r"\A(0|-?[1-9][0-9]{0,14})\z"), SMALL)
        .when(text == "", 0)
        .when(is_long, LARGE)
    )
    if is_id:
        value = text.cast("double")
        exact = F.when((F.abs(value) >= 2.0**53) | text.rlike(_ROUNDED), INEXACT)
        kind = kind.when(text.rlike(_FLOAT), exact.when(value % 1 == 0, WHOLE).otherwise(DECIMAL))
    elif delimiter != ",":  # Where commas part the fields, one in a field more likely makes a list.
        grouped = text.rlike(r"\A-?[1-9]\d{0,2},\d{3}\z") & F.lit(delimiter != ";")
        comma = text.rlike(r"\A[^.,]+,\d[^.,]*\z") & F.translate(text, ",", ".").rlike(_DECIMAL)
        kind = kind.when(grouped, GROUPED).when(comma, COMMA)
    return kind.when(text.rlike(_DECIMAL), DECIMAL).otherwise(TEXT)
