"""Weak components: solve each worker's edges, and then the far smaller graph of their pieces."""

from collections.abc import Sequence
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
from pyspark.sql import DataFrame

from spark_bis.algorithms.frames.options import GraphOptions
from spark_bis.algorithms.frames.spreading import Needs
from spark_bis.algorithms.packing import computed
from spark_bis.engine.graph import Graph
from spark_bis.engine.ids import Array, joined, narrowed, numbered, pc
from spark_bis.engine.messages import sent, together
from spark_bis.engine.parts import Piece, csgraph, sparse
from spark_bis.engine.program import Next, Phase, Program, State
from spark_bis.engine.runners.choosing import run
from spark_bis.engine.sizing import Size
from spark_bis.engine.worker import Worker

if TYPE_CHECKING:
    from typing_extensions import Unpack

_SAMPLE_LINKS = 2
"""So many links for each vertex, picked evenly, join most of a dense graph."""


def connected_components(graph: Any, **options: "Unpack[GraphOptions]") -> DataFrame:
    """Return `id` and `component`: the smallest id that edges join it to, in either direction.

    `graph` is a packed graph, or what `pack` takes, with its options and `k`. It takes O(log n)
    rounds on any graph, and most need two.

    >>> pairs = spark.createDataFrame([("b", "a"), ("c", "b"), ("x", "y")], ["src", "dst"])
    >>> sorted(map(tuple, connected_components(pairs).collect()))
    [('a', 'a'), ('b', 'a'), ('c', 'a'), ('x', 'x'), ('y', 'x')]
    """

    def job(packed: Graph, _: object) -> DataFrame:
        rows = run(packed, Components(), f"id {packed.id_sql}, component {packed.id_sql}").rows
        return rows.select(*packed.own_ids("id", "component"))

    return computed(graph, options, job, Needs(short=True, thinning=thinned))


class Forest(Program):
    """Phases that join `state.links`, pairs of vertex numbers, into trees rooted at their least.

    Each worker keeps the parents of its range of numbers. Links that fit one worker are solved
    there. Until they do, each root hangs itself under the least root that it has a link to, which
    at least halves the linked roots in two rounds (Liu and Tarjan's algorithm R).
    """

    def joined(self, worker: Worker, state: State) -> Phase | Next:
        """Go on, once `state.parents` has every number's root."""
        raise NotImplementedError

    def plant(self, worker: Worker, state: State) -> Next:
        """Make every number a root."""
        numbers = worker.range
        state.parents = np.arange(numbers.start, numbers.stop, dtype=worker.routes.numbers.dtype)
        state.joins = 0
        return self.connect

    def connect(self, worker: Worker, state: State) -> Phase:
        """Hang roots under lesser ones."""
        a, b = stars(*state.links)
        (count,) = yield from worker.total(len(a))
        if not count:
            return self.joined
        state.joins += 1
        fits = Size(count, 2 * count, 0, 0).need <= worker.memory
        what = "joining {:,} links in one task" if fits else "contracting {:,} links between pieces"
        worker.say(f"round {state.joins + 1}: {what.format(count)}")
        if fits:
            a, b = stars(*(yield from sent(worker.count, np.zeros(len(a), np.uint16), a, b)))
        children, parents = yield from sent(worker.count, worker.owners(a), a, b)
        np.minimum.at(state.parents, children - worker.range.start, parents)
        state.links = (a[:0], b[:0]) if fits else (a, b)
        return self.joined if fits and state.joins == 1 else self.shortcut

    def shortcut(self, worker: Worker, state: State) -> Phase:
        """Give each number its parent's parent, until all hang from roots."""
        above = yield from worker.lookup(state.parents, state.parents)
        (moved,) = yield from worker.total(np.count_nonzero(above != state.parents))
        state.parents = above.copy()
        return self.shortcut if moved else self.alter

    def alter(self, worker: Worker, state: State) -> Phase:
        """Move the links to their ends' roots."""
        state.links = yield from together(*(worker.lookup(state.parents, x) for x in state.links))
        return self.connect


class Components(Forest):
    """A copy is labelled with the least vertex of its piece; a vertex links its copies' labels."""

    def start(self, worker: Worker, state: State) -> Next:
        part = worker.part
        state.labels = worker.routes.numbers[least_of(part.sources, part.targets, part.size)]
        worker.say("round 1: solved each worker's edges")
        return self.link if worker.count > 1 else None

    def link(self, worker: Worker, state: State) -> Phase:
        """Link each mirror's piece to its master's."""
        theirs = state.labels.copy()
        yield from worker.scatter(theirs, "all")
        state.links, state.labels = (state.labels, theirs), state.labels[worker.masters]
        return self.plant

    def joined(self, worker: Worker, state: State) -> Phase:
        roots = yield from worker.lookup(state.parents, state.labels)
        state.names = yield from worker.ids_of(roots)
        return None

    def result(self, worker: Worker, state: State) -> Sequence[Any]:
        ids = worker.part.ids
        return [
            ids.take(worker.masters),
            state.names if worker.count > 1 else ids.take(state.labels),
        ]


def stars(a: Array, b: Array) -> tuple[Array, Array]:
    """Replace links between numbers by one from each to the least of its component."""
    apart = a != b
    numbers, ends = numbered(np.concatenate([a[apart], b[apart]]))
    numbers = numbers.astype(a.dtype)
    least = numbers[least_of(*ends.reshape(2, -1), len(numbers))]
    return numbers[numbers != least], least[numbers != least]


def thinned(pieces: list[Piece]) -> list[Piece]:
    """Return one edge from each vertex to the least of its component, where that is shorter."""
    m = sum(len(piece.sources) for piece in pieces)
    if not m:
        return pieces
    ids, ends = numbered(joined([piece[end] for end in (0, 1) for piece in pieces]))
    if 2 * len(ids) > m:
        return pieces
    least = least_of(ends[:m], ends[m:], len(ids))
    if not isinstance(ids, np.ndarray):  # One long id may be the least of very many.
        lengths = pc.binary_length(ids).to_numpy()
        if lengths[least].sum() > lengths[ends[:m]].sum():
            return pieces
    cuts = pairwise(np.linspace(0, len(ids), len(pieces) + 1, dtype=np.int64).tolist())
    columns = len(pieces[0].values)
    return [
        Piece(narrowed(ids[a:b]), narrowed(ids.take(least[a:b])), [np.zeros(b - a)] * columns)
        for a, b in cuts
    ]


def least_of(a: Array, b: Array, n: int) -> Array:
    """Return the least vertex of each's component. A sample spares SciPy most of many links."""
    if (step := len(a) // (_SAMPLE_LINKS * n + 1)) < 2:
        return _least_by_all(a, b, n)
    first = _least_by_all(a[::step], b[::step], n)
    return np.asarray(_least_by_all(first[a], first[b], n)[first])


def least_in_group(groups: Array, count: int) -> Array:
    """Return, for each vertex, the least vertex of its group."""
    least = np.empty(count, dtype=np.int32)
    # Of several writes to one place the last stays, so the vertices are written falling.
    least[groups[::-1].copy()] = np.arange(len(groups) - 1, -1, -1, dtype=np.int32)
    return np.asarray(least[groups])


def _least_by_all(a: Array, b: Array, n: int) -> Array:
    apart = a != b
    matrix = sparse.csr_matrix((np.ones(np.count_nonzero(apart)), (a[apart], b[apart])), (n, n))
    count, groups = csgraph.connected_components(matrix, directed=False)
    return least_in_group(groups, count)
