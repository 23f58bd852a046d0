"""Run a program with a Spark job for each exchange. This asks nothing special of the cluster.

The workers' graphs stay in the cache. Messages and each worker's state go through a shuffle, so
Spark can recompute any step. Checkpoints bound how much a lost executor makes it recompute.
"""

import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from pyspark.sql import DataFrame

from spark_bis.engine.api.graph import Graph
from spark_bis.engine.api.needs import Needs
from spark_bis.engine.api.program import Phase, Program, State
from spark_bis.engine.local.routes import ROUTING_EXCHANGES, Routes
from spark_bis.engine.planning.memory import memory_need
from spark_bis.engine.runners.interface import Attempt, Finished, TaskCode
from spark_bis.engine.runners.shuffle_steps import Selection, run_by_worker
from spark_bis.engine.runners.shuffle_task import ShuffleTask
from spark_bis.engine.runners.workers import describe_spill
from spark_bis.engine.spilling.slice_routes import GridRoutes, route_graph
from spark_bis.engine.storage import rows
from spark_bis.engine.storage.persistence import StoredRows
from spark_bis.engine.storage.rows import Kind
from spark_bis.engine.storage.task_reports import collect_reports
from spark_bis.errors import warn
from spark_bis.spark.internals.scheduler import lost_executors
from spark_bis.spark.jobs import job_step
from spark_bis.spark.session import is_local

CHECKPOINT_EVERY = 24
"""The most exchanges that a lost executor can make Spark repeat."""
MANY_EXCHANGES = 64
"""After this many, a run finishes in one task if it fits there, or else says what to expect."""
_EXCHANGES_TO_TIME = 6
_LONG_RUN_SECONDS = 600
_GRAPH_KINDS = Kind.GRAPH, Kind.ROUTES
_STATE_KINDS = Kind.SNAPSHOT, Kind.MESSAGE, Kind.REPORT


def run(attempt: Attempt) -> Finished:
    """Run all phases, or those that are left after the attempt's checkpoint."""
    return _ShuffleRun(attempt).run()


class _ShuffleRun:
    _task: ShuffleTask
    _graph_rows: Selection | None = None
    """The workers' cached graphs, or None if the program reads its edges once, at its start."""

    def __init__(self, attempt: Attempt) -> None:
        self._attempt = attempt
        self._workers = attempt.code.workers
        self._store = attempt.recovery.store
        self._is_local = is_local(attempt.spark)
        self._exchanges = 0
        self._checkpointed_at = 0
        self._lost_executors = set(lost_executors(attempt.spark))
        # Our own checkpoints lie in the middle of a phase, where no other runner can resume.
        self._resident_checkpoint = attempt.recovery.checkpoint
        attempt.recovery.checkpoint = None
        self._state_checkpoint: StoredRows | None = None
        output = self._plan_first_exchange()
        with job_step("exchange 1 by shuffle"):
            self._state = self._exchange(output)
        fingerprints = tuple(report.input_fingerprint for report in self._reports)
        self._task = replace(self._task, input_fingerprints=fingerprints)

    def run(self) -> Finished:
        started = time.monotonic()
        while self._reports[0].status != "done":
            self._exchanges += 1
            if self._should_finish_in_one_task():
                self._finish_in_one_task()
                break
            self._forecast((time.monotonic() - started) / max(self._exchanges - 1, 1))
            if self._exchanges - self._checkpointed_at >= CHECKPOINT_EVERY:
                with job_step("saving a checkpoint"):
                    self._save_checkpoint()
            with job_step(f"exchange {self._exchanges + 1} by shuffle"):
                output = run_by_worker(
                    self._store, self._graph_rows, Selection(self._state), self._task.advance
                )
                self._replace_state(self._exchange(output))
        return Finished(self._state, self._reports, is_recomputable=False)

    def _plan_first_exchange(self) -> DataFrame:
        """Find the rows that hold the graphs, and return the output of the first tasks."""
        attempt, store = self._attempt, self._store
        if self._resident_checkpoint:
            self._graph_rows = Selection(self._resident_checkpoint, _GRAPH_KINDS)
            first_rows = Selection(self._resident_checkpoint, _STATE_KINDS)
        elif attempt.code.program.needs.takes_edge_list:
            first_rows = None
        else:
            self._graph_rows = Selection(_cache_with_routes(attempt))
            inputs = rows.placeholder_rows(attempt.spark, self._workers)
            if attempt.vertex_rows is not None:
                inputs = attempt.vertex_rows.union(inputs)
            first_rows = Selection(store.shuffle(inputs, self._workers, once=False))
        self._task = ShuffleTask(attempt.graphs.loader, attempt.code)
        if first_rows is None:
            return attempt.graphs.with_vertex_rows(store, attempt.vertex_rows).map(
                self._task.advance
            )
        return run_by_worker(store, self._graph_rows, first_rows, self._task.advance)

    def _replace_state(self, state: StoredRows) -> None:
        if self._state is not self._state_checkpoint:
            self._store.free(self._state)
        self._state = state

    def _exchange(self, output: DataFrame) -> StoredRows:
        """Run the tasks that give `output`, shuffle it to the workers, and take their reports."""
        state = self._store.shuffle(output, self._workers)
        self._reports = collect_reports(state.by_key, self._workers)
        self._report_lost_executors()
        self._attempt.recovery.count(self._reports)
        for line in self._reports[0].lines:
            self._attempt.progress(line)
        return state

    def _save_checkpoint(self) -> None:
        checkpoint = self._store.checkpoint(self._state.by_key, self._workers)
        self._replace_state(checkpoint)
        self._store.free(self._state_checkpoint)
        self._state_checkpoint = checkpoint
        self._checkpointed_at = self._exchanges

    def _should_finish_in_one_task(self) -> bool:
        attempt = self._attempt
        if self._exchanges < MANY_EXCHANGES or attempt.recovery.disk_bytes:
            return False
        # A program that takes a list of edges reports no copies.
        vertices = max(sum(report.copies for report in self._reports), attempt.size.vertices)
        need = memory_need(
            replace(attempt.size, vertices=vertices), attempt.code.program.needs.memory
        )
        return need <= attempt.plan.task_memory

    def _finish_in_one_task(self) -> None:
        self._attempt.progress(
            f"the run has made {self._exchanges} exchanges by shuffle, and its graph fits one "
            "task; finishing it there"
        )
        task = self._task
        state = self._state.by_key
        everything = self._graph_rows.frame.union(state) if self._graph_rows else state
        output = rows.map_to_rows(
            everything.repartition(1), lambda batches: task.finish_together(rows.read_rows(batches))
        )
        with job_step("finishing in one task"):
            self._replace_state(self._exchange(output))

    def _forecast(self, seconds_each: float) -> None:
        """Say early how long a run with many exchanges will take, and what would help."""
        expected = self._attempt.code.program.needs.exchanges
        advice = (
            "Resident workers would take milliseconds for each. They were not used because "
            f"{self._attempt.plan.reason}"
        )
        if expected is None and self._exchanges == MANY_EXCHANGES:
            self._attempt.progress(
                f"each exchange by shuffle takes {seconds_each:.1f} s, and a graph with long paths "
                f"may need thousands, at {seconds_each * 1000 / 60:.0f} minutes a thousand. "
                f"{advice}"
            )
        elif expected and expected > MANY_EXCHANGES and self._exchanges == _EXCHANGES_TO_TIME:
            seconds = expected * seconds_each
            say = warn if seconds > _LONG_RUN_SECONDS else self._attempt.progress
            say(
                f"this run makes up to about {expected:,} exchanges by shuffle, which will take "
                f"about {seconds / 60:.1f} minutes. {advice}"
            )

    def _report_lost_executors(self) -> None:
        if self._is_local:
            return
        if lost := set(lost_executors(self._attempt.spark)) - self._lost_executors:
            self._lost_executors |= lost
            self._attempt.progress(
                f"executor {min(lost)} was lost, so Spark has repeated up to "
                f"{self._exchanges - self._checkpointed_at + 1} exchanges since the last checkpoint"
            )


def _cache_with_routes(attempt: Attempt) -> StoredRows:
    """Return the workers' graphs in the cache beside their routes. Later runs reuse them."""
    graphs = attempt.graphs
    workers = graphs.workers
    store = attempt.recovery.store
    with job_step("loading edges"):
        cached = Selection(graphs.cache())
    if graphs.is_on_disk:
        spilled = max(report.disk_bytes for report in graphs.reports)
        attempt.progress(describe_spill(graphs.loader.memory, spilled))
    if graphs.routed is None:
        task = ShuffleTask(graphs.loader, TaskCode(_Routing(), workers))
        steps = [store.shuffle(rows.placeholder_rows(attempt.spark, workers), workers, once=False)]
        with job_step("finding the copies of each vertex"):
            for _ in range(ROUTING_EXCHANGES if workers > 1 else 0):
                output = run_by_worker(store, cached, Selection(steps[-1]), task.advance)
                steps.append(store.shuffle(output, workers, once=False))
            output = run_by_worker(store, cached, Selection(steps[-1]), task.build_routes)
            routed = graphs.store.cache(output, workers)
            collect_reports(routed.by_key, workers)
        store.free(*steps)
        graphs.routed = routed
    return graphs.routed


class _RoutingState(State):
    routes: Routes | GridRoutes


class _Routing(Program[_RoutingState]):
    @property
    def needs(self) -> Needs:
        return Needs(spills=True)

    def start(self, graph: Graph, state: _RoutingState) -> Phase:
        state.routes = yield from route_graph(graph.peers, graph.data)
        return None

    def columns(self, summary: Mapping[str, Any]) -> dict[str, str]:
        return {}

    def result(self, graph: Graph, state: _RoutingState) -> Sequence[Any]:
        return ()
