"""Writers of one path take turns to commit, through small files beside it.

A writer puts down its lock, lists the others, and has the turn if there are none: that needs no
atomic step, only a store that lists what has been written. A lock whose writer has died or fallen
silent is removed. Such a writer may wake up, so it looks at its lock again before each step that
could do harm, and commits by moving a draft which the next writer deletes first.
"""

import json
import os
import random
import re
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from spark_bis.errors import BisError
from spark_bis.spark.storage import Storage

LEASE = 20.0
"""Seconds for which a writer may hold the turn without a sign of life."""
_ABANDONED = 3600.0
"""The same for one that is only staging files, by the two machines' clocks."""
_PATIENCE = 1800.0
_KINDS = "lock", "new", "writer"


class Writer:
    """One write to a path. Inside its block it gives signs of life; leaving removes its files."""

    def __init__(self, storage: Storage, root: str) -> None:
        self._storage, self._root, self.name = storage, root, uuid.uuid4().hex
        self._parent, _, self._last = root.rpartition("/")
        self._ended = threading.Event()
        self._pulse = threading.Thread(target=self._keep_alive, daemon=True)
        self._evicted: set[str] = set()

    @property
    def staging(self) -> str:
        """A hidden path beside the output, for the new files."""
        return self._path("new", self.name)

    def __enter__(self) -> "Writer":
        self._beat()
        self._pulse.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._ended.set()
        self._pulse.join()
        self.remove(self.name)

    @contextmanager
    def turn(self) -> Iterator[None]:
        """Wait until no other writer is committing, and keep them all waiting."""
        lock, began = self._path("lock", self.name), time.monotonic()
        heard: dict[str, tuple[object, float]] = {}
        try:
            while True:
                if not (others := self._others("lock")):
                    self._storage.write(lock, b"")
                    if not self._others("lock"):
                        break
                    self._storage.delete(lock)
                for other in others:
                    sign, now = self._sign(other), time.monotonic()
                    if other not in heard or heard[other][0] != sign:
                        heard[other] = sign, now
                    if _has_died(sign) or now - heard[other][1] > LEASE:
                        self._storage.delete(self._path("lock", other))
                        self._evicted.add(other)
                if time.monotonic() - began > _PATIENCE:
                    raise BisError(
                        f"another job keeps {self._root} locked; write when it has ended"
                    )
                time.sleep(random.SystemRandom().uniform(0.01, 0.3))
            yield
        finally:
            self._storage.delete(lock)

    def check(self) -> None:
        """Refuse to go on if the turn has been taken away."""
        if not self._storage.stat(self._path("lock", self.name)):
            raise BisError(
                f"this job stalled, and another took over {self._root}, so nothing was written; "
                "write again"
            )

    def dead(self) -> set[str]:
        """Return the writers whose files are still here, though they will never commit."""
        found = set(self._evicted)
        for other in self._others(*_KINDS):
            sign = self._sign(other)
            silent = sign is not None and time.time() - sign[2] > _ABANDONED
            if silent or _has_died(sign) or other not in self._others("writer"):
                found.add(other)
        return found

    def remove(self, writer: str) -> None:
        """Delete a writer's own files."""
        for kind in _KINDS:
            self._storage.delete(self._path(kind, writer))
        self._evicted.discard(writer)

    def _path(self, kind: str, writer: str) -> str:
        return f"{self._parent}/.{self._last}.bis-{kind}-{writer}"

    def _others(self, *kinds: str) -> set[str]:
        pattern = re.escape(f".{self._last}.bis-") + f"(?:{'|'.join(kinds)})-([0-9a-f]{{32}})"
        found = (re.fullmatch(pattern, x.name) for x in self._storage.children(f"{self._parent}/"))
        return {match[1] for match in found if match} - {self.name}

    def _sign(self, writer: str) -> tuple[str, int, float] | None:
        """Return a writer's machine, its process and the time of its last sign of life."""
        with suppress(Exception):  # It may be rewriting that file, or may have ended.
            machine, process, when = json.loads(
                self._storage.read(self._path("writer", writer), 999)
            )
            return str(machine), int(process), float(when)
        return None

    def _beat(self) -> None:
        sign = _machine(), os.getpid(), time.time()
        self._storage.write(self._path("writer", self.name), json.dumps(sign).encode())

    def _keep_alive(self) -> None:
        while not self._ended.wait(LEASE / 6):
            with suppress(Exception):
                self._beat()


def _machine() -> str:
    """Name the set of processes that this one can see; containers may share a host's name."""
    with suppress(OSError), open("/proc/sys/kernel/random/boot_id") as boot:
        return f"{boot.read().strip()} {os.readlink('/proc/self/ns/pid')}"
    return socket.gethostname()


def _has_died(sign: tuple[str, int, float] | None) -> bool:
    if sign is None or sign[0] != _machine() or os.name != "posix":
        return False
    try:
        os.kill(sign[1], 0)  # Sends nothing.
    except OSError as error:
        return isinstance(error, ProcessLookupError)
    return False
