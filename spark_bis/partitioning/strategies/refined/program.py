"""The program of `refined`, which gives each vertex a set of parts of its own.

A vertex's *set* is the parts in which it may have replicas. Under `clustered`, any two sets must
intersect. But only the sets of two *neighbours* need to, so a vertex can have fewer replicas with a
set that is fitted to its own edges. A light vertex's set has at most `max_rank` parts. The plan
keeps only the sets, and an edge goes to a part that the sets of both its ends share.
`fit_runner.fit` defines the terms that this strategy shares with `clustered`. The phases are:

1. `start` runs all of `Clustered`, whose placement of the edges is the starting point.
2. `list_heavy_candidates` and `choose_heavy` decide which vertices are heavy, and so may have sets
   of any size.
3. The step `Annealing` moves edges between parts, so that the sets shrink and no part has far more
   replicas than the mean.
4. `sample_flexible_edges`, `fit_biases` and `place_as_planned` even out the parts' loads. An edge
   whose ends share several parts is *flexible*, and goes to a random one of them. Each part's
   *bias* raises or lowers its chance of getting such an edge (see `biases`).
5. `keep_or_retry` goes back to step 3 for a few more sweeps if the parts are still uneven. Then it
   compares the result with the starting point.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property, partial
from typing import Any

import numpy as np

from spark_bis.engine.api import (
    Array,
    Next,
    Phase,
    State,
    Worker,
    all_gather,
    binary_arrays,
    offsets_from_sizes,
    pa,
    run_together,
    vertex_tables,
)
from spark_bis.partitioning.strategies.clustered.program import Clustered, ClusteredState
from spark_bis.partitioning.strategies.fit_runner.fit import Fit, place_edges
from spark_bis.partitioning.strategies.fit_runner.kernel_imports import import_kernels
from spark_bis.partitioning.strategies.fit_runner.quality import (
    MAX_IMBALANCE,
    LocalCounts,
    Quality,
    count_locally,
    sum_counts,
)
from spark_bis.partitioning.strategies.refined.annealing import Annealing, AnnealingState
from spark_bis.partitioning.strategies.refined.schedule import Schedule
from spark_bis.partitioning.strategies.refined.set_records import SetRecords
from spark_bis.plans.rule import MAX_HUBS

_biases = import_kernels("refined.biases")
_SWEEPS_PER_EFFORT = 10
_SWEEPS_AT_LEAST_EFFORT = 8
"""The sweeps at effort 1, the default for large graphs. Two more would save under 1% there."""
_MAX_HEAVY_SHARE = 0.01
"""`refined` makes at most this share of the vertices heavy."""
_SAMPLED_EDGES = 1_000_000
"""The biases are fitted on a sample of at most about this many edges."""
_RETRY_IMBALANCE = 1.045
"""The annealing is resumed only if the imbalance is above this. Further sweeps can add 10% to the
replicas, so the threshold is only just below `MAX_IMBALANCE`."""
_MAX_RETRIES = 3
_SWEEPS_PER_RETRY = 2
_ENTRY_BYTES = 4


class RefinedState(State):
    """The starting point, the sets that are being improved, and the best sets so far."""

    start: ClusteredState
    heavy_candidates: list[Array]
    """Four arrays. The first three are the numbers, degrees and ids of this worker's vertices of
    highest degree. The fourth has the numbers of its vertices that are heavy under the rule."""
    heavy_ids: Array | None = None
    """The ids of all heavy vertices, or None if `refined` has added none to those of the rule."""
    records: SetRecords
    parts: Array
    """The part of each of the worker's edges."""
    sweeps_done: int
    fixed_loads: Array
    """For each part, this worker's edges whose ends share only that part."""
    flexible_edges: list[Array]
    """This worker's sample of flexible edges, as the last three fields of `biases.EdgeSample`."""
    biases: Array
    local_counts: LocalCounts
    refined: Quality | None = None
    """The quality of the sets in `table`."""
    table: list[Any]
    """The result's columns, for the sets that have had the lowest imbalance so far."""
    is_kept: bool = False
    """Whether the sets are even enough, and make no more replicas than the starting point."""


@dataclass(frozen=True)
class Refined(Fit[RefinedState]):
    """The program that returns a set of parts for each vertex, or else the result of `Clustered`.

    Its summary adds two keys to those that `Fit` describes. "start" names the strategy that
    `Clustered` kept. "heavy" has the ids of all heavy vertices, and is present only if the sets are
    kept and more vertices have become heavy.
    """

    more_heavy: bool = True
    """Whether vertices that are light under the rule may become heavy."""

    @cached_property
    def clustered(self) -> Clustered:
        """The program that finds the starting point."""
        shared = {field.name: getattr(self, field.name) for field in fields(Fit)}
        return Clustered(**shared, balance_sizes=True)

    @cached_property
    def annealing(self) -> Annealing:
        """The step that improves the sets."""
        return Annealing(self)

    def estimate_exchanges(self) -> int:
        annealing = self.annealing.estimate_exchanges(self._sweeps)
        return self.clustered.estimate_exchanges() + annealing + 4

    def start(self, worker: Worker, state: RefinedState) -> Next:
        """Run `clustered`."""
        return self.call(self.clustered, ClusteredState(), then=self.list_heavy_candidates)

    def list_heavy_candidates(
        self, worker: Worker, state: RefinedState, start: ClusteredState
    ) -> Next:
        """List the worker's own vertices whose degree is high enough to make them heavy.

        The rule spreads a heavy vertex over all parts. Here a heavy vertex has a set of its own,
        which takes in only the parts that are worth a replica. So more vertices can be heavy.
        """
        state.start = start
        owned = worker.masters
        numbers = worker.routes.numbers
        degrees = np.diff(worker.graph.starts)
        four_mean_degrees = 8 * start.balanced.edges // worker.vertices
        min_degree = max(16 * self.k, four_mean_degrees + 1)
        candidates = owned[degrees[owned] >= min_degree] if self.more_heavy else owned[:0]
        # List one more candidate than can become heavy, so that `choose_heavy` can see whether the
        # last one ties with the first one left out.
        highest = np.argsort(-degrees[candidates], kind="stable")[: _max_heavy(worker) + 1]
        candidates = candidates[highest]
        state.heavy_candidates = [
            numbers[candidates],
            degrees[candidates],
            worker.graph.ids[candidates],
            numbers[owned[self.is_heavy(worker)[owned]]],
        ]
        return self.choose_heavy

    def choose_heavy(self, worker: Worker, state: RefinedState) -> Phase:
        """Agree on the heavy vertices, and start annealing from `clustered` or from `balanced`."""
        gathered = yield from all_gather(worker.count, state.heavy_candidates)
        del state.heavy_candidates
        numbers, degrees, ids, heavy_numbers = map(np.concatenate, zip(*gathered, strict=True))
        chosen = np.lexsort((numbers, -degrees))
        if len(chosen) > _max_heavy(worker):
            first_left_out = chosen[_max_heavy(worker)]
            chosen = chosen[degrees[chosen] > degrees[first_left_out]]
        if len(chosen) > len(heavy_numbers) and np.isin(heavy_numbers, numbers[chosen]).all():
            heavy_numbers = numbers[chosen]
            state.heavy_ids = ids[chosen]

        # If the labels make fewer replicas, start from them even if `Clustered` discarded them as
        # uneven, because the annealing evens out the parts.
        start = state.start
        if start.clustered is not None and start.clustered.replicas < start.balanced.replicas:
            state.parts = self.clustered.place_by_choices(worker, start.choices)
        else:
            state.parts = place_edges(worker, partial(self.parts_by_rule, worker))
        state.records = SetRecords.empty(
            worker.routes.numbers, np.sort(heavy_numbers), self.rule.system.max_rank, self.k
        )
        state.sweeps_done = 0
        return self._anneal(worker, state, self._sweeps)

    def sample_flexible_edges(
        self, worker: Worker, state: RefinedState, annealed: AnnealingState
    ) -> Next:
        """Take a sample of the edges whose ends share several parts."""
        worker.report_progress("evening out the parts")
        state.records = annealed.records
        state.parts = annealed.parts
        state.sweeps_done = annealed.sweep
        one_in = (state.start.balanced.edges + _SAMPLED_EDGES - 1) // _SAMPLED_EDGES
        state.fixed_loads, *state.flexible_edges = _biases.sample_flexible_edges(
            self.edges(worker), state.records, self.keys(worker), one_in
        )
        return self.fit_biases

    def fit_biases(self, worker: Worker, state: RefinedState) -> Phase:
        """Send the sampled edges to worker 0, which finds biases that fill the parts evenly."""
        (fixed_loads,), sample = yield from run_together(
            worker.all_reduce(state.fixed_loads),
            vertex_tables.send_to_first_worker(worker, *state.flexible_edges),
        )
        del state.flexible_edges
        state.biases = _biases.fit_biases(_biases.EdgeSample(fixed_loads, *sample))
        return self.place_as_planned

    def place_as_planned(self, worker: Worker, state: RefinedState) -> Phase:
        """Receive the biases from worker 0, and place every edge as the finished plan will."""
        state.biases = (yield from all_gather(worker.count, state.biases))[0]
        _biases.place_edges(
            self.edges(worker), state.records, self.keys(worker), state.biases, state.parts
        )
        state.local_counts = count_locally(worker, state.parts, self.k)
        return self.keep_or_retry

    def keep_or_retry(self, worker: Worker, state: RefinedState) -> Phase:
        """Anneal again if the parts are uneven, and otherwise decide whether to keep the sets.

        The retries end after `_MAX_RETRIES`, or as soon as one fails to lower the imbalance. The
        sets are kept if they are even enough and make no more replicas than the starting point.
        """
        quality = yield from sum_counts(worker, state.local_counts)
        if state.refined is None or quality.imbalance < state.refined.imbalance:
            state.refined = quality
            state.table = self._build_table(worker, state)
            is_uneven = quality.loads.max() > _RETRY_IMBALANCE * quality.edges / self.k + 1
            if is_uneven and state.sweeps_done < self._sweeps + _MAX_RETRIES * _SWEEPS_PER_RETRY:
                return self._anneal(worker, state, _SWEEPS_PER_RETRY)
        del state.records, state.parts
        start = state.start.kept_quality
        is_even = state.refined.imbalance <= max(MAX_IMBALANCE, start.imbalance)
        state.is_kept = is_even and state.refined.replicas <= start.replicas
        return None

    def result(self, worker: Worker, state: RefinedState) -> Sequence[Any]:
        return state.table if state.is_kept else self.clustered.result(worker, state.start)

    def summary(self, worker: Worker, state: RefinedState) -> dict[str, Any]:
        summary = self.clustered.summary(worker, state.start)
        summary.update(refined=state.refined, start=state.start.kept)
        if state.is_kept:
            summary["kept"] = "refined"
            if state.heavy_ids is not None:
                summary["heavy"] = state.heavy_ids
        return summary

    def to_arrow(self, columns: Sequence[Any]) -> list[Any]:
        if isinstance(columns[-1], np.ndarray):  # These are the labels of `Clustered`.
            return super().to_arrow(columns)
        keys, packed_sets = columns
        byte_offsets, data = binary_arrays(packed_sets)
        offsets = (byte_offsets // _ENTRY_BYTES).astype(np.int32)
        return [pa.array(keys), pa.ListArray.from_arrays(offsets, data.view(np.int32))]

    @property
    def _sweeps(self) -> int:
        """The number of sweeps before any retry."""
        return _SWEEPS_PER_EFFORT * self.effort if self.effort > 1 else _SWEEPS_AT_LEAST_EFFORT

    def _anneal(self, worker: Worker, state: RefinedState, sweeps: int) -> Next:
        """Run the step `Annealing` on the current sets, for `sweeps` more sweeps."""
        schedule = Schedule(
            vertices=worker.vertices,
            edges=state.start.balanced.edges,
            is_single_block=self.is_single_block,
            move_weight=self.move_weight(worker.vertices),
            sweeps=self._sweeps,
        )
        annealing = AnnealingState(
            state.records, state.parts, schedule, state.sweeps_done, state.sweeps_done + sweeps
        )
        del state.records, state.parts
        return self.call(self.annealing, annealing, then=self.sample_flexible_edges)

    def _build_table(self, worker: Worker, state: RefinedState) -> list[Any]:
        """Return the result's two columns: each owned vertex's hashed id, and its set as bytes.

        Bytes are used because a `State` can hold an Arrow array of binary values, but not of lists.
        """
        positions, sizes, entries = state.records.to_plan_entries(worker.masters, state.biases)
        byte_offsets = offsets_from_sizes(sizes).astype(np.int64) * _ENTRY_BYTES
        buffers = [None, pa.py_buffer(byte_offsets), pa.py_buffer(entries)]
        packed_sets = pa.Array.from_buffers(pa.large_binary(), len(sizes), buffers)
        return [self.keys(worker)[positions], packed_sets]


def _max_heavy(worker: Worker) -> int:
    return min(int(_MAX_HEAVY_SHARE * worker.vertices), MAX_HUBS)
