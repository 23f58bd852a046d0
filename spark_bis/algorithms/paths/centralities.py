"""Centralities that add up a value for each source and each vertex that the source reaches."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np

from spark_bis.algorithms.paths.search_graph import (
    BuildSearchGraph,
    Scratch,
    SearchGraphState,
    kernels,
)
from spark_bis.algorithms.paths.spread_centralities import (
    CentralitySums,
    SpreadSums,
    SpreadSumsState,
)
from spark_bis.engine.api import (
    ID,
    Array,
    EdgeMode,
    Ids,
    MemoryRates,
    Needs,
    Next,
    Phase,
    Program,
    State,
    Worker,
    all_gather,
    concat,
    format_id,
    hash64,
    run_together,
    vertex_tables,
)
from spark_bis.errors import BisError

Measure = Literal["betweenness", "harmonic"]
CENTRALITY_NEEDS = Needs(
    MemoryRates(200, 200), MemoryRates(48, 160), uses_numba=True, gains_from_partitioning=False
)
_MOST_PATHS = 1e300
_STEPS_IN_A_CALL = 2**27
"""About a second of a compiled loop, after which we report the progress."""


class CentralityState(State):
    """The state of `Centrality`."""

    hopeless: list[int] | None = None
    """The numbers of vertices and edges, if the program has stopped because of them."""
    sample: Array | None
    """The sorted numbers of all sampled sources, or None if every vertex is a source."""
    sums: CentralitySums
    ids: Ids
    values: Array


class Centrality(Program[CentralityState]):
    """Workers that each hold the whole graph share out the sources. Otherwise see `SpreadSums`.

    The program stops at once, with no rows, if a worker would follow more than `most_steps` edges.
    """

    is_slow = True

    def __init__(
        self,
        measure: Measure,
        mode: EdgeMode,
        samples: int | None = None,
        seed: int = 0,
        most_steps: float | None = None,
    ) -> None:
        self.measure = measure
        # A source tells nothing about itself, so a single one would have no estimate.
        self.samples = None if samples is None else max(samples, 2)
        self.seed = seed
        self.most_steps = most_steps
        self.counts_paths = measure == "betweenness"
        self.build_graph = BuildSearchGraph(mode, must_be_simple=self.counts_paths)
        self.spread_sums = SpreadSums(self.counts_paths)

    @property
    def needs(self) -> Needs:
        return CENTRALITY_NEEDS

    def columns(self, summary: Mapping[str, Any]) -> dict[str, str]:
        return {"id": ID, self.measure: "double"}

    def start(self, worker: Worker, state: CentralityState) -> Phase:
        """Take as sources the vertices whose numbers have the smallest hashes."""
        state.sample = None
        if self.samples is not None and self.samples < worker.vertices:
            candidates = self._draw(vertex_tables.own_numbers(worker))
            state.sample = self._draw(concat((yield from all_gather(worker.count, candidates))))
        elif self.most_steps is not None:
            (edges,) = yield from worker.all_reduce(len(worker.graph.targets))
            if worker.vertices * edges > self.most_steps * worker.count:
                state.hopeless = [worker.vertices, edges]
                state.ids = worker.graph.ids[:0]
                state.values = np.empty(0)
                return None
        return self.call(self.build_graph, SearchGraphState(), self.search)

    def search(self, worker: Worker, state: CentralityState, built: SearchGraphState) -> Next:
        """Search from this worker's share of the sources, or together with the other workers."""
        graph = built.graph
        if not graph.is_whole:
            spread = SpreadSumsState(graph, state.sample)
            return self.call(self.spread_sums, spread, self.take_spread_sums)
        if state.sample is None:
            sources = vertex_tables.own_numbers(worker)
        else:
            sources = state.sample[worker.index :: worker.count].copy()
        scratch = Scratch.allocate(graph)
        sums = np.zeros(worker.vertices)
        counts = np.empty(worker.vertices if self.counts_paths else 0)
        most_paths = 0.0
        flat_vertex = -1
        step = 1 + _STEPS_IN_A_CALL // (len(graph.entries) + 1)
        for first in range(0, len(sources), step):
            arguments = graph[:3], sources[first : first + step], scratch
            paths = 0.0
            if not self.counts_paths:
                kernels.add_closeness(*arguments, sums)
            elif len(graph.lengths):
                paths, flat_vertex = kernels.add_dependencies_by_length(*arguments, counts, sums)
            else:
                paths = kernels.add_dependencies_by_hops(*arguments, counts, sums)
            most_paths = max(most_paths, paths)
            if flat_vertex >= 0 or most_paths > _MOST_PATHS:
                break
            done = min(first + step, len(sources)) / len(sources)
            worker.report_progress(f"searched from {done:.0%} of the sources")
        state.sums = CentralitySums(sums, most_paths, flat_vertex)
        return self.add_up

    def add_up(self, worker: Worker, state: CentralityState) -> Phase:
        """Add up the workers' sums for each vertex at its owner."""
        sums = state.sums.values
        inbox = yield {owner: sums[owner :: worker.count] for owner in range(worker.count)}
        state.sums = state.sums._replace(values=np.sum(list(inbox.values()), axis=0))
        return self.normalize

    def take_spread_sums(
        self, worker: Worker, state: CentralityState, spread: SpreadSumsState
    ) -> Next:
        """Take over the sums that the workers found together."""
        state.sums = spread.sums
        return self.normalize

    def normalize(self, worker: Worker, state: CentralityState) -> Phase:
        """Scale the sums, and turn vertex numbers into ids."""
        numbers = vertex_tables.own_numbers(worker)
        values, most_paths, flat_vertex = state.sums
        flat_vertices = np.array([flat_vertex] if flat_vertex >= 0 else [], np.int64)
        state.ids, flat_ids = yield from run_together(
            worker.ids_of(numbers), worker.ids_of(flat_vertices)
        )
        if len(flat_ids):
            raise BisError(
                f"an edge of the vertex {format_id(flat_ids, 0)} has a weight that is 0, or too "
                "small or too large to add to a distance, so the shortest paths cannot be counted; "
                "use weights above 0 and of similar size"
            )
        if most_paths > _MOST_PATHS:
            raise BisError(
                f"two vertices are connected by more than {_MOST_PATHS:g} shortest paths, which "
                "doubles cannot count; break the ties with slightly different weights"
            )

        others = worker.vertices - 1
        if state.sample is not None:
            # A source adds nothing to its own sum, so it has one sample fewer than other vertices.
            samples = len(state.sample) - np.isin(numbers, state.sample)
            values = values * (others / samples)
        if self.counts_paths:
            values = values / max(others * (others - 1), 1)
        if not np.isfinite(values).all():
            raise BisError(
                f"the centrality of {format_id(state.ids, int(np.isfinite(values).argmin()))} is "
                "too large for a double; scale the weights up"
            )
        state.values = values
        del state.sums
        return None

    def summary(self, worker: Worker, state: CentralityState) -> dict[str, Any]:
        return {"hopeless": state.hopeless}

    def result(self, worker: Worker, state: CentralityState) -> Sequence[Any]:
        return [state.ids, state.values]

    def _draw(self, numbers: Array) -> Array:
        """Return those of some vertex numbers that are first in the seed's order, sorted."""
        salt = hash64(np.array([self.seed]) ^ 0x5EED).view(np.int64)
        return np.sort(numbers[np.argsort(hash64(numbers ^ salt))[: self.samples]])
