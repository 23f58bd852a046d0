"""The system that a partition of a graph's edges induces."""

from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable

from spark_bis.errors import BisError
from spark_bis.systems.system import System
from spark_bis.systems.table import tabulate


def induced_system(
    edges: Iterable[tuple[Hashable, Hashable, int]], *, k: int | None = None
) -> System:
    """Return the system of a partition, given as (src, dst, part) triples held in memory.

    Vertices that touch the same parts share a label, weighted by their number, and two labels
    choose parts as their edges did. On a complete directed graph with loops, the system's ranks and
    imbalance equal the partition's. On other graphs two sets may fail to meet, which is an error.

    >>> induced_system([(0, 0, 0), (0, 1, 0), (1, 0, 0), (1, 1, 1)]).average_rank
    1.5
    """
    rows = list(edges)
    if not rows:
        raise BisError("edges must hold at least one (src, dst, part) triple, got none")
    touched: dict[Hashable, set[int]] = defaultdict(set)
    for src, dst, part in rows:
        touched[src].add(part)
        touched[dst].add(part)
    members = Counter(frozenset(parts) for parts in touched.values())
    sets = sorted(members, key=sorted)
    index = {parts: i for i, parts in enumerate(sets)}
    label = {vertex: index[frozenset(parts)] for vertex, parts in touched.items()}
    counts: dict[tuple[int, int], Counter[int]] = defaultdict(Counter)
    for src, dst, part in rows:
        counts[min(label[src], label[dst]), max(label[src], label[dst])][part] += 1
    choices = {
        pair: {part: count / row.total() for part, count in row.items()}
        for pair, row in counts.items()
    }
    return tabulate(sets, [members[s] / len(touched) for s in sets], choices, k, "induced")
