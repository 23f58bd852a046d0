"""Cut the sorted ids into ranges, called *slices*, so that every worker can hold one in memory.

Each worker reports quantiles of its distinct ids. All workers then choose the same bounds from all
reports, so a vertex is in the same slice everywhere.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from spark_bis.engine.local.arrays import (
    Array,
    Ids,
    concat,
    empty_ids,
    factorize,
    hash_ids,
    id_lengths,
)
from spark_bis.engine.local.memory_rates import ID_COPIES
from spark_bis.engine.local.serialization import serializable

MOST_SLICES = 1024
"""A round reads each value once for each slice, so beyond this many we make them larger instead."""
_MARKS_PER_SLICE = 8
_MOST_SAMPLED_IDS = 1 << 16
_LEAST_SAMPLE_BYTES = 1 << 20


@serializable
class Survey(NamedTuple):
    """One worker's report on the size of its graph, from which all workers choose the id ranges."""

    fits: bool
    """Whether its whole graph fits its memory."""
    marks: Ids
    """Quantiles of its ids. The vertices between two take an eighth of one range's memory."""


@serializable
class Slicing(NamedTuple):
    """Whether the workers hold their graphs in memory, or else at which ids they cut them."""

    fits: bool
    """Whether every graph fits in memory. There is then one slice."""
    bounds: Ids
    """The first id of every slice but the first."""


class IdSample:
    """A bounded sample of distinct ids. It is chosen by hash, so their order does not matter."""

    def __init__(
        self, integer_ids: bool, most_bytes: int, most_ids: int = _MOST_SAMPLED_IDS
    ) -> None:
        self._most_bytes = max(most_bytes, _LEAST_SAMPLE_BYTES)
        self._most_ids = most_ids
        self._zero_bits = 0
        self._ids = [empty_ids(integer_ids)]
        self._unsettled = 0

    def add(self, ids: Ids) -> None:
        """Add those of the ids whose hash selects them."""
        for first in range(0, len(ids), 2 * _MOST_SAMPLED_IDS):
            self._ids.append(self._select(ids[first : first + 2 * _MOST_SAMPLED_IDS]))
            self._unsettled += self._ids[-1].nbytes
            if self._unsettled > _LEAST_SAMPLE_BYTES:
                self._settle()

    def estimate_count(self) -> int:
        """Estimate how many distinct ids have been passed to `add`."""
        return len(self._settle()) << self._zero_bits

    def find_marks(self, vertex_bytes: int, slice_bytes: int) -> Ids:
        """Return quantiles of the ids, `_MARKS_PER_SLICE` for every `slice_bytes` of vertices."""
        ids = self._settle()
        needs = np.cumsum(vertex_bytes + ID_COPIES * id_lengths(ids)) * 2.0**self._zero_bits
        total = needs[-1] if len(needs) else 0
        step = max(slice_bytes, total / MOST_SLICES, 1) / _MARKS_PER_SLICE
        return ids.take(np.searchsorted(needs, np.arange(step, total - step / 2, step)))

    def _select(self, ids: Ids) -> Ids:
        if not self._zero_bits:
            return ids
        return ids.take(np.flatnonzero(hash_ids(ids) < np.uint64(1 << 64 - self._zero_bits)))

    def _settle(self) -> Ids:
        """Drop repeated ids, and halve the sample until it is small enough. Return it sorted."""
        ids = factorize(concat(self._ids))[0]
        while len(ids) > self._most_ids or id_lengths(ids).sum() > self._most_bytes:
            self._zero_bits += 1
            ids = self._select(ids)
        self._ids = [ids]
        self._unsettled = 0
        return ids


def choose_slicing(surveys: Sequence[Survey]) -> Slicing:
    """Choose the slices' bounds from all workers' surveys, unless every graph fits in memory.

    Going through the sorted ids, a slice ends as soon as one worker's share of it is full.
    """
    if all(survey.fits for survey in surveys):
        return Slicing(True, surveys[0].marks[:0])
    marks, indices = factorize(concat([survey.marks for survey in surveys]))
    workers = np.repeat(np.arange(len(surveys)), [len(survey.marks) for survey in surveys])
    order = np.argsort(indices, kind="stable")
    passed: Array = np.zeros(len(surveys), np.int64)
    bounds = []
    for mark, worker in zip(indices[order].tolist(), workers[order].tolist(), strict=True):
        passed[worker] += 1
        if passed[worker] == _MARKS_PER_SLICE:
            bounds.append(mark)
            passed[:] = 0
    return Slicing(False, marks.take(np.unique(np.array(bounds, np.int64))))
