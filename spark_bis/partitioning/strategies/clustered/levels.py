"""Contract the clusters of a distributed graph into the nodes of a coarser graph.

A *level* is one graph in the sequence of ever coarser graphs that `coarsening` builds. A *node* of
a level stands for a set of the original vertices. Its *volume* is the sum of their degrees, and its
*size* is their number.

A cluster's nodes may lie on many workers. Each worker first merges the edges of its own nodes into
one adjacency list, or *row*, for each cluster (`contract_clusters`). It sends each row to the
worker that a hash of the cluster selects, which merges the rows that it receives
(`assemble_level`). Parallel edges become one edge with the sum of their weights, and edges inside a
cluster are dropped.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from spark_bis.engine.api import (
    SOURCE,
    TARGET,
    Array,
    LocalGraph,
    Messages,
    factorize,
    hash64,
    narrow_integers,
    offsets_from_sizes,
    serializable,
    sort_with_order,
)
from spark_bis.partitioning.strategies.fit_runner.kernel_imports import import_kernels

local_moving = import_kernels("fit_runner.local_moving")
NO_CLUSTER = -1
"""What a heavy vertex has in place of a cluster. Its edges are left out of the coarser levels."""
WeightedRows = tuple[Array, Array, Array]
"""The starts, neighbours and weights of a CSR matrix. Empty weights mean that all weights are 1."""


@serializable
class Contraction(NamedTuple):
    """Which nodes were merged into which cluster, so that each can get its cluster's label."""

    size: int
    """The number of this worker's nodes in the finer graph."""
    members: Array
    """The local indices, in the finer graph, of the owned nodes that are in a cluster."""
    sent_indices: Array
    """For each member, the index of its cluster among all clusters that this worker sent."""
    received: Sequence[Array] = ()
    """For each sending worker, the local indices in the coarser graph of the clusters it sent."""


class MergedRows(NamedTuple):
    """The result of `merge_rows`."""

    rows: WeightedRows
    """A row for each cluster that has a member."""
    members: Array
    """The indices of the old rows, ordered so that the rows of one cluster are adjacent."""
    first_members: Array
    """For each new row, the index in `members` of its first old row."""

    def sum_over_members(self, values: Array) -> Array:
        """Return, for each new row, the sum of a value over its old rows."""
        return np.add.reduceat(values[self.members], self.first_members, dtype=np.int64)


def weighted_rows(graph: LocalGraph) -> WeightedRows:
    """Return a level's edges in CSR form. The original graph has an empty array of weights."""
    return graph.starts, graph.targets, graph.values[0] if graph.values else np.empty(0, np.int32)


def merge_rows(
    rows: WeightedRows,
    members: Array,
    *,
    member_clusters: Array,
    neighbour_clusters: Array,
    cluster_count: int,
    sort_keys: Array | None = None,
) -> MergedRows:
    """Merge the rows of each cluster into one new row, whose neighbours are clusters too.

    `members` lists the rows to merge, and `member_clusters` has the cluster of each member.
    `neighbour_clusters` maps the old neighbours to clusters. The new rows are ordered by cluster,
    or by the members' `sort_keys` if given. All members of a cluster must have the same sort key.
    """
    order = sort_with_order(member_clusters if sort_keys is None else sort_keys)[1]
    members = members[order].astype(np.int64)
    member_clusters = member_clusters[order].astype(np.int32)
    first_members = np.flatnonzero(np.diff(member_clusters, prepend=-1))
    starts = np.zeros(len(first_members) + 1, np.int32)
    neighbours = np.empty_like(rows[1])
    weights = np.empty_like(rows[1])
    merged = starts, neighbours, weights
    scratch = np.full(cluster_count, -1, np.int32)
    local_moving.merge_clusters(rows, members, member_clusters, neighbour_clusters, scratch, merged)
    # Unlike a slice, resizing in place frees the unused memory.
    neighbours.resize(starts[-1], refcheck=False)
    weights.resize(starts[-1], refcheck=False)
    return MergedRows(merged, members, first_members)


def contract_clusters(
    graph: LocalGraph, cluster_names: Array, volumes: Array, sizes: Array, workers: int
) -> tuple[list[list[Array]], Contraction]:
    """Merge the owned nodes by cluster. Return a message for each worker, and the `Contraction`.

    `cluster_names`, `volumes` and `sizes` have a value for each local node. A message is six
    arrays: each cluster's name, volume, size and row length, and each edge's target and weight.
    """
    names, clusters = factorize(cluster_names)
    if len(names) and names[0] == NO_CLUSTER:
        names = names[1:]
        clusters = clusters - np.int32(1)
    owners = (hash64(names) >> np.uint64(33)).view(np.int64) % workers
    names = narrow_integers(names)
    order_by_owner = np.empty(len(names), np.int64)
    order_by_owner[np.argsort(owners.astype(np.uint16), kind="stable")] = np.arange(len(names))
    members = np.flatnonzero(volumes)
    merged = merge_rows(
        weighted_rows(graph),
        members,
        member_clusters=clusters[members],
        neighbour_clusters=clusters,
        cluster_count=len(names),
        sort_keys=order_by_owner[clusters[members]],
    )

    starts, neighbours, weights = merged.rows
    row_clusters = clusters[merged.members[merged.first_members]]
    row_volumes = merged.sum_over_members(volumes)
    row_sizes = merged.sum_over_members(sizes)
    messages = []
    for first, end in pairwise(np.searchsorted(owners[row_clusters], np.arange(workers + 1))):
        edges = slice(starts[first], starts[end])
        degrees = np.diff(starts[first : end + 1])
        rows = slice(first, end)
        nodes = [names[row_clusters[rows]], row_volumes[rows], row_sizes[rows], degrees]
        messages.append([*nodes, names[neighbours[edges]], weights[edges]])
    member_counts = np.diff(np.r_[merged.first_members, len(members)])
    sent_indices = np.repeat(np.arange(len(row_clusters), dtype=np.int32), member_counts)
    return messages, Contraction(graph.size, merged.members.astype(np.int32), sent_indices)


def assemble_level(inbox: Messages) -> tuple[LocalGraph, Array, Array, list[Array]]:
    """Merge the messages of `contract_clusters` into this worker's share of the coarser level.

    Returns the local graph, each node's volume, each node's size, and `Contraction.received`. The
    inbox is emptied, to free its memory early.
    """
    rows_by_sender = [len(message[0]) for message in inbox.values()]
    names, row_volumes, row_sizes, row_degrees, neighbour_names, weights = map(
        np.concatenate, zip(*inbox.values(), strict=True)
    )
    inbox.clear()
    ids, positions = factorize(np.concatenate([names, neighbour_names]))
    del neighbour_names
    row_positions = positions[: len(names)].copy()
    merged = merge_rows(
        (offsets_from_sizes(row_degrees), positions[len(names) :], weights),
        np.arange(len(names)),
        member_clusters=row_positions,
        neighbour_clusters=np.arange(len(ids), dtype=np.int32),
        cluster_count=len(ids),
    )

    starts, neighbours, weights = merged.rows
    owned = row_positions[merged.members[merged.first_members]]
    degrees = np.zeros(len(ids), np.int32)
    degrees[owned] = np.diff(starts)
    volumes = np.zeros(len(ids), np.int64)
    volumes[owned] = merged.sum_over_members(row_volumes)
    sizes = np.zeros(len(ids), np.int32)
    sizes[owned] = merged.sum_over_members(row_sizes)
    # Only a node's owner marks it as a source, so the engine makes the owner's copy the master.
    roles = np.full(len(ids), TARGET, np.uint8)
    roles[owned] = TARGET | SOURCE
    graph = LocalGraph(
        narrow_integers(ids), offsets_from_sizes(degrees), neighbours, [weights], roles, 0, 0
    )
    return graph, volumes, sizes, np.split(row_positions, np.cumsum(rows_by_sender)[:-1])
