"""The workers' connections to each other, on loopback."""

import json
import os
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace

import pytest
import zmq

from spark_bis.engine.failures import Unreachable, WorkerLost
from spark_bis.engine.runners import transport
from spark_bis.engine.runners.network_settings import NetworkSettings
from spark_bis.engine.runners.sockets import KeyPair, connect, resolve
from spark_bis.engine.runners.transport import PeerLeft, Transport

SETTINGS = NetworkSettings(range(0), start_timeout=5, connect_timeout=5, silence_timeout=30)


def side_by_side(function, ends):
    with ThreadPoolExecutor(len(ends)) as pool:
        return list(pool.map(function, ends))


def address(end):
    return "127.0.0.1", int(json.loads(end.endpoint)[0].rpartition(":")[2])


@pytest.fixture
def open_ends():
    ends = []

    def open_ends(count):
        ends.extend(Transport(i, "127.0.0.1", SETTINGS) for i in range(count))
        return ends

    yield open_ends
    side_by_side(lambda end: end.close(failed=True), ends)


@pytest.fixture
def ends(open_ends):
    ends = open_ends(3)
    side_by_side(lambda end: end.connect([other.endpoint for other in ends]), ends)
    return ends


def test_long_and_empty_messages_arrive_and_closing_frees_the_port(ends):
    long = bytes(range(256)) * 10_000
    heard = side_by_side(lambda end: end.exchange({0: long[end.index :]}), ends)
    assert heard == [{1: long[1:], 2: long[2:]}, {0: b"", 2: b""}, {0: b"", 1: b""}]
    ends[0].close()
    socket.create_server(address(ends[0])).close()


def test_a_stranger_changes_nothing_even_with_the_public_key(ends):
    url, key = json.loads(ends[0].endpoint)
    context = zmq.Context()
    plain, keyed = context.socket(zmq.DEALER), context.socket(zmq.DEALER)
    plain.connect(url)
    connect(keyed, url, key.encode(), KeyPair.generate())
    for stranger in (plain, keyed):
        for number in (transport._LEAVING, 1):
            with suppress(zmq.Again):
                stranger.send(transport._HEADER.pack(1, number, 0, 4) + b"fake", zmq.NOBLOCK)
    with socket.create_connection(address(ends[0])) as raw:
        raw.sendall(b"\xff" * 1000)
        time.sleep(0.3)
        heard = side_by_side(lambda end: end.exchange({0: b"real"}), ends)
    context.destroy(0)
    assert heard[0] == {1: b"real", 2: b"real"}


@pytest.mark.parametrize(("failed", "error"), [(True, PeerLeft), (False, WorkerLost)])
def test_nobody_waits_for_a_worker_that_has_gone(ends, failed, error):
    ends[0]._settings = replace(SETTINGS, connect_timeout=0.3)
    ends[2].close(failed=failed)
    with pytest.raises(error):
        ends[0].exchange({})


def test_a_port_comes_from_the_range_or_is_an_error(ends):
    port = address(ends[0])[1]
    with pytest.raises(Unreachable, match=r"no port of spark\.bis\.ports"):
        Transport(0, "127.0.0.1", replace(SETTINGS, ports=range(port, port + 1)))


def test_a_peer_takes_two_file_descriptors(open_ends):
    ends = open_ends(12)
    before = len(os.listdir("/dev/fd"))
    side_by_side(lambda end: end.connect([other.endpoint for other in ends]), ends)
    for_own_sockets = 4
    assert len(os.listdir("/dev/fd")) - before <= 12 * (2 * 11 + for_own_sockets)


class Relay:
    """A TCP relay that can lose the bytes on their way, and then drop its connections."""

    def __init__(self, target):
        self.server = socket.create_server(("127.0.0.1", 0))
        self.is_losing = False
        self.connections = []
        threading.Thread(target=self.accept, args=[target], daemon=True).start()

    def accept(self, target):
        with suppress(OSError):
            while True:
                pair = self.server.accept()[0], socket.create_connection(target)
                self.connections += pair
                for ends in (pair, pair[::-1]):
                    threading.Thread(target=self.copy, args=ends, daemon=True).start()

    def copy(self, source, sink):
        with suppress(OSError):
            while data := source.recv(1 << 16):
                if not self.is_losing:
                    sink.sendall(data)

    def drop_connections(self):
        connections, self.connections = self.connections, []
        for connection in connections:
            with suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)
        self.is_losing = False


def test_a_reconnect_loses_no_message_and_does_not_end_the_run_later(open_ends):
    ends = open_ends(2)
    relay = Relay(address(ends[0]))
    key = json.loads(ends[0].endpoint)[1]
    through_relay = json.dumps([f"tcp://127.0.0.1:{relay.server.getsockname()[1]}", key])
    side_by_side(lambda end: end.connect([through_relay, ends[1].endpoint]), ends)
    ends[1]._settings = replace(SETTINGS, connect_timeout=1)
    relay.is_losing = True
    threading.Timer(0.3, relay.drop_connections).start()

    def two_exchanges(end):
        first = end.exchange({0: b"lost once"})
        time.sleep(1.5 * (end.index == 0))
        return first, end.exchange({1: b"after a pause"})

    heard = side_by_side(two_exchanges, ends)
    relay.server.close()
    assert (heard[0][0], heard[1][1]) == ({1: b"lost once"}, {0: b"after a pause"})


@pytest.mark.parametrize(
    ("addresses", "chosen"),
    [
        (["172.17.0.1", "192.168.1.5"], "192.168.1.5"),
        (["192.168.1.5", "10.8.0.1", "172.18.0.1"], "192.168.1.5"),
        (["::1", "127.0.1.1", "169.254.0.7", "172.17.0.2"], "172.17.0.2"),
        (["::1", "127.0.0.1"], "127.0.0.1"),
        (["fe80::1%eth0", "fd00::5"], "[fd00::5]"),
    ],
)
def test_a_host_gets_its_first_address_that_other_machines_can_reach(
    monkeypatch, addresses, chosen
):
    entries = [(0, 0, 0, "", (address, 0)) for address in addresses]
    monkeypatch.setattr(socket, "getaddrinfo", lambda *_, **__: entries)
    assert resolve("node") == chosen
