"""A set of ids as a Bloom filter of bounded size, with which a scan can skip most other ids."""

from typing import NamedTuple

import numpy as np
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from spark_bis.spark.grouping import aggregated
from spark_bis.spark.internals.arrow import to_arrow
from spark_bis.spark.tables import table_sql
from spark_bis.systems.system import Ints

_WORDS = 1 << 15
_BITS_OF_AN_ID = 3
_NEGLIGIBLE_SHARE = 0.002
"""A lookup uses a smaller copy of the filter, if that lets at most this share of other ids pass."""


class IdFilter(NamedTuple):
    """Passes all of its ids, and some others. Each id sets a few bits of one 64-bit word."""

    words: Ints

    @classmethod
    def of(cls, ids: DataFrame) -> "IdFilter":
        """Run a job that makes the filter of a DataFrame's only column."""
        word, bits = _position("id", _WORDS)
        rows = ids.toDF("id").selectExpr(f"{word} AS word", f"{bits} AS bits")
        merged = to_arrow(aggregated(rows, ["word"], F.expr("bit_or(bits) AS bits")))
        words = np.zeros(_WORDS, np.int64)
        words[merged["word"].to_numpy()] = merged["bits"].to_numpy()
        return cls(words)

    @property
    def share(self) -> float:
        """The share of all other ids that pass."""
        set_bits = np.unpackbits(self.words.view(np.uint8)).reshape(-1, 64).mean(axis=1)
        return float(np.mean(set_bits**_BITS_OF_AN_ID))

    def union(self, other: "IdFilter") -> "IdFilter":
        """Return the filter of the ids of both."""
        return IdFilter(self.words | other.words)

    def passes(self, column: str) -> Column:
        """Return whether each id in a column passes. The column's name must need no quotes."""
        words = self.words
        while len(words) > 1:
            folded = IdFilter(np.bitwise_or(*np.split(words, 2)))
            if folded.share > _NEGLIGIBLE_SHARE:
                break
            words = folded.words
        word, bits = _position(column, len(words))
        return F.expr(f"({bits} & ~bigint({table_sql(words)}[{word}])) = 0")


def _position(column: str, words: int) -> tuple[str, str]:
    """Return SQL for an id's word in a filter of this many words, and for its bits in that word."""
    hashes = f"xxhash64({column})"
    shifts = (f"int(shiftright({hashes}, {6 * i}) & 63)" for i in range(_BITS_OF_AN_ID))
    bits = " | ".join(f"shiftleft(1L, {shift})" for shift in shifts)
    return f"int(shiftright({hashes}, {6 * _BITS_OF_AN_ID}) & {words - 1})", f"({bits})"
