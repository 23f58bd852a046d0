"""How the tasks of an attempt meet at the driver, on loopback."""

import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest

from spark_bis.engine.failures import DriverUnreachable, TooFewSlots, WorkerLost
from spark_bis.engine.runners import rendezvous as rendezvous_module
from spark_bis.engine.runners.network_settings import NetworkSettings
from spark_bis.engine.runners.rendezvous import DriverLink, Rendezvous
from spark_bis.engine.runners.sockets import KeyPair
from spark_bis.engine.runners.transport import PeerLeft

SETTINGS = NetworkSettings(range(0), start_timeout=20, connect_timeout=5, silence_timeout=20)


class Attempt:
    def __init__(self, settings=SETTINGS, has_speculation=False):
        self.rendezvous = Rendezvous(2, "127.0.0.1", "127.0.0.1", settings, has_speculation)
        self.pool = ThreadPoolExecutor(4)
        self.links = []

    def join(self, index):
        self.links.append(DriverLink(self.rendezvous.invitation, index, SETTINGS))
        self.links[-1].join()
        return self.links[-1]

    def start(self):
        links = [self.join(0), self.join(1)]
        assert list(self.pool.map(DriverLink.wait_for_peers, links, "ab")) == [["a", "b"]] * 2
        return links

    def wait_for_failure(self):
        deadline = time.monotonic() + 10
        while not self.rendezvous.failure and time.monotonic() < deadline:
            time.sleep(0.02)
        return self.rendezvous.failure

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.pool.shutdown()
        self.rendezvous.close()
        for link in self.links:
            die(link)


def die(link):
    link._context.destroy(0)


def test_tasks_get_all_endpoints_and_send_progress():
    with Attempt() as attempt:
        links = attempt.start()
        links[0].send_line(0, "round 1")
        assert attempt.rendezvous.lines.get(timeout=5) == (0, "round 1")
        for link in links:
            link.close()
        time.sleep(0.3)
        assert attempt.rendezvous.failure is None


def test_tasks_leave_when_the_others_get_no_slot_in_time():
    with Attempt(replace(SETTINGS, start_timeout=0.3)) as attempt:
        with pytest.raises(PeerLeft):
            attempt.join(0).wait_for_peers("a")
        failure = attempt.wait_for_failure()
        assert (type(failure), failure.started) == (TooFewSlots, 1)
        with pytest.raises(PeerLeft):
            attempt.join(1)


def test_a_task_that_fails_before_the_start_ends_the_others_wait():
    with Attempt() as attempt:
        waiting = attempt.pool.submit(attempt.join(0).wait_for_peers, "a")
        attempt.join(1).close("failed")
        assert isinstance(waiting.exception(5), PeerLeft)


def test_a_retry_before_the_start_takes_the_lost_tasks_place():
    with Attempt() as attempt:
        die(attempt.join(1))
        time.sleep(0.1)  # Spark takes longer than this to start a task again.
        attempt.start()
        assert attempt.rendezvous.failure is None


def test_a_task_that_dies_after_the_start_fails_the_attempt(monkeypatch):
    monkeypatch.setattr(rendezvous_module, "_RECONNECT_SECONDS", 0.2)
    with Attempt() as attempt:
        die(attempt.start()[1])
        assert "worker 1 has died" in str(attempt.wait_for_failure())


def test_a_retry_after_the_start_never_joins_and_fails_the_attempt():
    with Attempt() as attempt:
        attempt.start()
        with pytest.raises(PeerLeft):
            attempt.join(1).wait_for_peers("c")
        assert isinstance(attempt.rendezvous.failure, WorkerLost)


def test_a_speculative_copy_waits_and_disturbs_nobody():
    with Attempt(has_speculation=True) as attempt:
        links = attempt.start()
        copy = attempt.pool.submit(attempt.join(1).wait_for_peers, "c")
        time.sleep(0.6)
        assert not copy.done() and attempt.rendezvous.failure is None
        links[0].close("failed")
        assert isinstance(copy.exception(5), PeerLeft)


def test_a_stranger_with_the_drivers_public_key_changes_nothing():
    with Attempt() as attempt:
        invitation = attempt.rendezvous.invitation._replace(task_keys=KeyPair.generate())
        stranger = DriverLink(invitation, 0, replace(SETTINGS, connect_timeout=0.5))
        stranger.send_line(0, "forged")
        with pytest.raises(DriverUnreachable, match=r"spark\.bis\.ports"):
            stranger.join()
        stranger.close()
        attempt.start()
        assert attempt.rendezvous.lines.empty()
