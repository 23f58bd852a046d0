"""Simulate the paper's distributed protocols, bit by bit, on a graph that is held in memory.

Each vertex is a node that knows only the system, its own edges and its own random numbers. It
learns everything else from messages, which are strings of "0" and "1".
"""

import random
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from itertools import accumulate

from spark_bis.checks import check_int
from spark_bis.systems.system import System


@dataclass(frozen=True)
class ProtocolRun:
    """The result of `run_protocol`.

    Attributes
    ----------
    rounds : int
        The number of rounds of messages.
    bits : int
        The total size of all messages.
    max_message_bits : int
        The size of the largest message. The CONGEST model allows O(log n) bits, and LOCAL any size.
    src_parts, dst_parts : tuple of int
        For each edge, the part that its source and its destination concluded. They are equal.
    """

    rounds: int
    bits: int
    max_message_bits: int
    src_parts: tuple[int, ...]
    dst_parts: tuple[int, ...]


@dataclass
class _Port:
    """What a node knows about one of its edges."""

    is_source: bool
    received: str = ""
    offers: str = ""
    peer_heavy: bool = False
    peer_label: int = -1
    part: int = -1


class _Node:
    """One vertex. Each round calls a `send_` method on every port, and then a `receive_` method."""

    def __init__(self, system: System, cumulative_weights: list[float], seed: str) -> None:
        self.system = system
        self.cumulative_weights = cumulative_weights
        self.random = random.Random(seed)
        self.label_bits = (len(cumulative_weights) - 1).bit_length()
        self.part_bits = (system.k - 1).bit_length()
        self.ports: list[_Port] = []
        self.heavy = False
        self.label = self._draw_label()

    def send_heavy(self, port: _Port) -> str:
        return _encode(self.heavy, 1)

    def receive_heavy(self, port: _Port) -> None:
        port.peer_heavy = port.received == "1"

    def send_label(self, port: _Port) -> str:
        return "" if port.is_source or self.heavy else _encode(self.label, self.label_bits)

    def receive_label(self, port: _Port) -> None:
        port.peer_label = _decode(port.received)

    def send_part(self, port: _Port) -> str:
        if not port.is_source:
            return ""
        port.part = self._draw_part(None if port.peer_heavy else port.peer_label)
        return _encode(port.part, self.part_bits)

    def receive_part(self, port: _Port) -> None:
        if not port.is_source:
            port.part = _decode(port.received)

    def send_offers(self, port: _Port) -> str:
        """As a source, offer a part for every label that the other end might have."""
        if not port.is_source:
            return self.send_label(port)
        labels = [None] if port.peer_heavy else range(len(self.cumulative_weights))
        port.offers = "".join(_encode(self._draw_part(label), self.part_bits) for label in labels)
        return port.offers

    def receive_offers(self, port: _Port) -> None:
        if port.is_source:
            offers, label = port.offers, _decode(port.received)
        else:
            offers, label = port.received, 0 if self.heavy else self.label
        port.part = _decode(offers[label * self.part_bits : (label + 1) * self.part_bits])

    def _draw_label(self) -> int:
        return self.random.choices(
            range(len(self.cumulative_weights)), cum_weights=self.cumulative_weights
        )[0]

    def _draw_part(self, peer_label: int | None) -> int:
        """Draw an edge's part. A heavy peer's label is None: it gets a new one for each edge."""
        if self.heavy and peer_label is None:
            return self.random.randrange(self.system.k)
        label = self._draw_label() if self.heavy else self.label
        if peer_label is None:
            peer_label = self._draw_label()
        choices = self.system.choices(label, peer_label)
        return self.random.choices(list(choices), list(choices.values()))[0]


_Round = tuple[Callable[[_Node, _Port], str], Callable[[_Node, _Port], None]]


def run_protocol(
    system: System,
    edges: Iterable[tuple[Hashable, Hashable]],
    *,
    rounds: int = 2,
    heavy_degree: int | None = None,
    seed: int = 0,
) -> ProtocolRun:
    """Simulate how the vertices of a graph agree on their edges' parts by sending messages.

    Parameters
    ----------
    system : System
        The system from which the vertices draw their labels.
    edges : iterable of (src, dst)
        The edges. They are held in memory.
    rounds : {1, 2}, default 2
        With 2 rounds, an edge's destination sends its label, and the source answers with the part.
        With 1 round, the source sends a part for every possible label while the destination sends
        its label.
    heavy_degree : int, optional
        If given, run DBISP. This adds a first round, in which each vertex tells its neighbours
        whether its degree is at least this high.
    seed : int, default 0
        The seed of the vertices' random numbers.

    Returns
    -------
    ProtocolRun

    Examples
    --------
    >>> import spark_bis as bis
    >>> run = run_protocol(bis.build_system(7), [(1, 2), (2, 3)])
    >>> run.rounds, run.max_message_bits, run.src_parts == run.dst_parts
    (2, 3, True)
    """
    schedule: list[_Round] = [(_Node.send_offers, _Node.receive_offers)]
    if check_int("rounds", rounds, 1, 2) == 2:
        schedule = [(_Node.send_label, _Node.receive_label), (_Node.send_part, _Node.receive_part)]
    cumulative_weights = list(accumulate(system.weights.tolist()))
    nodes: dict[Hashable, _Node] = {}
    links = []
    for src, dst in edges:
        links.append((_Port(is_source=True), _Port(is_source=False)))
        for vertex, port in zip((src, dst), links[-1], strict=True):
            if vertex not in nodes:
                nodes[vertex] = _Node(system, cumulative_weights, f"{seed}/{len(nodes)}")
            nodes[vertex].ports.append(port)
    if heavy_degree is not None:
        check_int("heavy_degree", heavy_degree, 1, 2**63 - 1)
        schedule.insert(0, (_Node.send_heavy, _Node.receive_heavy))
        for node in nodes.values():
            node.heavy = len(node.ports) >= heavy_degree

    ends = [(node, port) for node in nodes.values() for port in node.ports]
    peer = {}
    for src_port, dst_port in links:
        peer[id(src_port)] = dst_port
        peer[id(dst_port)] = src_port
    message_sizes = []
    for send, receive in schedule:
        for node, port in ends:
            peer[id(port)].received = send(node, port)
        for node, port in ends:
            message_sizes.append(len(port.received))
            receive(node, port)
    src_parts = tuple(src_port.part for src_port, _ in links)
    dst_parts = tuple(dst_port.part for _, dst_port in links)
    return ProtocolRun(
        len(schedule), sum(message_sizes), max(message_sizes, default=0), src_parts, dst_parts
    )


def _encode(value: int, bits: int) -> str:
    return format(value, f"0{bits}b") if bits else ""


def _decode(message: str) -> int:
    return int(message or "0", 2)
