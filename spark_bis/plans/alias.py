"""Draw from a weighted distribution in constant time, by Walker's alias method in integers.

Saved plans hold the weights and not these tables, so the way in which the tables are built is part
of the file format.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from spark_bis.plans.arithmetic import Arithmetic, Value
from spark_bis.systems.system import ONE, Ints

DRAW_BITS = 31
_SPARE_BITS = ONE.bit_length() - 1 - DRAW_BITS


class AliasTable(NamedTuple):
    """Equally likely cells, each of which is split between two outcomes by a threshold.

    Cell b gives `outcomes[2 * b]` below its threshold, and `outcomes[2 * b + 1]` from there on.
    """

    carries: Ints
    """For each cell b, (b + 1) * 2^31 minus its threshold.

    Adding that to a point and dividing by 2^31 gives 2b below the threshold, and 2b + 1 from it on.
    """
    outcomes: Ints

    def pick(self, ops: Arithmetic, point: Value) -> Value:
        """Return a cell's outcome. `point` is the cell's index times 2^31, plus 31 random bits."""
        point = ops.keep(point)
        carried = point + ops.lookup(self.carries, ops.divide(point, 1 << DRAW_BITS))
        return ops.lookup(self.outcomes, ops.divide(carried, 1 << DRAW_BITS))


def build_alias_table(
    shares: Sequence[int], outcomes: Sequence[int], starts: Sequence[int]
) -> AliasTable:
    """Build one table for several distributions, which are stored one after the other.

    Distribution i has the probabilities `shares[starts[i] : starts[i + 1]]`, in units of 1/ONE.
    """
    thresholds = [ONE] * len(shares)
    aliases = list(outcomes)
    for first, end in pairwise(starts):
        mass = {i: shares[i] * (end - first) for i in range(first, end)}
        small = [i for i in mass if mass[i] < ONE]
        large = [i for i in mass if mass[i] >= ONE]
        while small:
            # Fill up an underfull cell with mass from an overfull one.
            underfull = small.pop()
            donor = large[-1]
            thresholds[underfull] = mass[underfull]
            aliases[underfull] = outcomes[donor]
            mass[donor] -= ONE - mass[underfull]
            if mass[donor] < ONE:
                small.append(large.pop())
    pairs = np.array([outcomes, aliases], dtype=np.int64).T.ravel()
    cell_ends = np.arange(1, len(shares) + 1, dtype=np.int64) << DRAW_BITS
    return AliasTable(cell_ends - (np.array(thresholds, dtype=np.int64) >> _SPARE_BITS), pairs)
