"""A perfect hash table, with which a Spark expression looks up longs in a large constant map.

Spark's own `IN` boxes every value once the list is long. This table takes two array lookups. It is
built when a plan is used, and is no part of the plan file.
"""

from itertools import count
from typing import NamedTuple

import numpy as np

from spark_bis.plans.arithmetic import ARRAYS, Arithmetic, Value
from spark_bis.systems.system import Ints

_CELLS_PER_KEY = 1.15
"""Spare cells make the table quicker to build, but every query carries them."""


class KeyTable(NamedTuple):
    """A table in which every key has its own cell.

    A key's low bits choose a salt, and the key's hash with that salt chooses its cell.
    """

    salts: Ints
    keys: Ints
    values: Ints

    @classmethod
    def build(cls, keys: Ints, values: Ints) -> "KeyTable":
        """Return the table that gives each of these distinct keys its value."""
        salts = np.zeros(1 << (len(keys) // 2).bit_length(), np.int64)
        groups = keys & (len(salts) - 1)
        sizes = np.bincount(groups)[groups]
        row_of_cell = np.full(int(_CELLS_PER_KEY * len(keys)) + 16, -1)
        # The keys of a group share a salt. Large groups go first, while most cells are free.
        for size in np.unique(sizes)[::-1]:
            rows = np.flatnonzero(sizes == size)
            waiting = rows[np.argsort(groups[rows])].reshape(-1, size)
            for salt in count():
                salts[groups[waiting[:, 0]]] = salt
                cells = _cell(ARRAYS, salt, keys[waiting], len(row_of_cell))
                waiting = waiting[~_claim_cells(row_of_cell, cells, waiting)]
                if not len(waiting):
                    break
        # A spare cell repeats the last key and its value, so no other key can match it.
        return cls(salts, keys[row_of_cell], values[row_of_cell])

    def find(self, ops: Arithmetic, key: Value) -> Value:
        """Return a key's value, or 0 if the key is not in the table."""
        salt = ops.lookup(self.salts, ops.bits(key, 0, len(self.salts).bit_length() - 1))
        cell = ops.keep(_cell(ops, salt, key, len(self.keys)))
        return ops.where(ops.lookup(self.keys, cell) == key, ops.lookup(self.values, cell), 0)


def _cell(ops: Arithmetic, salt: Value, key: Value, cells: int) -> Value:
    return ops.bits(ops.hash_pair(salt, key), 0, 62) % cells


def _claim_cells(row_of_cell: Ints, cells: Ints, rows: Ints) -> Ints:
    """Give keys their cells in the hash table, a group at a time. Return which groups got theirs.

    A group gets its cells only if all are free, and no other key takes one at the same time.
    """
    trying = np.flatnonzero((row_of_cell[cells] < 0).all(axis=1))
    row_of_cell[cells[trying]] = rows[trying]
    # Where several rows wanted one cell, only one of them has it now.
    has_won: Ints = (row_of_cell[cells] == rows).all(axis=1)
    row_of_cell[cells[trying]] = -1
    row_of_cell[cells[has_won]] = rows[has_won]
    return has_won
