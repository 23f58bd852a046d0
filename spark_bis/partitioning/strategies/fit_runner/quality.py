"""Measure a placement of the edges: how many replicas it makes, and how even its parts are."""

from typing import NamedTuple

import numpy as np

from spark_bis.engine.api import Array, Exchanges, Worker, serializable
from spark_bis.partitioning.strategies.fit_runner.kernel_imports import import_kernels

_counting = import_kernels("fit_runner.counting")
MAX_IMBALANCE = 1.05
"""The imbalance that `clustered` and `refined` aim to stay within."""


@serializable
class Quality(NamedTuple):
    """The vertex copies (replicas) and the edges in each part, counted over the whole graph."""

    part_replicas: Array
    loads: Array

    @property
    def replicas(self) -> int:
        """The number of replicas in all parts."""
        return int(self.part_replicas.sum())

    @property
    def edges(self) -> int:
        """The number of edges in the graph."""
        return int(self.loads.sum())

    @property
    def imbalance(self) -> float:
        """The largest number of edges in one part, divided by the mean over all parts."""
        return imbalance_of(self.loads)


@serializable
class LocalCounts(NamedTuple):
    """The replicas and the edges in each part, counted over one worker's own vertices."""

    replicas: Array
    ends: Array
    """The edges in each part, counted once at each end. The sum over all workers is twice the
    load."""


def imbalance_of(counts: Array) -> float:
    """Return the largest of the parts' counts divided by their mean."""
    return int(counts.max()) * len(counts) / int(counts.sum())


def count_locally(worker: Worker, parts: Array, k: int) -> LocalCounts:
    """Count the replicas and edges of a worker's own vertices by part, given each edge's part."""
    ends = np.zeros(k, np.int64)
    replicas = np.zeros(k, np.int64)
    _counting.count_by_part(worker.graph.starts, parts, ends, replicas, np.full(k, -1))
    return LocalCounts(replicas, ends)


def sum_counts(worker: Worker, counts: LocalCounts) -> Exchanges[Quality]:
    """Add up the counts of all workers, in one exchange."""
    replicas, ends = yield from worker.all_reduce(*counts)
    return Quality(replicas, ends // 2)
