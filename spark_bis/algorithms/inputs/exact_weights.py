"""Turn decimal weights into whole numbers, so that sums which are equal stay equal as doubles."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from decimal import Decimal
from fractions import Fraction
from typing import Any

from pyspark.sql import Column
from pyspark.sql import functions as F
from pyspark.sql.types import DecimalType, LongType, StructField

from spark_bis.errors import warn
from spark_bis.graphs.endpoints import named

EXACT_IN_DOUBLES = 2**53
"""Doubles hold every whole number below this."""
_EXACT_IN_LONGS = 2**59
"""Programs that add up longs keep whole weights if the largest, times the edges, is below this."""
_MOST_PLACES = 20


@dataclass(frozen=True)
class WeightScale:
    """How the weights that workers see relate to the user's. The default says that they are equal.

    The figures count in the workers' unit, and are 0 for weights that were never measured.
    """

    places: int = 0
    """The decimal point has moved this many places to the right."""
    is_whole: bool = True
    """False if the weights have too many digits to become whole numbers, and are rounded."""
    largest: float = 0.0
    total: float = 0.0
    edges: int = 0

    @classmethod
    def of(cls, measured: Mapping[str, Any], edges: int) -> "WeightScale":
        """Choose the scale from the values of `measure_weights`."""
        places = measured["places"] or 0
        largest, total = ((measured[name] or 0) * 10**places for name in ("largest", "total"))
        if places > _MOST_PLACES or (places and largest >= EXACT_IN_DOUBLES):
            return cls(is_whole=False)
        return cls(places, True, float(largest), total, edges)

    @property
    def factor(self) -> float:
        """What the user's weights are multiplied by."""
        return float(10**self.places)

    def apply(self, weight: Column, as_double: Column) -> Column:
        """Return the weights for the workers. `as_double` fails the job on an invalid weight."""
        if not self.places:
            return as_double
        narrow = weight.cast(DecimalType(max(16, self.places), self.places))
        return F.when(as_double >= 0, (narrow * F.lit(Decimal(10**self.places))).cast("double"))

    def apply_to_limit(self, limit: Any) -> float:
        """Return an upper limit on a sum in the workers' unit. The float 0.3 stands for 3/10."""
        if not self.places or not 0 < float(limit) < EXACT_IN_DOUBLES:
            return float(limit) * self.factor
        return float(math.floor(Fraction(str(limit)) * 10**self.places))

    def warn_unless_exact(self, largest_sum: float | None = None) -> None:
        """Warn if sums of doubles may be rounded. By default a sum may take in every weight."""
        if largest_sum is None:
            largest_sum = self.total
        if not self.is_whole or (self.edges and largest_sum >= EXACT_IN_DOUBLES):
            warn(
                "doubles cannot hold all sums of these weights exactly, so sums that are equal or "
                "very close may compare wrongly; round the weights to fewer digits, or cast the "
                "column to double to accept the rounding"
            )

    def warn_unless_exact_as_longs(self) -> None:
        """Do the same for a program that turns the weights into longs before it adds them up."""
        fits_longs = self.largest * self.edges < _EXACT_IN_LONGS
        self.warn_unless_exact(self.largest if fits_longs else math.inf)


def needs_measuring(weight: StructField) -> bool:
    """Tell whether a column's type is exact, and can hold numbers that doubles cannot."""
    return isinstance(weight.dataType, DecimalType | LongType)


def measure_weights(weight: StructField) -> list[Column]:
    """Return aggregates of the `largest` weight, the `total`, and the decimal `places` in use.

    The type's own scale will not do: Spark gives Python's decimals 18 places, mostly zeros.
    """
    column, data_type = named(weight.name), weight.dataType
    scale = data_type.scale if isinstance(data_type, DecimalType) else 0
    places = F.lit(0)
    if scale:
        # Spark prints every place of a decimal, also in a form such as 1.200E-7.
        digits = F.regexp_replace(column.cast("string"), r"E.*|\.", "")
        unused = F.length(digits) - F.length(F.regexp_replace(digits, "0+$", ""))
        places = F.when(digits.rlike("[1-9]"), F.greatest(scale - unused, F.lit(0)))
    return [
        F.max(column).alias("largest"),
        F.sum(column.cast("double")).alias("total"),
        F.max(places).alias("places"),
    ]
