"""The program of `clustered`, which gives each light vertex a set of parts and a preferred part.

`balanced` assigns the sets (labels) without regard to who neighbours whom. This program gives the
vertices of a community the same preferred part, or *anchor*, which keeps the community's edges in
one part. A label and an anchor together are a vertex's *choice*. `fit_runner.fit` defines the terms
that this strategy shares with `refined`. The phases are:

1. `start` and `find_communities` measure the rule of `balanced`, which is the plan to beat.
2. The step `Coarsening` finds communities, and gives each vertex a first choice.
3. The step `LabelSearch` improves the choices by moving single vertices.
4. `measure_labels` and `keep_or_discard` measure the result, and compare it with that rule.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from spark_bis.engine.api import Array, Next, Phase, State, Worker, run_together
from spark_bis.partitioning.strategies.clustered.choices import NO_CHOICE, choice_tables
from spark_bis.partitioning.strategies.clustered.coarsening import Coarsening, CoarseningState
from spark_bis.partitioning.strategies.clustered.label_search import LabelSearch, LabelSearchState
from spark_bis.partitioning.strategies.fit_runner.fit import Fit, place_edges
from spark_bis.partitioning.strategies.fit_runner.kernel_imports import import_kernels
from spark_bis.partitioning.strategies.fit_runner.quality import (
    MAX_IMBALANCE,
    LocalCounts,
    Quality,
    count_locally,
    sum_counts,
)
from spark_bis.plans.dealing import imbalance_by_chance

_neighbour_counts = import_kernels("clustered.neighbour_counts")


class ClusteredState(State):
    """The vertices' fitted labels and anchors, and how they compare with the rule of `balanced`."""

    local_counts: LocalCounts
    volumes: Array
    """Each owned light vertex's degree, with an edge to a heavy vertex counted twice, because the
    light vertex alone decides where that edge goes. All other vertices have 0."""
    fixed_ends: Array
    """How many edges between two heavy vertices lie in each part. The fit never moves these.

    A worker counts an edge once for each of its two vertices that the worker owns.
    """
    light_vertices: int
    choices: Array
    """For each local vertex, its label and anchor as an index into `ChoiceTables`."""
    balanced: Quality
    clustered: Quality | None = None
    """The quality of the fitted choices, or None if the graph has no light vertex to fit."""
    kept: str = "balanced"
    """The strategy whose placement is the better one."""

    @property
    def kept_quality(self) -> Quality:
        """The quality of the better placement."""
        return self.clustered if self.clustered and self.kept == "clustered" else self.balanced


@dataclass(frozen=True)
class Clustered(Fit[ClusteredState]):
    """The program that returns each light vertex's hashed id, set of parts and preferred part.

    It returns no rows if the rule of `balanced` is kept.
    """

    balance_sizes: bool = False
    """Whether the communities also get similar numbers of vertices, if few edges join them."""

    @cached_property
    def coarsening(self) -> Coarsening:
        """The step that finds the communities."""
        return Coarsening(self, self.balance_sizes)

    @cached_property
    def label_search(self) -> LabelSearch:
        """The step that then moves single vertices."""
        return LabelSearch(self)

    def estimate_exchanges(self) -> int:
        return self.coarsening.estimate_exchanges() + self.label_search.estimate_exchanges() + 2

    def start(self, worker: Worker, state: ClusteredState) -> Next:
        """Measure how `balanced` places this worker's edges, and compute `state.volumes`."""
        edges = self.edges(worker)
        is_heavy = self.is_heavy(worker)
        parts = place_edges(worker, partial(self.parts_by_rule, worker))
        state.local_counts = count_locally(worker, parts, self.k)
        state.volumes = np.diff(edges.starts).astype(np.int64)
        if self.rule.heavy:
            _neighbour_counts.add_heavy_ends(edges, is_heavy, state.volumes)
            state.volumes[is_heavy] = 0
        state.fixed_ends = np.zeros(self.k, np.int64)
        for vertex in worker.masters[is_heavy[worker.masters]]:
            row = slice(edges.starts[vertex], edges.starts[vertex + 1])
            np.add.at(state.fixed_ends, parts[row][is_heavy[edges.neighbours[row]]], 1)
        return self.find_communities

    def find_communities(self, worker: Worker, state: ClusteredState) -> Phase:
        """Sum the workers' counts for the rule of `balanced`, and then run the coarsening."""
        state.balanced, (state.light_vertices,) = yield from run_together(
            sum_counts(worker, state.local_counts),
            worker.all_reduce(np.count_nonzero(state.volumes)),
        )
        if not state.light_vertices:
            return None
        coarsening = CoarseningState(state.volumes)
        del state.volumes
        return self.call(self.coarsening, coarsening, then=self.search_labels)

    def search_labels(
        self, worker: Worker, state: ClusteredState, coarsening: CoarseningState
    ) -> Next:
        """Improve the labels one vertex at a time, starting from those of their communities."""
        search = LabelSearchState(coarsening.choices, state.light_vertices, state.fixed_ends)
        return self.call(self.label_search, search, then=self.measure_labels)

    def measure_labels(
        self, worker: Worker, state: ClusteredState, search: LabelSearchState
    ) -> Next:
        """Count the replicas of all vertices, because the search counted only light vertices."""
        state.choices = search.choices
        parts = self.place_by_choices(worker, state.choices)
        state.local_counts = count_locally(worker, parts, self.k)
        return self.keep_or_discard

    def keep_or_discard(self, worker: Worker, state: ClusteredState) -> Phase:
        """Keep the fitted labels if they save replicas over `balanced`, with even enough parts."""
        quality = yield from sum_counts(worker, state.local_counts)
        state.clustered = quality
        by_chance = imbalance_by_chance(self.k, quality.edges)
        allowed_imbalance = max(MAX_IMBALANCE, by_chance, state.balanced.imbalance)
        if quality.imbalance <= allowed_imbalance and quality.replicas < state.balanced.replicas:
            state.kept = "clustered"
        return None

    def result(self, worker: Worker, state: ClusteredState) -> Sequence[Any]:
        if state.kept == "balanced":
            return np.empty(0, np.int64), np.empty(0, np.int32), np.empty(0, np.int32)
        tables = choice_tables(self.rule, worker)
        light = self.light_vertices(worker)
        choices = state.choices[light]
        labels = tables.labels.astype(np.int32)[choices]
        anchors = tables.anchors.astype(np.int32)[choices]
        return self.keys(worker)[light], labels, anchors

    def summary(self, worker: Worker, state: ClusteredState) -> dict[str, Any]:
        summary = {"vertices": worker.vertices, "kept": state.kept, "balanced": state.balanced}
        if state.clustered is not None:
            summary["clustered"] = state.clustered
        return summary

    def place_by_choices(self, worker: Worker, choices: Array) -> Array:
        """Return the part of each of the worker's edges, given each vertex's label and anchor."""
        part_table = choice_tables(self.rule, worker).parts

        def part_between(sources: Array, targets: Array) -> Array:
            source_choices = choices[sources].astype(np.intp)
            target_choices = choices[targets]
            if not self.rule.heavy:
                cells = source_choices * len(part_table) + target_choices
                return np.asarray(part_table.ravel()[cells])
            # A heavy end takes the light end's choice, so the edge goes to the light end's anchor.
            source_choices = np.where(source_choices == NO_CHOICE, target_choices, source_choices)
            target_choices = np.where(target_choices == NO_CHOICE, source_choices, target_choices)
            parts = part_table[source_choices, target_choices]
            both_heavy = np.flatnonzero(source_choices == NO_CHOICE)
            if len(both_heavy):
                parts[both_heavy] = self.parts_by_rule(
                    worker, sources[both_heavy], targets[both_heavy]
                )
            return np.asarray(parts)

        return place_edges(worker, part_between)
