"""The paper's distributed protocols, simulated bit by bit on a graph held in memory.

A node knows the system, its own ports and its own random numbers. All else reaches it as messages.
"""

import random
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from itertools import accumulate

from spark_bis.errors import check_int
from spark_bis.systems.system import System


@dataclass(frozen=True)
class ProtocolRun:
    """What a protocol cost, and the part that each end of each edge arrived at."""

    rounds: int
    bits: int
    max_message_bits: int
    """CONGEST allows O(log n) bits in a message; LOCAL allows any number."""
    src_parts: tuple[int, ...]
    dst_parts: tuple[int, ...]


@dataclass
class _Port:
    """One end of one edge."""

    is_source: bool
    received: str = ""
    offers: str = ""
    peer_heavy: bool = False
    peer_label: int = -1
    part: int = -1


class _Node:
    def __init__(self, system: System, cumulative: list[float], seed: str) -> None:
        self.system, self.cumulative, self.random = system, cumulative, random.Random(seed)
        self.label_bits = (len(cumulative) - 1).bit_length()
        self.part_bits = (system.k - 1).bit_length()
        self.ports: list[_Port] = []
        self.heavy = False
        self.label = self._draw_label()

    def say_heavy(self, port: _Port) -> str:
        return _encode(self.heavy, 1)

    def hear_heavy(self, port: _Port) -> None:
        port.peer_heavy = port.received == "1"

    def say_label(self, port: _Port) -> str:
        return "" if port.is_source or self.heavy else _encode(self.label, self.label_bits)

    def hear_label(self, port: _Port) -> None:
        port.peer_label = _decode(port.received)

    def say_part(self, port: _Port) -> str:
        if not port.is_source:
            return ""
        port.part = self._draw_part(None if port.peer_heavy else port.peer_label)
        return _encode(port.part, self.part_bits)

    def hear_part(self, port: _Port) -> None:
        if not port.is_source:
            port.part = _decode(port.received)

    def say_offers(self, port: _Port) -> str:
        """As a source, offer a part for every label that the other end might have."""
        if not port.is_source:
            return self.say_label(port)
        labels = [None] if port.peer_heavy else range(len(self.cumulative))
        port.offers = "".join(_encode(self._draw_part(label), self.part_bits) for label in labels)
        return port.offers

    def hear_offers(self, port: _Port) -> None:
        if port.is_source:
            offers, label = port.offers, _decode(port.received)
        else:
            offers, label = port.received, 0 if self.heavy else self.label
        port.part = _decode(offers[label * self.part_bits : (label + 1) * self.part_bits])

    def _draw_label(self) -> int:
        return self.random.choices(range(len(self.cumulative)), cum_weights=self.cumulative)[0]

    def _draw_part(self, peer_label: int | None) -> int:
        """Draw an edge's part; a heavy end, here None, takes a fresh label for each edge."""
        if self.heavy and peer_label is None:
            return self.random.randrange(self.system.k)
        own = self._draw_label() if self.heavy else self.label
        row = self.system.choices(own, self._draw_label() if peer_label is None else peer_label)
        return self.random.choices(list(row), list(row.values()))[0]


_Round = tuple[Callable[[_Node, _Port], str], Callable[[_Node, _Port], None]]


def run_protocol(
    system: System,
    edges: Iterable[tuple[Hashable, Hashable]],
    *,
    rounds: int = 2,
    heavy_degree: int | None = None,
    seed: int = 0,
) -> ProtocolRun:
    """Let the vertices of a graph agree on their edges' parts by passing messages.

    In 2 rounds, an edge's target sends its label and the source answers with the part. In 1 round,
    the source sends a part for every possible label while the target sends its own. `heavy_degree`
    runs DBISP: one more round first, in which each vertex says whether its degree is that high.

    >>> import spark_bis as bis
    >>> run = run_protocol(bis.build_system(7), [(1, 2), (2, 3)])
    >>> run.rounds, run.max_message_bits, run.src_parts == run.dst_parts
    (2, 3, True)
    """
    schedule: list[_Round] = [(_Node.say_offers, _Node.hear_offers)]
    if check_int("rounds", rounds, 1, 2) == 2:
        schedule = [(_Node.say_label, _Node.hear_label), (_Node.say_part, _Node.hear_part)]
    cumulative = list(accumulate(system.weights.tolist()))
    nodes: dict[Hashable, _Node] = {}
    links = []
    for src, dst in edges:
        links.append((_Port(is_source=True), _Port(is_source=False)))
        for vertex, port in zip((src, dst), links[-1], strict=True):
            if vertex not in nodes:
                nodes[vertex] = _Node(system, cumulative, f"{seed}/{len(nodes)}")
            nodes[vertex].ports.append(port)
    if heavy_degree is not None:
        check_int("heavy_degree", heavy_degree, 1, 2**63 - 1)
        schedule.insert(0, (_Node.say_heavy, _Node.hear_heavy))
        for node in nodes.values():
            node.heavy = len(node.ports) >= heavy_degree

    ends = [(node, port) for node in nodes.values() for port in node.ports]
    peer = {id(a): b for link in links for a, b in (link, link[::-1])}
    sizes = []
    for say, hear in schedule:
        for node, port in ends:
            peer[id(port)].received = say(node, port)
        for node, port in ends:
            sizes.append(len(port.received))
            hear(node, port)
    src_parts, dst_parts = (tuple(link[end].part for link in links) for end in (0, 1))
    return ProtocolRun(len(schedule), sum(sizes), max(sizes, default=0), src_parts, dst_parts)


def _encode(value: int, bits: int) -> str:
    return format(value, f"0{bits}b") if bits else ""


def _decode(message: str) -> int:
    return int(message or "0", 2)
