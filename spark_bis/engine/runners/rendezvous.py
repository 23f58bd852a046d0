"""The driver's port, at which the tasks of one attempt meet and report their progress.

A task says "waiting" until the driver answers "start" with the endpoints of all workers, or
"leave". The list of workers is closed once, so a retried or speculative task never joins a run
that has begun. Only a client with the attempt's own key can connect, and only its tasks have that.
"""

import json
import queue
import threading
import time
import uuid
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

from spark_bis.engine.failures import DriverUnreachable, TooFewSlots, WorkerLost
from spark_bis.engine.runners.network_settings import NetworkSettings
from spark_bis.engine.runners.sockets import KeyPair, Listener, connect, resolve, zmq
from spark_bis.engine.runners.transport import PeerLeft

_PROBE_SECONDS = 0.25
_RECONNECT_SECONDS = 2.0
"""How long a task may be disconnected from the driver before it counts as lost."""


class Invitation(NamedTuple):
    """What a task needs in order to connect to the driver. It travels with the task's code."""

    host: str
    port: int
    driver_key: bytes
    task_keys: KeyPair


@dataclass
class _Member:
    """The task that holds one worker's place."""

    identity: bytes
    endpoint: str | None = None
    finished_at: float | None = None
    last_seen: float = 0.0


class Rendezvous:
    """The driver's side. A thread of its own answers the tasks, until `close`."""

    def __init__(
        self,
        workers: int,
        bind_host: str,
        host: str,
        settings: NetworkSettings,
        has_speculation: bool = False,
    ) -> None:
        # The driver searches the ports from the top, so that it leaves the others to the workers.
        self._listener = Listener(
            zmq.ROUTER, bind_host, settings.ports[::-1], settings.silence_timeout
        )
        self._socket = self._listener.socket
        self._socket.router_mandatory = True
        self._socket.router_handover = True
        task_keys = KeyPair.generate()
        self._listener.admit([task_keys.public])
        self.invitation = Invitation(
            host, self._listener.port, self._listener.keys.public, task_keys
        )
        self.lines: queue.SimpleQueue[tuple[int, str]] = queue.SimpleQueue()
        """Each line of progress that has arrived, with its number."""
        self.has_started = False
        self.failure: Exception | None = None
        """Set once the attempt cannot succeed any more."""
        self._workers = workers
        self._settings = settings
        self._has_speculation = has_speculation
        self._members: dict[int, _Member] = {}
        self._incomplete_since: float | None = None
        self._is_dismissed = False
        self._is_closing = False
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._thread.start()

    def close(self) -> None:
        """Stop answering, and free the port."""
        self._is_closing = True
        self._thread.join()
        self._listener.close()

    def _serve(self) -> None:
        next_probe = 0.0
        while not self._is_closing:
            if self._socket.poll(10):
                identity, *frames = self._socket.recv_multipart()
                with suppress(ValueError, TypeError):
                    self._handle(identity, *json.loads(frames[0]))
            if time.monotonic() > next_probe:
                self._check_members()
                self._check_deadline()
                next_probe = time.monotonic() + _PROBE_SECONDS

    def _handle(self, identity: bytes, kind: str, index: int, detail: Any) -> None:
        member = self._members.get(index)
        if kind == "line":
            self.lines.put((index, str(detail)))
        elif kind == "waiting":
            self._handle_waiting(identity, index, detail)
        elif member and member.identity == identity:
            member.finished_at = time.monotonic()
            if kind == "lost a peer":
                self._fail(WorkerLost(str(detail)))
            elif kind == "failed":
                self._dismiss()

    def _handle_waiting(self, identity: bytes, index: int, endpoint: str | None) -> None:
        if self._is_dismissed:
            self._send(identity, "leave")
            return
        member = self._members.setdefault(index, _Member(identity, last_seen=time.monotonic()))
        if member.identity != identity:
            self._handle_second_task(index, member)
            self._send(identity, "wait")
            return
        member.endpoint = endpoint
        everyone = [self._members[i] for i in sorted(self._members)]
        endpoints = [other.endpoint for other in everyone]
        if len(everyone) < self._workers or not all(endpoints):
            self._send(identity, "wait")
            return
        for other in [member] if self.has_started else everyone:
            self._send(other.identity, "start", endpoints)
        self.has_started = True

    def _handle_second_task(self, index: int, member: _Member) -> None:
        """Decide what it means that Spark has started another task for a worker.

        If the first task has died before the start, the second takes its place when it next asks.
        Otherwise it is a speculative copy, which Spark kills when the first one succeeds, or Spark
        has given up on the first task and will ignore its output.
        """
        if not self.has_started and not self._send(member.identity, "probe"):
            return
        now = time.monotonic()
        is_overdue = now - (member.finished_at or now) > self._settings.start_timeout
        if is_overdue or not self._has_speculation:
            self._fail(WorkerLost(f"Spark has lost the task of worker {index}"))

    def _check_members(self) -> None:
        now = time.monotonic()
        for index, member in list(self._members.items()):
            if member.finished_at or self._send(member.identity, "probe"):
                member.last_seen = now
            elif not self.has_started:
                del self._members[index]  # Spark will retry the task, which then takes its place.
            elif now - member.last_seen > _RECONNECT_SECONDS:
                self._fail(WorkerLost(self._settings.describe_lost_worker(index)))

    def _check_deadline(self) -> None:
        """Give up if some tasks hold slots while the others get none."""
        if self._is_dismissed or len(self._members) in (0, self._workers):
            self._incomplete_since = None
        elif self._incomplete_since is None:
            self._incomplete_since = time.monotonic()
        elif time.monotonic() - self._incomplete_since > self._settings.start_timeout:
            self._fail(TooFewSlots(len(self._members)))

    def _fail(self, failure: Exception) -> None:
        self.failure = self.failure or failure
        self._dismiss()

    def _dismiss(self) -> None:
        self._is_dismissed = True
        for member in self._members.values():
            self._send(member.identity, "leave")

    def _send(self, identity: bytes, kind: str, detail: Any = None) -> bool:
        """Send without waiting, and tell whether the task is still connected."""
        try:
            self._socket.send_multipart(
                [identity, json.dumps([kind, detail]).encode()], zmq.NOBLOCK
            )
        except zmq.ZMQError as error:
            return bool(error.errno != zmq.EHOSTUNREACH)
        return True


class DriverLink:
    """A task's side."""

    def __init__(self, invitation: Invitation, index: int, settings: NetworkSettings) -> None:
        self._index = index
        self._settings = settings
        self._address = f"{resolve(invitation.host)}:{invitation.port}"
        self._context = zmq.Context()
        self._socket = self._context.socket(zmq.DEALER)
        self._socket.routing_id = uuid.uuid4().hex.encode()
        self._socket.rcvhwm = 0  # A full queue would stop ZeroMQ from answering heartbeats.
        self._has_joined = False
        connect(self._socket, f"tcp://{self._address}", invitation.driver_key, invitation.task_keys)

    def join(self) -> None:
        """Tell the driver that this task has a slot."""
        timeout = self._settings.connect_timeout
        if self._ask(None, timeout) is None:
            raise DriverUnreachable(
                f"an executor could not connect to the driver at {self._address} within "
                f"{timeout:g} s (see spark.bis.ports and spark.bis.connectTimeout)"
            )
        self._has_joined = True

    def wait_for_peers(self, endpoint: str) -> list[str]:
        """Wait until all workers are ready, and return their endpoints."""
        while answer := self._ask(endpoint, self._settings.silence_timeout):
            kind, endpoints = answer
            if kind == "start":
                return list(endpoints)
            self._socket.poll(1000)
        raise WorkerLost("the driver has stopped answering (see spark.bis.silenceTimeout)")

    def send_line(self, number: int, line: str) -> None:
        """Send a line of progress without waiting. It may get lost."""
        self._send("line", number, line)

    def close(self, outcome: str = "done", detail: str = "") -> None:
        """Tell the driver how the task has ended: "done", "failed" or "lost a peer"."""
        if self._has_joined:
            self._send(outcome, self._index, detail)
        self._context.destroy(1000 if self._has_joined else 0)

    def _ask(self, endpoint: str | None, timeout: float) -> tuple[str, Any] | None:
        """Say that this task is waiting. Return the driver's answer, or None after the timeout."""
        deadline = time.monotonic() + timeout
        while time.monotonic() < deadline:
            self._send("waiting", self._index, endpoint)
            answer = None
            ask_again_at = min(time.monotonic() + 2, deadline)
            while self._socket.poll(
                0 if answer else max(1000 * (ask_again_at - time.monotonic()), 0)
            ):
                kind, detail = json.loads(self._socket.recv())
                if kind == "leave":
                    raise PeerLeft
                if kind == "start":
                    return kind, detail
                if kind == "wait":
                    answer = kind, detail
            if answer:
                return answer
        return None

    def _send(self, kind: str, index: int, detail: str | None) -> None:
        with suppress(zmq.Again):
            self._socket.send(json.dumps([kind, index, detail]).encode(), zmq.NOBLOCK)
