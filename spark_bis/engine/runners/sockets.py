"""ZeroMQ sockets that are always encrypted, and that admit only the keys they are told to."""

import ipaddress
import re
import socket
import threading
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from typing import Any, NamedTuple

from spark_bis.engine.failures import Unreachable
from spark_bis.optional_imports import lazily

zmq = lazily("zmq", "the resident runner", "algorithms")
_authentication = lazily("zmq.auth.thread", "the resident runner", "algorithms")
FRAME_BYTES = 1 << 20
_HEARTBEAT_MS = 2000
_DOCKER_BRIDGE = re.compile(r"172\.(1[7-9]|2\d|3[01])\.0\.1")


class KeyPair(NamedTuple):
    """A CURVE key pair."""

    public: bytes
    secret: bytes

    @classmethod
    def generate(cls) -> "KeyPair":
        """Return a new random pair."""
        if not zmq.has("curve"):
            raise Unreachable("this build of pyzmq cannot encrypt; install its wheel")
        return cls(*zmq.curve_keypair())


class Listener:
    """A listening socket that completes a handshake only with the keys that it has admitted."""

    def __init__(
        self, socket_type: int, host: str, ports: Sequence[int], silence_timeout: float
    ) -> None:
        """Listen on one address of `host`, at the first free port. No ports means any port."""
        self._admitted: set[bytes] = set()
        self._knows_keys = threading.Event()
        self._patience = silence_timeout
        self._keys = KeyPair.generate()
        with ExitStack() as cleanup:
            self.context = zmq.Context()
            cleanup.callback(self.context.destroy)
            authenticator = _authentication.ThreadAuthenticator(self.context)
            authenticator.start()
            cleanup.callback(authenticator.stop)
            authenticator.configure_curve_callback("*", self)

            self.socket = self.context.socket(socket_type)
            self.socket.curve_server = True
            self.socket.curve_publickey, self.socket.curve_secretkey = self._keys
            self.socket.maxmsgsize = FRAME_BYTES + 1024
            self.socket.rcvhwm = 0
            self.socket.linger = 0
            send_heartbeats(self.socket, silence_timeout)
            self.address = resolve(host)
            self.port = _bind(self.socket, self.address, ports)
            self._cleanup = cleanup.pop_all()

    @property
    def keys(self) -> KeyPair:
        """This socket's key pair."""
        return self._keys

    def admit(self, public_keys: Iterable[bytes]) -> None:
        """Set the keys that may connect."""
        self._admitted = set(public_keys)
        self._knows_keys.set()

    def callback(self, domain: str, key: bytes) -> bool:
        """Answer pyzmq's authenticator. A peer may call before `admit` has been, so this waits."""
        return self._knows_keys.wait(self._patience) and key in self._admitted

    def close(self) -> None:
        """Close the socket and all other sockets of its context."""
        self._knows_keys.set()
        self._cleanup.close()


def connect(client: Any, url: str, server_key: bytes, keys: KeyPair) -> None:
    """Connect a socket to the `Listener` that has this URL and public key."""
    client.curve_serverkey = server_key
    client.curve_publickey, client.curve_secretkey = keys
    client.ipv6 = "[" in url
    client.connect(url)


def send_heartbeats(zmq_socket: Any, silence_timeout: float) -> None:
    """Drop a connection whose peer is silent. ZeroMQ answers even while Python computes."""
    zmq_socket.heartbeat_ivl = min(_HEARTBEAT_MS, int(250 * silence_timeout) + 1)
    zmq_socket.heartbeat_timeout = min(int(1000 * silence_timeout), 2**31 - 1)


def resolve(host: str) -> str:
    """Return one address of a host as it stands in a URL.

    Like Spark, this takes the resolver's first, but it puts those last that only this machine may
    be able to reach.
    """
    try:
        found = socket.getaddrinfo(host.strip("[]"), None, type=socket.SOCK_STREAM)
    except OSError as error:
        raise Unreachable(f"the address {host} is unknown: {error}") from None
    address = min((str(entry[4][0]) for entry in found), key=_drawbacks)
    return f"[{address}]" if ":" in address else address


def _drawbacks(address: str) -> tuple[bool, ...]:
    parsed = ipaddress.ip_address(address)
    is_dockers = bool(_DOCKER_BRIDGE.fullmatch(address))
    return parsed.version == 6, parsed.is_loopback, parsed.is_link_local, is_dockers


def own_address_towards(host: str) -> str:
    """Return the address of this machine that the route to another host starts from."""
    address = resolve(host)
    family = socket.AF_INET6 if "[" in address else socket.AF_INET
    with socket.socket(family, socket.SOCK_DGRAM) as probe:
        probe.connect((address.strip("[]"), 9))  # This looks up the route, and sends nothing.
        return str(probe.getsockname()[0])


def _bind(server: Any, address: str, ports: Sequence[int]) -> int:
    server.ipv6 = "[" in address
    failure = None
    for port in list(map(str, ports)) or ["*"]:
        try:
            server.bind(f"tcp://{address}:{port}")
        except zmq.ZMQError as error:
            failure = error
        else:
            return int(server.last_endpoint.rpartition(b":")[2])
    among = " of spark.bis.ports" if ports else ""
    raise Unreachable(f"no port{among} can be opened on {address}: {failure}")
