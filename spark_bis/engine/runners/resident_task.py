"""The task of one resident worker: load the graph, meet the other workers, and run the program."""

import os
import re
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import ExitStack, closing
from dataclasses import dataclass
from typing import Any

from pyspark import BarrierTaskContext, TaskContext

from spark_bis.engine.api.execution import result_batches, run_generator, run_phase
from spark_bis.engine.failures import ResultLost, Unreachable, WorkerLost
from spark_bis.engine.runners.interface import TaskCode
from spark_bis.engine.runners.job_monitor import MONITORED
from spark_bis.engine.runners.network_settings import NetworkSettings
from spark_bis.engine.runners.rendezvous import DriverLink, Invitation
from spark_bis.engine.runners.resident_exchange import ResidentExchange
from spark_bis.engine.runners.sockets import own_address_towards
from spark_bis.engine.runners.transport import PeerLeft, Transport, allow_more_open_files
from spark_bis.engine.runners.workers import (
    close_after,
    describe_spill,
    find_routes,
    has_spilled,
    open_worker,
)
from spark_bis.engine.spilling.edge_list import EdgeList
from spark_bis.engine.spilling.peers import Peers
from spark_bis.engine.spilling.store import Store
from spark_bis.engine.storage.loading import ArrivedRows, Loader
from spark_bis.engine.storage.results import result_rows
from spark_bis.engine.storage.rows import Kind, Row, rows_for_self
from spark_bis.engine.storage.snapshots import Snapshot
from spark_bis.engine.storage.task_reports import TaskReport

_HOST_VARIABLES = ("SPARK_EXECUTOR_POD_IP", "NM_HOST", "SPARK_LOCAL_HOSTNAME", "SPARK_LOCAL_IP")
"""Where Kubernetes, YARN and a standalone cluster put the host of the executor's block manager."""
_WORK_PER_SETUP = 5
"""A stage works for at least this many times as long as it took to set up, before it pauses."""


@dataclass(frozen=True)
class ResidentTask:
    """What every task of the stage runs."""

    loader: Loader
    code: TaskCode
    settings: NetworkSettings
    invitation: Invitation | None
    uses_barrier: bool
    is_local: bool
    driver_host: str | None
    checkpoint_seconds: float | None

    def __call__(self, index: int, rows: Iterator[Row]) -> Iterator[Row]:
        partitions = self.code.result_partitions
        context = TaskContext.get()
        assert context
        if not self.uses_barrier and context.getLocalProperty(MONITORED) is None:
            # Spark is recomputing a lost partition of the result, without the other workers.
            return result_rows(TaskReport.of_error(index, ResultLost()), (), partitions)
        allow_more_open_files()
        with _Connections(self, index) as connections, ExitStack() as on_failure:
            store = on_failure.enter_context(closing(self.loader.open_store()))
            try:
                output = self._run(connections, rows, store)
                on_failure.pop_all()
                return close_after(store, output)
            except PeerLeft:
                connections.outcome = "failed", ""
                return result_rows(TaskReport(index, "left"), (), partitions)
            except Exception as error:
                if not connections.can_tell_peers and not isinstance(error, Unreachable):
                    raise  # Only a failed task makes Spark end the wait of the other workers.
                is_lost = isinstance(error, WorkerLost)
                connections.outcome = ("lost a peer" if is_lost else "failed"), str(error)
                return result_rows(TaskReport.of_error(index, error), (), partitions)

    def own_host(self, index: int) -> str:
        """Return the executor's own address, which may differ from the one that the driver sees."""
        if self.is_local:
            return "127.0.0.1"
        for variable in _HOST_VARIABLES:
            if os.environ.get(variable, "") not in ("", "0.0.0.0", "::"):
                return os.environ[variable]
        if self.driver_host:
            return own_address_towards(self.driver_host)
        return re.sub(r":\d+$", "", BarrierTaskContext.get().getTaskInfos()[index].address)

    def _run(self, connections: "_Connections", rows: Iterator[Row], store: Store) -> Iterator[Row]:
        index, workers, program = connections.index, self.code.workers, self.code.program
        began = time.monotonic()
        arrived = connections.load_and_connect(
            lambda: self.loader.read(rows, store, self.code.empty_vertex_columns)
        )
        exchange = ResidentExchange(connections.transport, workers, store)
        loaded = run_generator(self.loader.build(index, workers, arrived, store), exchange)
        report = TaskReport.of(index, loaded)
        graph = loaded.graph
        state = program.new_state()
        if snapshot := loaded.other_rows.take_one(Kind.SNAPSHOT):
            state = snapshot.restore()
            report = report._replace(input_fingerprint=snapshot.input_fingerprint)
        elif has_spilled(loaded, store):
            connections.report_progress(describe_spill(store.memory, store.file.size))
        peers = Peers(index, workers, store)
        routes = run_generator(find_routes(program, peers, loaded), exchange)
        worker = open_worker(
            program,
            peers,
            self.loader,
            graph,
            routes,
            loaded.vertex_rows,
            connections.report_progress,
        )
        del arrived, loaded, snapshot

        if self.checkpoint_seconds is not None and index == 0:
            now = time.monotonic()
            setup_share = _WORK_PER_SETUP * (now - began) if self.checkpoint_seconds else 0
            exchange.pause_at = now + max(self.checkpoint_seconds, setup_share)
        while state.phase and not exchange.is_pausing:
            run_generator(run_phase(program, worker, state), exchange)
        connections.transport.exchange({})  # After this, no worker needs another's messages.

        report = report._replace(
            vertices=worker.vertices,
            sent_bytes=connections.transport.sent_bytes,
            lines=connections.lines,
            disk_bytes=store.file.size,
        )
        if state.phase:
            return _checkpoint_rows(
                graph, routes, Snapshot.of(report.input_fingerprint, state), report
            )
        report = report._replace(summary=program.summary(worker, state))
        return result_rows(
            report, result_batches(program, worker, state), self.code.result_partitions
        )


def _checkpoint_rows(
    graph: Any, routes: Any, snapshot: Snapshot, report: TaskReport
) -> Iterator[Row]:
    if not isinstance(graph, EdgeList):  # Only a program's first phase reads such a list.
        yield from rows_for_self(Kind.GRAPH, report.worker, graph)
    if routes:
        yield from rows_for_self(Kind.ROUTES, report.worker, routes)
    yield from rows_for_self(Kind.SNAPSHOT, report.worker, snapshot)
    yield report._replace(status="paused").as_row(report.worker)


class _Connections:
    """A task's connections to the driver and to the other workers."""

    transport: Transport

    def __init__(self, task: ResidentTask, index: int) -> None:
        self.index = index
        self.lines: list[str] = []
        self.outcome = "done", ""
        self.can_tell_peers = False
        """Whether the other workers would learn that this task has given up."""
        self._task = task
        self._link: DriverLink | None = None
        self._cleanup = ExitStack()

    def __enter__(self) -> "_Connections":
        return self

    def __exit__(self, error_type: object, *_: object) -> None:
        if error_type:
            self.outcome = "failed", ""
        self._cleanup.close()

    def load_and_connect(self, load: Callable[[], ArrivedRows]) -> ArrivedRows:
        """Load the worker's input, and connect to all other workers."""
        if self._task.uses_barrier:
            return self._load_and_meet_at_barrier(load)
        link = self._open_link()
        link.join()
        self.can_tell_peers = True
        self._open_transport()
        loaded = load()
        self.transport.connect(link.wait_for_peers(self.transport.endpoint))
        return loaded

    def report_progress(self, line: str) -> None:
        """Send one of worker 0's lines to the driver, and keep it for the task's report."""
        if self.index == 0:
            if self._link:
                self._link.send_line(len(self.lines), line)
            self.lines.append(line)

    def _load_and_meet_at_barrier(self, load: Callable[[], ArrivedRows]) -> ArrivedRows:
        context = BarrierTaskContext.get()
        if len(context.getTaskInfos()) != self._task.code.workers:
            raise RuntimeError("Spark started only some of the workers; it will retry them all")
        try:
            self._open_transport()
            if self._task.invitation and self.index == 0:
                self._open_link()
        except Exception:
            self._all_gather(context, "").result(self._task.settings.silence_timeout)
            self.can_tell_peers = True
            raise
        # Spark's barrier takes a second, which passes while the edges are read.
        connected = self._all_gather(context, self.transport.endpoint, self._connect)
        try:
            return load()
        finally:
            connected.exception(self._task.settings.silence_timeout)
            self.can_tell_peers = True
            connected.result()

    def _connect(self, endpoints: Sequence[str]) -> None:
        if not all(endpoints):
            raise PeerLeft
        self.transport.connect(endpoints)

    @staticmethod
    def _all_gather(
        context: BarrierTaskContext, endpoint: str, then: Callable[[Sequence[str]], Any] = list
    ) -> "Future[None]":
        """Call Spark's `allGather` in a thread, because its own timeout is a year."""
        future: Future[None] = Future()

        def run() -> None:
            try:
                then(context.allGather(endpoint))
            except Exception as error:
                future.set_exception(error)
            else:
                future.set_result(None)

        threading.Thread(target=run, daemon=True).start()
        return future

    def _open_link(self) -> DriverLink:
        assert self._task.invitation
        link = self._link = DriverLink(self._task.invitation, self.index, self._task.settings)
        self._cleanup.callback(lambda: link.close(*self.outcome))
        return link

    def _open_transport(self) -> None:
        try:
            self.transport = Transport(
                self.index, self._task.own_host(self.index), self._task.settings
            )
        except Unreachable as error:
            raise Unreachable(f"on an executor, {error}") from None
        self._cleanup.callback(lambda: self.transport.close(failed=self.outcome[0] != "done"))
