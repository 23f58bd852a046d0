"""Merge clusters along a run of edges, within the limits, with the sequential result.

Edges in different components do not affect each other. So each component that fits a task goes to
some worker, which takes its edges one at a time. The edges of a larger component are handed back,
cut into a better and a worse half. The better half usually falls apart into small components. Once
it has been taken, most of the worse half lies within clusters or is forbidden, and drops out.

A cluster's *traits* are its size and a mask, which has a bit for each common value in `unique`.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from spark_bis.algorithms.linkage.sequential import merge_in_order, sort_edges
from spark_bis.algorithms.steps.contraction import Contraction, ContractionState
from spark_bis.engine.api import (
    Array,
    Batch,
    ListWorker,
    Next,
    State,
    Step,
    Stored,
    merge,
    queries,
    take_rows,
)
from spark_bis.engine.api.queries import Letter, Lookup, LookupState, Owners, Table

_ROW_BYTES = 200
"""The memory that `merge_in_order` takes for an edge or for a rare value."""
_SAMPLES_PER_TASK = 64
_SAMPLES_PER_BATCH = 32


class LimitedMergingState(State):
    """The caller reads `new_labels`, `traits` and `handed_back` at the end."""

    owners: Owners
    traits: Table
    """The traits of each cluster, in the row of its label."""
    edges: list[Stored]
    """Batches of a cost, the smaller and the larger end, and the labels of those two vertices.

    The first phase appends the traits of the two clusters.
    """
    values: list[Stored]
    """Batches of a cluster's label and the key of a rare value that the cluster has."""
    new_labels: Table | None = None
    """What each label has become, or None if no edge was allowed."""
    handed_back: list[list[Stored]]
    """Nothing, or the worse and the better half of the edges that have not been taken."""
    edge_count: int
    components: list[Stored]
    """For each batch of `edges` and then of `values`, the component of each row."""

    def __init__(
        self, owners: Owners, traits: Table, edges: list[Stored], values: list[Stored]
    ) -> None:
        self.owners = owners
        self.traits = traits
        self.edges = edges
        self.values = values
        self.handed_back = []


@dataclass(frozen=True)
class LimitedMerging(Step[LimitedMergingState]):
    """Take the edges of all components that fit a task."""

    max_size: int
    contraction: ClassVar[Contraction] = Contraction(reports_progress=False)
    lookup: ClassVar[Lookup] = Lookup()

    def start(self, worker: ListWorker, state: LimitedMergingState) -> Next:
        """Look up the traits of the clusters at both ends of each edge."""
        labels = (np.concatenate(piece.load()[3:]) for piece in state.edges)
        lookup = LookupState(worker, state.owners, state.traits, labels)
        return self.call(self.lookup, lookup, self.drop_forbidden)

    def drop_forbidden(
        self, worker: ListWorker, state: LimitedMergingState, traits: LookupState
    ) -> Next:
        """Drop the edges that break a limit already. Clusters only grow, so they always will."""
        pieces, state.edges = state.edges, []
        limit, count = min(self.max_size, state.owners.vertices), 0
        for both in traits.answers(worker):
            first, second = np.split(both, 2)
            fits = first[:, 0] <= limit - second[:, 0]
            rows = np.flatnonzero(fits & (first[:, 1] & second[:, 1] == 0))
            columns = [*pieces.pop(0).load(), first, second]
            state.edges.append(worker.store.put([take_rows(x, rows) for x in columns]))
            count += len(rows)
        value_count = sum(len(piece.load()[0]) for piece in state.values)
        return self.send(queries.tell_all(worker, [count, value_count]), self.find_components)

    def find_components(
        self, worker: ListWorker, state: LimitedMergingState, inbox: list[Letter]
    ) -> Next:
        """Find the components of the allowed edges, unless all of them fit one task."""
        state.edge_count, value_count = map(sum, zip(*(x.note for x in inbox), strict=True))
        if not state.edge_count:
            return None
        if state.edge_count + value_count <= _rows_in_a_task(worker):
            sizes = (len(piece.load()[0]) for piece in state.edges + state.values)
            state.components = worker.put(np.zeros(size, np.int32) for size in sizes)
            return self._send_components(worker, state, np.empty(0, np.int32))
        links = worker.put([x.copy() for x in piece.load()[3:5]] for piece in state.edges)
        contraction = ContractionState(state.owners, links, state.edge_count)
        return self.call(self.contraction, contraction, self.look_up_components)

    def look_up_components(
        self, worker: ListWorker, state: LimitedMergingState, contraction: ContractionState
    ) -> Next:
        """Ask for the component of each edge and each rare value."""
        columns = [*((x, 3) for x in state.edges), *((x, 0) for x in state.values)]
        labels = (piece.load()[column] for piece, column in columns)
        lookup = LookupState(worker, state.owners, contraction.labels, labels)
        return self.call(self.lookup, lookup, self.sample_components)

    def sample_components(
        self, worker: ListWorker, state: LimitedMergingState, components: LookupState
    ) -> Next:
        """Send all workers a random sample of the edges and the values of `unique`.

        A value is sent as its component and its cluster, and an edge as its component and -1.
        """
        state.components = worker.put(components.answers(worker))
        random = np.random.default_rng(worker.index)
        sample = [[np.empty(0, np.int64)] * 2]
        for piece, values in zip(
            state.components, [None] * len(state.edges) + state.values, strict=True
        ):
            found = piece.load()
            rows = np.flatnonzero(random.random(len(found)) < _sampled_share(worker))
            clusters = values.load()[0].take(rows) if values else np.full(len(rows), -1)
            sample.append([found.take(rows), clusters])
        return self.send(queries.tell_all(worker, merge(sample)), self.find_large)

    def find_large(
        self, worker: ListWorker, state: LimitedMergingState, inbox: list[Letter]
    ) -> Next:
        """Tell from the sample which components might not fit a task. One edge must be tried."""
        components, clusters = merge([letter.note for letter in inbox])
        samples_in_a_task = _rows_in_a_task(worker) * _sampled_share(worker)
        # Taking fewer edges at a time would not make a huge cluster's values any fewer.
        labels, counts = np.unique(clusters[clusters >= 0], return_counts=True)
        is_counted = ~np.isin(clusters, labels[counts > 0.2 * samples_in_a_task])
        components, counts = np.unique(components[is_counted], return_counts=True)
        is_large = counts > 0.7 * samples_in_a_task
        return self._send_components(worker, state, components[is_large & (state.edge_count > 1)])

    def _send_components(
        self, worker: ListWorker, state: LimitedMergingState, large: Array
    ) -> Next:
        held_back: list[Stored] = []
        sample: list[Batch] = []

        def small_rows(pieces: list[Stored], are_edges: bool) -> Iterator[Batch]:
            while pieces:
                columns, components = pieces.pop(0).load(), state.components.pop(0).load()
                is_large = np.isin(components, large)
                if are_edges and is_large.any():
                    edges = [column[is_large] for column in columns[:3]]
                    held_back.append(worker.store.put(edges))
                    step = len(edges[0]) // _SAMPLES_PER_BATCH + 1
                    sample.append([column[::step].copy() for column in edges])
                rows = np.flatnonzero(~is_large)
                yield [take_rows(x, rows) for x in (queries.spread_keys(components), *columns)]

        bounds = queries.hash_bounds(worker)
        edges = queries.address(worker, bounds, small_rows(state.edges, True))
        values = queries.address(worker, bounds, small_rows(state.values, False))
        state.edges = held_back
        letters = zip(queries.with_note(edges, sample and [merge(sample)]), values, strict=True)
        return self.send(list(letters), self.merge_components)

    def merge_components(
        self, worker: ListWorker, state: LimitedMergingState, inbox: list[tuple[Letter, Letter]]
    ) -> Next:
        """Take the edges that have come here, and tell the clusters' owners what has changed."""
        edge_letters, value_letters = zip(*inbox, strict=True)
        if sample := [batch for letter in edge_letters for batch in letter.note]:
            state.handed_back = _cut_in_half(worker, state.edges, merge(sample))
        bounds = queries.hash_bounds(worker, edge_letters + value_letters)
        edges, values = (queries.receive(worker, x, bounds) for x in (edge_letters, value_letters))

        def merge_slices() -> Iterator[Batch]:
            for edge_pieces, value_pieces in zip(edges.slices, values.slices, strict=True):
                if edge_pieces:
                    rows = merge(list(worker.drain(edge_pieces)))[1:]
                    rare = (batch[1:] for batch in worker.drain(value_pieces))
                    yield merge_in_order(rows, rare, self.max_size)

        letters = queries.address(worker, state.owners.firsts[1:-1], merge_slices())
        return self.send(letters, self.record_merges)

    def record_merges(
        self, worker: ListWorker, state: LimitedMergingState, inbox: list[Letter]
    ) -> Next:
        """Write the new labels and traits to their tables."""
        cuts = state.owners.cuts
        slices = queries.receive(worker, inbox, cuts[1:-1]).slices
        state.new_labels = []
        for i, labels in enumerate(state.owners.own_numbers()):
            traits = state.traits[i].load().copy()
            for clusters, new_labels, new_traits in worker.drain(slices[i]):
                labels[clusters - cuts[i]] = new_labels
                traits[clusters - cuts[i]] = new_traits
            state.new_labels.append(worker.store.put(labels))
            state.traits[i] = worker.store.put(traits)
        return None


def _rows_in_a_task(worker: ListWorker) -> int:
    return worker.store.memory // 2 // _ROW_BYTES + 1


def _sampled_share(worker: ListWorker) -> float:
    return min(_SAMPLES_PER_TASK / _rows_in_a_task(worker), 1)


def _cut_in_half(worker: ListWorker, edges: list[Stored], sample: Batch) -> list[list[Stored]]:
    """Return the edges after the sample's middle edge, and those up to it.

    Repeats of the middle edge are dropped, so both halves are smaller than any two or more edges.
    """
    middle = sort_edges(*sample)[(len(sample[0]) - 1) // 2]
    pivot = [column[middle : middle + 1].copy() for column in sample]
    worse, better = [], ([] if worker.index else [worker.store.put(pivot)])
    for batch in worker.drain(edges):
        is_better, is_tied = np.zeros(len(batch[0]), bool), np.ones(len(batch[0]), bool)
        for column, value in zip(batch, pivot, strict=True):
            is_better |= is_tied & (column < value)
            is_tied &= column == value
        better.append(worker.store.put([column[is_better] for column in batch]))
        worse.append(worker.store.put([column[~(is_better | is_tied)] for column in batch]))
    return [worse, better]
