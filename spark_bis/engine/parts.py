"""A part's edges as arrays, and a home's knowledge of where its vertices are copied.

A home owns the vertices of one hash range. A part lists its vertices home by home, and within a
home as sources only, then both, then targets only. So any message is one bare slice of values.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np

from spark_bis.engine.ids import Array, Ids, homes_of, inverse, joined, narrowed, numbered
from spark_bis.engine.payloads import Parcel
from spark_bis.errors import lazily

sparse, csgraph = (
    lazily(name, "an algorithm", "algorithms") for name in ("scipy.sparse", "scipy.sparse.csgraph")
)
Role = Literal["sources", "targets", "all"]
Mail = Mapping[int, Parcel]
"""Parcels by sender or by addressee: a home's number, or a part's address."""
_SPANS = {"sources": (0, 2), "targets": (1, 3), "all": (0, 3)}


class Reading(NamedTuple):
    """How an algorithm takes the edges."""

    directed: bool = True
    weighted: bool = False

    @property
    def senders(self) -> Role:
        """The vertices whose values a part needs."""
        return "sources" if self.directed else "all"

    @property
    def receivers(self) -> Role:
        """The vertices that a part has sums for."""
        return "targets" if self.directed else "all"


@dataclass(frozen=True)
class Part:
    """Edges in compressed rows over the part's own vertex numbers. Duplicates stay apart."""

    starts: Array
    targets: Array
    weights: Array
    """Empty in a graph without weights."""
    cuts: Array
    """Where each of the three roles of each home starts, and the end."""
    ids: Ids = None
    """Left behind by the steps that need none."""

    @property
    def size(self) -> int:
        """The number of vertices."""
        return len(self.starts) - 1

    def spans(self, role: Role) -> Iterator[tuple[int, slice]]:
        """Yield each home that has vertices in a role here, and which they are."""
        first, end = _SPANS[role]
        bounds = zip(self.cuts[first:-1:3].tolist(), self.cuts[end::3].tolist(), strict=True)
        return ((home, slice(a, b)) for home, (a, b) in enumerate(bounds) if a < b)

    def matrix(self, weighted: bool, dtype: Any = np.float64) -> Any:
        """Return the adjacency matrix, with a row for each source."""
        if (weighted, dtype) not in self._matrices:
            values = (
                self.weights.astype(dtype, copy=False)
                if weighted
                else np.ones(len(self.targets), dtype)
            )
            arrays = values, self.targets.astype(np.int32, copy=False), self.starts
            self._matrices[weighted, dtype] = sparse.csr_matrix(arrays, shape=(self.size,) * 2)
        return self._matrices[weighted, dtype]

    def sums(self, values: Array, reading: Reading) -> Array:
        """Return, for each vertex, the sum of the values that its edges bring it."""
        matrix = self.matrix(reading.weighted, values.dtype.type)
        total: Array = matrix.T @ values
        if not reading.directed:  # A loop is one edge, whichever way it is walked.
            total += matrix @ values - (matrix.diagonal() * values.T).T
        return total

    def degrees(self, reading: Reading) -> tuple[Array, Array]:
        """Return the weight of the edges that leave each vertex, and of those that reach it."""
        ones = np.ones(self.size)
        arriving = self.sums(ones, reading)
        return self.matrix(reading.weighted) @ ones if reading.directed else arriving, arriving

    def gathered(self, mail: Mail, role: Role, width: int) -> Array:
        """Return the values that homes sent as one array, with a row for each vertex."""
        values = np.zeros((self.size, width), next(iter(mail.values()))[0].dtype)
        for home, span in self.spans(role):
            values[span] = mail[home][0].reshape(-1, width)
        return values

    def scattered(self, values: Array, role: Role) -> Mail:
        """Return the mail that takes some vertices' values to their homes."""
        return {home: [values[span]] for home, span in self.spans(role)}

    @cached_property
    def _matrices(self) -> dict[tuple[bool, Any], Any]:
        return {}


@dataclass(frozen=True)
class Home:
    """For each part that copies some of the home's vertices, which those are."""

    shape: Array
    """The home's number, the number of homes, and the number of its vertices."""
    addresses: Array
    cuts: Array
    """Where each of the three roles in each part starts in `places`, and the end."""
    places: Array
    ids: Ids = None
    """In order. Left behind by the steps that need none."""

    @property
    def size(self) -> int:
        """The number of vertices."""
        return int(self.shape[2])

    def owns(self, ids: Ids) -> Array:
        """Tell which ids would be this home's."""
        return np.asarray(homes_of(ids, int(self.shape[1])) == self.shape[0])

    def routes(self, role: Role) -> Iterator[tuple[int, Array]]:
        """Yield each part where vertices have a role, and which they are, in the part's order."""
        first, end = _SPANS[role]
        bounds = self.cuts[first:-1:3].tolist(), self.cuts[end::3].tolist()
        for address, a, b in zip(self.addresses.tolist(), *bounds, strict=True):
            if a < b:
                yield address, self.places[a:b]

    def scattered(self, values: Array, role: Role) -> Mail:
        """Return the mail that takes each vertex's value to its copies in a role."""
        return {address: [values.take(places, axis=0)] for address, places in self.routes(role)}

    def add(self, total: Array, mail: Mail, role: Role, item: int = 0) -> Array:
        """Add what the parts sent to a total, always in the same order, and return it."""
        for address, places in self.routes(role):
            total[places] += mail[address][item].reshape(-1, *total.shape[1:])
        return total


def build_part(pieces: Sequence[Parcel], homes: int) -> Part:
    """Pack pieces of sources, targets, weights and lone vertices, whatever their order."""
    m = sum(len(piece[0]) for piece in pieces)
    ids, ends = numbered(joined([piece[i] for i in (0, 1, 3) for piece in pieces]))
    is_source, is_target = np.zeros((2, len(ids)), dtype=bool)
    is_source[ends[:m]] = is_target[ends[m : 2 * m]] = True
    roles = np.where(is_source, is_target, np.uint8(2))
    groups = (homes_of(ids, homes).astype(np.uint32) * 3 + roles).astype(
        np.min_scalar_type(3 * homes)
    )
    order = np.argsort(groups, kind="stable")
    places = inverse(order)

    # Each pair of numbers is read as one long, with the source in its high half.
    pairs = np.empty((m, 2), dtype="<i4")
    pairs[:, 1], pairs[:, 0] = places[ends[:m]], places[ends[m : 2 * m]]
    del ends
    edges, weights = pairs.view("<i8").ravel(), np.concatenate([piece[2] for piece in pieces])
    if len(weights):
        weights = weights[np.argsort(edges)]
    edges.sort()
    starts = _starts(np.bincount(pairs[:, 1], minlength=len(ids)))
    targets = pairs[:, 0].astype(np.uint16 if len(ids) <= 1 << 16 else np.int32)
    cuts = _starts(np.bincount(groups, minlength=3 * homes))
    return Part(starts, targets, weights, cuts, narrowed(ids.take(order)))


def announcements(cuts: Array, ids: Ids) -> Mail:
    """Return the mail that tells each home which of its vertices a part copies, in which roles."""
    sizes = np.diff(cuts).reshape(-1, 3)
    homes = np.flatnonzero(sizes.sum(axis=1)).tolist()
    return {home: [ids[cuts[3 * home] : cuts[3 * home + 3]], sizes[home]] for home in homes}


def build_home(number: int, homes: int, announced: Mail, lone: Sequence[Ids]) -> Home:
    """Number a home's vertices: those that parts announced, and others that may have no edge."""
    addresses = sorted(announced)
    ids, places = numbered(joined([*(announced[address][0] for address in addresses), *lone]))
    cuts = _starts(np.array([announced[address][1] for address in addresses], np.int64).ravel())
    shape = np.array([number, homes, len(ids)])
    return Home(shape, np.array(addresses, np.int32), cuts, places[: cuts[-1]], ids)


def _starts(sizes: Array) -> Array:
    starts = np.zeros(len(sizes) + 1, dtype=np.int32)
    np.cumsum(sizes, out=starts[1:])
    return starts
