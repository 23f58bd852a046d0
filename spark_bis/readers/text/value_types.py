"""Choose a type for each text column that loses none of its values.

Every value is classified as one kind. The kinds are bits, so that Spark can combine those of a
column with `bit_or`. The column's type follows from the kinds that occur in it.
"""

from collections.abc import Sequence

from pyspark.sql import Column
from pyspark.sql import functions as F

from spark_bis.checks import LONG
from spark_bis.errors import BisError

SMALL = 1 << 0
"""An integer that a double holds exactly."""
LARGE = 1 << 1
"""An integer that fits a long, but that a double might round."""
DECIMAL = 1 << 2
"""A number with a decimal point or an exponent."""
TEXT = 1 << 3
WHOLE = 1 << 4
"""For ids only: a whole number that is written as a float, such as 2.0."""
INEXACT = 1 << 5
"""For ids only: a float that is too large to be exact."""
MARKER = 1 << 6
"""A text that may stand for null."""

# Spreadsheets write 1200.5 in "point style" as 1,200.5 and in "comma style" as 1.200,5.
POINT_STYLE = 1 << 7
"""A value that proves point style: 1,200.5 or 1,200,000."""
COMMA_STYLE = 1 << 8
"""A value that proves comma style: 1.200,5 or 1,5."""
FITS_POINT_STYLE = 1 << 9
"""A number in point style, or else a list: 101,102,103."""
FITS_COMMA_STYLE = 1 << 10
"""A number in comma style, or else a list or an address: 1,5 in a comma-separated file."""
FITS_BOTH_STYLES = 1 << 11
"""A number in either style: 1,200 or 1 200."""
LIKELY_POINT_STYLE = 1 << 12
"""A value such as 1.200, which is in point style unless another value proves otherwise."""
LIKELY_COMMA_STYLE = 1 << 13
"""A value such as 1,200 between semicolons, which is in comma style unless proven otherwise."""

MARKERS = (
    *("\\N", "NULL", "null", "(null)", "[NULL]", "<null>", "None"),
    *("NA", "N/A", "#N/A", "<NA>", "NaN", "nan"),
)
"""The texts that databases and data frames write for a missing value."""
THREE_DECIMALS = r"-?[1-9][0-9]{0,2}\.[0-9]{3}"

_EXPONENT = r"[eE][-+]?0*(2[0-8]\d|1?\d?\d)"
# This excludes leading zeros (007) and more digits than a double keeps, except in NumPy's format.
_DECIMAL = (
    rf"[-+]?((?!0\d)(?![0.]*+[1-9](\.?\d){{17}})(\d{{1,15}}(\.\d*)?|\.\d+)({_EXPONENT})?"
    r"|\d\.\d{18}e[-+]\d\d)"
)
_FLOAT_ID = rf"-?(0|[1-9]\d*)(\.0*|(\.\d+)?{_EXPONENT})"
# A spreadsheet shows and saves a long number with six digits, as in 1.23457E+11.
_ROUNDED_BY_SPREADSHEET = r"-?\d\.\d{5}E\+(1[1-9]|[2-9]\d)"
_OTHER_SEPARATORS = " '\xa0\u2019\u202f"
"""What separates thousands in some countries, besides points and commas."""


def classify(text: Column, is_id: bool, delimiter: str) -> Column:
    """Return the kind of a value. An empty field has the kind 0, which fits every type."""
    is_negative = text.startswith("-")
    digits = F.length(text) - is_negative.cast("int")
    limit = F.when(is_negative, str(LONG[0])).otherwise(str(LONG[1]))
    fits_long = _matches(text, "-?[1-9][0-9]{15,18}") & ((digits < 19) | (text <= limit))
    kind = (
        F.when(_matches(text, "0|-?[1-9][0-9]{0,14}"), SMALL)
        .when(text == "", 0)
        .when(fits_long, LARGE)
    )
    if is_id:
        value = text.cast("double")
        is_inexact = (F.abs(value) >= 2.0**53) | _matches(text, _ROUNDED_BY_SPREADSHEET)
        float_kind = F.when(is_inexact, INEXACT).when(value % 1 == 0, WHOLE).otherwise(DECIMAL)
        kind = kind.when(_matches(text, _FLOAT_ID), float_kind)
        return kind.when(_matches(text, _DECIMAL), DECIMAL).otherwise(TEXT)
    kind = kind.when(_matches(text, THREE_DECIMALS), LIKELY_POINT_STYLE)
    kind = kind.when(_matches(text, _DECIMAL), DECIMAL)
    for pattern, grouped_kind in _grouped_numbers(delimiter):
        kind = kind.when(_matches(text, pattern), grouped_kind)
    has_one_comma = _matches(text, r"[^.,]+,\d[^.,]*")
    has_decimal_comma = has_one_comma & _matches(F.translate(text, ",", "."), _DECIMAL)
    # In a comma-separated file, a value such as "1,5" is more often a list than a number.
    comma_kind = FITS_COMMA_STYLE if delimiter == "," else COMMA_STYLE
    return kind.when(has_decimal_comma, comma_kind).otherwise(TEXT)


def _grouped_numbers(delimiter: str) -> list[tuple[str, int]]:
    """List the patterns of numbers with thousands separators, and their kinds. The first wins."""
    # The limits on the length keep every value within the precision of a double.
    start = r"-?(?!(?:\D*+\d){16})[1-9]\d{0,2}"
    other = _OTHER_SEPARATORS
    return [
        (rf"{start}([,{other}]\d{{3}})+\.\d+|-?[1-9]\d?(,\d{{3}}){{2,4}}", POINT_STYLE),
        (rf"{start}([.{other}]\d{{3}})+,\d+|-?[1-9]\d?(\.\d{{3}}){{2}}", COMMA_STYLE),
        (rf"{start},\d{{3}}", LIKELY_COMMA_STYLE if delimiter == ";" else FITS_BOTH_STYLES),
        (rf"{start}([{other}]\d{{3}})+", FITS_BOTH_STYLES),
        (rf"{start}(,\d{{3}})+", FITS_POINT_STYLE),
        (rf"{start}(\.\d{{3}})+", FITS_COMMA_STYLE),
    ]


def _matches(text: Column, pattern: str) -> Column:
    return text.rlike(rf"\A(?:{pattern})\z")


def lossless_type(kinds: int) -> str:
    """Return the narrowest type for a column with these kinds of value, as `cast_text` takes it."""
    kinds &= ~MARKER

    def has_only(allowed: int) -> bool:
        return not kinds & ~allowed

    if not kinds:
        return "string"
    if has_only(SMALL | LARGE):
        return "long"
    if has_only(SMALL | DECIMAL | LIKELY_POINT_STYLE):
        return "double"
    either = SMALL | FITS_BOTH_STYLES | LIKELY_POINT_STYLE | LIKELY_COMMA_STYLE
    point_proofs = POINT_STYLE | DECIMAL
    if kinds & point_proofs and has_only(either | point_proofs | FITS_POINT_STYLE):
        return "point style"
    likely_comma = kinds & LIKELY_COMMA_STYLE and not kinds & LIKELY_POINT_STYLE
    if (kinds & COMMA_STYLE or likely_comma) and has_only(either | COMMA_STYLE | FITS_COMMA_STYLE):
        return "comma style"
    return "string"


def id_type(kinds: int) -> str:
    """Return the type for ids of these kinds. "whole" means longs, some written as floats."""
    if kinds & (DECIMAL | TEXT):
        return "string"
    if kinds & INEXACT:
        raise BisError(
            "some ids are written as floats too large to be exact, so different vertices may have "
            "become one; save them as integers, or read them as they are with string_ids=True"
        )
    return "whole" if kinds & WHOLE else "long"


def cast_text(text: Column, type_name: str) -> Column:
    """Convert text to a type that `lossless_type` or `id_type` has chosen."""
    # `translate` deletes the characters that have no replacement.
    if type_name == "point style":
        return F.translate(text, "," + _OTHER_SEPARATORS, "").cast("double")
    if type_name == "comma style":
        return F.translate(text, ",." + _OTHER_SEPARATORS, ".").cast("double")
    if type_name == "whole":
        is_float = text.rlike("[.eE]")
        return F.when(is_float, text.cast("double").cast("long")).otherwise(text.cast("long"))
    return text.cast(type_name)


def in_any_column(markers: Sequence[str]) -> list[str]:
    """Return the markers that also mean null outside the ids. "NA" and the like could be words."""
    return [marker for marker in markers if marker == "\\N" or marker not in MARKERS]
