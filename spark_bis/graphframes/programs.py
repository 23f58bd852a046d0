"""Programs for the results that GraphFrames defines differently from our own algorithms."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from spark_bis.algorithms.cores.function import Cores, CoresState
from spark_bis.algorithms.paths.few_sources import DistancesState, ShortestPaths
from spark_bis.algorithms.steps.sums import Degrees, Sums, combine_degrees, count_local_degrees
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
    find_positions,
    format_id,
    run_together,
)
from spark_bis.errors import BisError

UNREACHED = -1
"""The distance that `LandmarkDistances` reports if there is no path."""


class GraphXPageRankState(State):
    """The state of `GraphXPageRank`. Each matrix has a column for each source, or just one."""

    local_degrees: Array
    degrees: Degrees
    jumps: Array
    """For each master, 1 if random jumps land on it and otherwise 0."""
    ranks: Array
    """A row for each master."""
    to_pass_on: Array
    """For each master its rank or, if there is a tolerance, the last change of its rank."""
    received: Array
    """For each copy, the sum that its incoming edges on this worker bring in this round."""
    round: int = 0


@dataclass(frozen=True)
class GraphXPageRank(Program[GraphXPageRankState]):
    """PageRank as GraphX defines it.

    The rank that reaches a vertex with no outgoing edges is lost, and the ranks are rescaled once,
    at the end. With a tolerance, a vertex passes on only the last change of its rank, and only if
    that change is larger than the tolerance.
    """

    reset_probability: float
    rounds: int | None
    tolerance: float | None
    sources: Ids = None
    """The ids of the sources of personalized PageRank, or None."""
    weighted: bool = False

    @property
    def needs(self) -> Needs:
        exchanges = None if self.rounds is None else 2 * self.rounds + 3
        memory = MemoryRates(64, 192) if self.weighted else MemoryRates()
        return Needs(memory=memory, exchanges=exchanges)

    def columns(self, summary: Mapping[str, Any]) -> dict[str, str]:
        # The out-degree is `degree_unit * degree`, a product that may be too large for a double.
        return {"id": ID, "values": "array<double>", "degree_unit": "double", "degree": "double"}

    def start(self, worker: Worker, state: GraphXPageRankState) -> Next:
        """Count this worker's outgoing edges."""
        state.local_degrees = count_local_degrees(worker.graph, self._mode, outgoing=True)
        return self.initialize

    def initialize(self, worker: Worker, state: GraphXPageRankState) -> Phase:
        """Combine the degrees, and give each vertex its first rank."""
        masters = worker.masters
        state.degrees = yield from combine_degrees(
            worker, state.local_degrees, self._mode, outgoing=True, to_mirrors=self.weighted
        )
        del state.local_degrees
        if self.sources is None:
            state.jumps = np.ones((len(masters), 1))
        else:
            positions = find_positions(worker.graph.ids.take(masters), self.sources)
            (owners,) = yield from worker.all_reduce((positions >= 0).astype(np.int64))
            if not owners.all():
                source = format_id(self.sources, int(owners.argmin()))
                raise BisError(f"the source {source} is not a vertex of the graph; leave it out")
            state.jumps = (np.arange(len(masters))[:, None] == positions).astype(np.float64)
        starts_from_reset = self.tolerance is not None and self.sources is None
        state.ranks = state.jumps * (self.reset_probability if starts_from_reset else 1)
        state.to_pass_on = state.ranks
        return self.send_ranks

    def send_ranks(self, worker: Worker, state: GraphXPageRankState) -> Phase:
        """Send the ranks along the edges, unless no vertex has anything to pass on."""
        degrees = state.degrees.total[worker.masters, None]
        to_pass_on = state.to_pass_on
        if self.tolerance is not None:
            to_pass_on = np.where((to_pass_on > self.tolerance) & (degrees > 0), to_pass_on, 0)
        sent = np.zeros((worker.size, to_pass_on.shape[1]))
        # With weights, the edges' coefficients already divide by the degree.
        sent[worker.masters] = to_pass_on * (1 if self.weighted else 1 / np.maximum(degrees, 1))
        (senders,), _ = yield from run_together(
            worker.all_reduce(np.count_nonzero(to_pass_on)), worker.scatter(sent, "sources")
        )
        if self.tolerance is not None and not senders:
            return self.rescale
        sums = worker.cached("sums", lambda: self._build_sums(worker, state.degrees))
        state.received = sums.of(sent)
        return self.update_ranks

    def update_ranks(self, worker: Worker, state: GraphXPageRankState) -> Phase:
        """Add up what each vertex has received."""
        yield from worker.gather(state.received, "targets")
        gained = (1 - self.reset_probability) * state.received[worker.masters]
        del state.received
        previous = state.ranks
        if self.tolerance is None:
            state.ranks = gained + self.reset_probability * state.jumps
            state.to_pass_on = state.ranks
        else:
            state.ranks = gained + previous
            state.to_pass_on = state.ranks - previous
        state.round += 1
        worker.report_progress(f"round {state.round}")
        return self.rescale if state.round == self.rounds else self.send_ranks

    def rescale(self, worker: Worker, state: GraphXPageRankState) -> Phase:
        """Scale the ranks to a mean of 1, or personalized ranks to a sum of 1."""
        (totals,) = yield from worker.all_reduce(state.ranks.sum(axis=0))
        if worker.vertices and not totals.all():
            raise BisError("all ranks have drained to 0; raise resetProbability above 0")
        wanted_total = worker.vertices if self.sources is None else 1
        state.ranks = state.ranks * (wanted_total / np.where(totals, totals, 1))
        return None

    def result(self, worker: Worker, state: GraphXPageRankState) -> Sequence[Any]:
        masters = worker.masters
        units, totals = state.degrees
        return [worker.graph.ids.take(masters), state.ranks, units[masters], totals[masters]]

    @property
    def _mode(self) -> EdgeMode:
        return EdgeMode(directed=True, weighted=self.weighted)

    def _build_sums(self, worker: Worker, degrees: Degrees) -> Sums:
        if not self.weighted:
            return Sums(worker.graph, self._mode)
        # A vertex whose weights are all 0 passes nothing on.
        divisors = Degrees(degrees.unit, np.where(degrees.total > 0, degrees.total, 1))
        return Sums(
            worker.graph, self._mode, lambda sources, _, weights: divisors.shares(sources, weights)
        )


class LandmarkDistancesState(State):
    """The state of `LandmarkDistances`."""

    distances: Array
    """A row for each master, and a column for each landmark."""


@dataclass(frozen=True)
class LandmarkDistances(Program[LandmarkDistancesState]):
    """Gives each vertex one row, with its distance to every landmark or `UNREACHED`."""

    search: ShortestPaths

    @property
    def needs(self) -> Needs:
        return self.search.needs

    def columns(self, summary: Mapping[str, Any]) -> dict[str, str]:
        return {"id": ID, "values": "array<double>"}

    def start(self, worker: Worker, state: LandmarkDistancesState) -> Next:
        """Run the search."""
        return self.call(self.search, DistancesState(), self.keep_distances)

    def keep_distances(
        self, worker: Worker, state: LandmarkDistancesState, search: DistancesState
    ) -> Next:
        """Take the masters' distances from the finished search."""
        distances = search.distances[worker.masters]
        state.distances = np.where(np.isfinite(distances), distances, UNREACHED)
        return None

    def result(self, worker: Worker, state: LandmarkDistancesState) -> Sequence[Any]:
        return [worker.graph.ids.take(worker.masters), state.distances]


class CoresAndDegreesState(State):
    """The state of `CoresAndDegrees`."""

    result: list[Any]


@dataclass(frozen=True)
class CoresAndDegrees(Program[CoresAndDegreesState]):
    """Core numbers and degrees, in which every copy of an edge counts and a loop counts twice."""

    cores: ClassVar[Cores] = Cores(simple=False)

    @property
    def needs(self) -> Needs:
        return self.cores.needs

    def columns(self, summary: Mapping[str, Any]) -> dict[str, str]:
        return {"id": ID, "core": "long", "degree": "long"}

    def start(self, worker: Worker, state: CoresAndDegreesState) -> Next:
        """Compute the core numbers."""
        return self.call(self.cores, CoresState(), self.keep_result)

    def keep_result(self, worker: Worker, state: CoresAndDegreesState, cores: CoresState) -> Next:
        """Take the result's columns from the finished step."""
        state.result = [cores.ids, cores.cores, cores.degrees]
        return None

    def result(self, worker: Worker, state: CoresAndDegreesState) -> Sequence[Any]:
        return state.result
