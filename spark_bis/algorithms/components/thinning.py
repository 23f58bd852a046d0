"""Let each worker drop most edges of a dense graph by itself, before any id travels."""

from collections.abc import Iterable, Iterator

import numpy as np

from spark_bis.algorithms.steps.union_find import find_roots
from spark_bis.engine.api import (
    Array,
    EdgeBatch,
    EdgeBlock,
    Ids,
    IdSample,
    MemoryRates,
    narrow_integers,
    number_ends,
)

_RATES = MemoryRates(edge=48, vertex=0)
_SAMPLED_IDS = 2048
"""A sample of this many ids gives the number of distinct ids to within a few percent."""


def thin_edges(blocks: Iterable[EdgeBlock], memory: int) -> Iterator[EdgeBlock]:
    """Yield edges with the same vertices and the same components, and without values.

    As many edges as fit half of the memory are replaced at a time by one edge for each vertex. Once
    that would not halve them, the graph counts as sparse, and the rest passes unchanged.
    """
    pending: list[Ids] = []
    need = 0
    is_dense = True
    for ids, ends, _ in blocks:
        if ends is not None:
            yield _link_to_roots(ids, *ends) if len(ends[0]) else EdgeBlock(ids, ends)
        elif not is_dense:
            yield EdgeBlock(ids, None)
        else:
            pending.append(ids)
            need += _RATES.need(
                len(ids) // 2, 0, 0 if isinstance(ids, np.ndarray) else ids.nbytes, 0
            )
            if need > memory // 2:
                is_dense = _is_dense(pending)
                yield from _take_blocks(pending, is_dense)
                need = 0
    if pending:
        yield from _take_blocks(pending, _is_dense(pending))


def _is_dense(pending: list[Ids]) -> bool:
    sample = IdSample(isinstance(pending[0], np.ndarray), 0, _SAMPLED_IDS)
    for ids in pending:
        sample.add(ids)
    return 4 * sample.estimate_count() <= sum(map(len, pending))


def _take_blocks(pending: list[Ids], is_dense: bool) -> Iterator[EdgeBlock]:
    if is_dense:
        batches = [EdgeBatch(ids[: len(ids) // 2], ids[len(ids) // 2 :]) for ids in pending]
        pending.clear()
        ids, ends = number_ends(batches)
        yield _link_to_roots(narrow_integers(ids), *ends.T)
    while pending:
        yield EdgeBlock(pending.pop(0), None)


def _link_to_roots(ids: Ids, first_ends: Array, second_ends: Array) -> EdgeBlock:
    roots = find_roots(first_ends, second_ends, len(ids))
    children = np.flatnonzero(roots != np.arange(len(ids))).astype(np.int32)
    return EdgeBlock(ids, (children, roots.take(children)))
