"""The parts that two sets share, found by a compiled loop where NumPy would sort."""

import numpy as np

from spark_bis.partitioning.strategies.blocks.adjacency import Array
from spark_bis.partitioning.strategies.blocks.compiled import compiled, prefetch
from spark_bis.plans.arithmetic import ArrayArithmetic, Ragged
from spark_bis.plans.vertex_sets import PART_BITS
from spark_bis.systems.system import Ints

_PART = (1 << PART_BITS) - 1
_AHEAD = 16


class _Compiled(ArrayArithmetic):
    def shared_entries(self, u: Ragged, v: Ragged) -> tuple[Ints, Ints]:
        which, entries = np.empty((2, np.minimum(u.sizes, v.sizes).sum() + 1), np.int64)
        found = _intersect(u, v, np.full(_PART + 1, -1, np.int32), which, entries)
        return which[:found], entries[:found]


COMPILED = _Compiled()
"""Gives what `ARRAYS` gives, for sets whose entries end in a part."""


@compiled
def _intersect(u: Ragged, v: Ragged, last_seen: Array, which: Ints, entries: Ints) -> int:
    found = 0
    for e in range(len(u.sizes)):
        prefetch(v.entries, v.starts[min(e + _AHEAD, len(u.sizes) - 1)])
        for i in range(u.starts[e], u.starts[e] + u.sizes[e]):
            last_seen[u.entries[i] & _PART] = e
        for i in range(v.starts[e], v.starts[e] + v.sizes[e]):
            which[found], entries[found] = e, v.entries[i]
            found += last_seen[v.entries[i] & _PART] == e
    return found
