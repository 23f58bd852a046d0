"""The tasks of the shuffle runner.

A Python generator cannot be saved. So a task restores the worker's state from the start of the
current phase, replays that phase with the inboxes that it has had, and runs to the next exchange.
"""

import zlib
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, cast

from spark_bis.engine.api.execution import run_in_process, run_phase, run_phases
from spark_bis.engine.api.program import State
from spark_bis.engine.api.worker import Worker
from spark_bis.engine.failures import InputChanged
from spark_bis.engine.local.messages import Exchanges, Messages
from spark_bis.engine.local.routes import Routes
from spark_bis.engine.local.serialization import serialize
from spark_bis.engine.runners.interface import TaskCode
from spark_bis.engine.storage.graph_rows import graph_rows
from spark_bis.engine.storage.loading import Loader
from spark_bis.engine.storage.results import result_rows
from spark_bis.engine.storage.rows import (
    Kind,
    Row,
    RowsByKind,
    chunk_rows,
    partition_key,
    rows_for_self,
)
from spark_bis.engine.storage.snapshots import Snapshot
from spark_bis.engine.storage.task_reports import TaskReport, read_report
from spark_bis.errors import BisError


class ReplayDiffers(BisError):
    """A phase sent other messages when it was replayed than it did the first time."""

    def __init__(self, *_: object) -> None:
        super().__init__(
            "a step of the algorithm sent other messages when it was run again, so the result "
            "would be wrong. Functions that you pass in must not use unseeded random numbers, the "
            "time or global variables"
        )


@dataclass(frozen=True)
class ShuffleTask:
    """Takes workers from one exchange to the next."""

    loader: Loader
    code: TaskCode
    input_fingerprints: tuple[int, ...] | None = None
    """Of each worker's input, as the first exchange found it."""

    def advance(self, index: int, rows: Iterable[Row]) -> Iterator[Row]:
        """Run one worker to its next exchange, or to its result."""
        try:
            worker = _ResumedWorker(self, index, rows)
            outbox = worker.run_to_next_exchange()
            return worker.result_rows() if outbox is None else worker.exchange_rows(outbox)
        except Exception as error:
            return self._failure_rows(index, error)

    def build_routes(self, index: int, rows: Iterable[Row]) -> Iterator[Row]:
        """Finish a program whose state holds `routes`, and return the graph with those."""
        resumed = _ResumedWorker(self, index, rows)
        resumed.run_to_next_exchange()
        yield from graph_rows(index, resumed.worker.graph)
        yield from rows_for_self(Kind.ROUTES, index, resumed.state.routes)
        yield resumed.report.as_row(index)

    def finish_together(self, rows: Iterable[Row]) -> Iterator[Row]:
        """Run all workers to their results, side by side in this one task."""
        rows_by_key = defaultdict(list)
        for row in rows:
            rows_by_key[row.key].append(row)
        try:
            workers = [
                _ResumedWorker(self, index, rows_by_key.pop(partition_key(index)))
                for index in range(self.code.workers)
            ]
            run_in_process([worker.run_to_end() for worker in workers])
            for worker in workers:
                yield from worker.result_rows()
        except Exception as error:
            yield from self._failure_rows(0, error)

    def _failure_rows(self, index: int, error: Exception) -> Iterator[Row]:
        """Tell every worker, because the driver reads no reports when Spark recomputes a step."""
        report = TaskReport.of_error(index, error)
        return (report.as_row(worker) for worker in range(self.code.workers))


def checkpoint_rows(index: int, rows: Iterable[Row]) -> Iterator[Row]:
    """Return all of a worker's rows, with the arrays that do not change moved to its constants."""
    state_rows = RowsByKind()
    for row in rows:
        if row.kind in (Kind.SNAPSHOT, Kind.CONSTANTS):
            state_rows.add(row)
        else:
            yield row
    if snapshot := state_rows.take_one(Kind.SNAPSHOT):
        snapshot, constants = snapshot.split_constants(state_rows.take_one(Kind.CONSTANTS) or [])
        yield from rows_for_self(Kind.CONSTANTS, index, constants)
        yield from rows_for_self(Kind.SNAPSHOT, index, snapshot)


class _ResumedWorker:
    """One worker, restored from its rows."""

    def __init__(self, task: ShuffleTask, index: int, rows: Iterable[Row]) -> None:
        self._code = code = task.code
        loaded = task.loader.load(index, rows, code.empty_vertex_columns)
        for data in loaded.other_rows.take_each(Kind.REPORT):
            read_report(data)
        self._constants = loaded.other_rows.take_one(Kind.CONSTANTS) or []
        snapshot = loaded.other_rows.take_one(Kind.SNAPSHOT)
        if snapshot is None:
            snapshot = Snapshot.of(loaded.fingerprint, code.program.new_state())
            snapshot = snapshot._replace(vertex_rows=loaded.vertex_rows)
        envelopes = loaded.other_rows.take_by_sender(Kind.MESSAGE)
        fingerprints = {sender: fingerprint for sender, (fingerprint, _) in envelopes.items()}
        fingerprints[index] = snapshot.input_fingerprint
        expected = task.input_fingerprints
        if expected and any(expected[i] != fingerprint for i, fingerprint in fingerprints.items()):
            raise InputChanged
        if snapshot.outbox_hashes:
            inbox = [(sender, payload) for sender, (_, payload) in envelopes.items()]
            snapshot = snapshot._replace(inboxes=(*snapshot.inboxes, inbox))

        self._snapshot: Snapshot = snapshot
        self._lines: list[str] = []
        self.state = snapshot.restore(self._constants)
        self.report = TaskReport.of(index, loaded._replace(vertex_rows=[]))._replace(
            input_fingerprint=snapshot.input_fingerprint, lines=self._lines
        )
        routes = cast(Routes, loaded.routes)  # None only while the routes are being built.
        self.worker = Worker(index, code.workers, loaded.graph, routes, task.loader.memory)
        self.worker.vertex_rows = snapshot.vertex_rows
        self.worker.report_progress = self._lines.append

    def run_to_next_exchange(self) -> Messages | None:
        """Return the next outbox that has not been sent, or None if the program has ended."""
        while self.state.phase:
            try:
                return next(self._replay_phase())
            except StopIteration:
                if self.state.phase:
                    self._snapshot = Snapshot.of(
                        self._snapshot.input_fingerprint,
                        self.state,
                        self._snapshot,
                        self._constants,
                    )
        return None

    def run_to_end(self) -> Exchanges[None]:
        """Run the rest of the program as a generator, which saves no more snapshots."""
        if self.state.phase:
            yield from self._replay_phase()
        yield from run_phases(self._code.program, self.worker, self.state)

    def exchange_rows(self, outbox: Messages) -> Iterator[Row]:
        """Return the rows of the messages, and those that let the next task resume."""
        index = self.worker.index
        messages = self._serialize(outbox)
        snapshot = self._snapshot.after_sending(_hash_messages(messages))
        report = self.report._replace(
            status="paused",
            sent_bytes=sum(len(data) for receiver, data in messages.items() if receiver != index),
            constant_bytes=snapshot.constant_bytes,
            exchange=f"{_phase_path(self.state)} {len(snapshot.outbox_hashes)}",
        )
        rows = [*rows_for_self(Kind.SNAPSHOT, index, snapshot), report.as_row(index)]
        for receiver, data in messages.items():
            rows += chunk_rows(Kind.MESSAGE, receiver, index, data)
        return iter(rows)

    def result_rows(self) -> Iterator[Row]:
        """Return the rows of the worker's result."""
        program = self._code.program
        summary = program.summary(self.worker, self.state)
        report = self.report._replace(vertices=self.worker.vertices, summary=summary)
        columns: Sequence[Any] = program.result(self.worker, self.state)
        return result_rows(report, columns, 1)

    def _replay_phase(self) -> Exchanges[None]:
        """Run the current phase, and yield only the outboxes that have not been sent before."""
        steps = run_phase(self._code.program, self.worker, self.state)
        unanswered = list(zip(self._snapshot.outbox_hashes, self._snapshot.inboxes, strict=True))
        try:
            outbox = next(steps)
            while unanswered:
                outbox_hash, inbox = unanswered.pop(0)
                if _hash_messages(self._serialize(outbox)) != outbox_hash:
                    raise ReplayDiffers
                self._lines.clear()  # An earlier task has reported these.
                outbox = steps.send(dict(inbox))
            while True:
                outbox = steps.send((yield outbox))
        except StopIteration:
            if unanswered:
                raise ReplayDiffers from None

    def _serialize(self, outbox: Messages) -> dict[int, bytes]:
        fingerprint = self._snapshot.input_fingerprint
        return {receiver: serialize([fingerprint, payload]) for receiver, payload in outbox.items()}


def _phase_path(state: State) -> str:
    return f"{state.phase}/{_phase_path(state.callee[1])}" if state.callee else str(state.phase)


def _hash_messages(messages: dict[int, bytes]) -> int:
    checksum = 0
    for receiver, data in sorted(messages.items()):
        checksum = zlib.crc32(data, zlib.crc32(b"%d" % receiver, checksum))
    return checksum
