"""Shortest paths from a few sources: each part settles, and then sends only what changed."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import TYPE_CHECKING, Any

import numpy as np
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from spark_bis.algorithms.columns import listed_ids
from spark_bis.algorithms.packing import GraphOptions, opened
from spark_bis.engine import rounds
from spark_bis.engine.ids import Array, Ids, pa, places_in, shown
from spark_bis.engine.parts import Home, Mail, Part, Reading, csgraph, sparse
from spark_bis.engine.payloads import Parcel
from spark_bis.engine.program import Program, Reply, Round
from spark_bis.errors import BisError
from spark_bis.plans.hashing import VertexId

if TYPE_CHECKING:
    from typing_extensions import Unpack

_WAVES = 48
"""After so many waves, or twice the part's edges, Dijkstra's search is quicker than more waves."""
_WAVE_EDGES = 1 << 20


def shortest_paths(
    graph: Any, sources: Iterable[VertexId], **options: "Unpack[GraphOptions]"
) -> DataFrame:
    """Return `id`, `source` and `distance` for each vertex that a source reaches, itself included.

    Paths follow the edges' direction unless `directed=False`. A distance is a long number of hops,
    or with `weight` a double. `graph` is a packed graph, or what `pack` takes, with its options and
    `k`. A source that is not a vertex is an error.

    >>> edges = spark.createDataFrame([(1, 2), (2, 3), (4, 1)], "src long, dst long")
    >>> sorted(map(tuple, shortest_paths(edges, [1]).collect()))
    [(1, 1, 0), (2, 1, 1), (3, 1, 2)]
    """
    with opened(graph, options) as (packed, reading):
        listed = list(dict.fromkeys(listed_ids(sources, packed.facts.id_kind, "sources")))
        integers = packed.id_sql == "long"
        ids = np.array(listed, np.int64) if integers else pa.array(listed, pa.large_binary())
        schema = f"id {packed.id_sql}, source {packed.id_sql}, distance double"
        # The result's three columns take more room than the rounds do.
        step = rounds.values_at_once(packed, 12 + max(map(len, map(str, listed)), default=0) // 2)
        results = [
            rounds.run(packed, ShortestPaths(reading, ids[first : first + step]), schema)
            for first in range(0, max(len(ids), 1), step)
        ]
    distance = F.col("distance").cast("double" if reading.weighted else "long").alias("distance")
    ends = (packed.own_type(F.col(name)).alias(name) for name in ("id", "source"))
    return reduce(lambda a, b: a.union(b), results).select(*ends, distance)


@dataclass(frozen=True)
class ShortestPaths(Program):
    """Parts and homes keep a distance for each vertex and source. Mail is places and distances."""

    reading: Reading
    sources: Ids
    parts_open = False
    parts_remember = True

    def start(self, home: Home, mail: Mail, given: Sequence[Parcel]) -> Reply:
        places, owned = places_in(home.ids, self.sources), home.owns(self.sources)
        if (unknown := owned & (places < 0)).any():
            raise BisError(
                f"the source {shown(self.sources, int(unknown.argmax()))} is not a vertex of the "
                "graph; leave it out"
            )
        before = np.full((home.size, len(self.sources)), np.inf)
        known = before.copy()
        known[places[owned], np.flatnonzero(owned)] = 0
        return self._tell(home, before, known, {})

    def at_part(self, part: Part, state: Parcel, mail: Mail) -> Reply:
        width = len(self.sources)
        known = state[0] if state else np.full(part.size * width, np.inf)
        if not mail:
            return Reply({}, [known])
        told, spans = known.copy(), dict(part.spans("all"))
        for home, (places, distances) in mail.items():
            told[spans[home].start * width :][places] = distances
        fresh, told = (told < known.ravel()).reshape(-1, width), told.reshape(-1, width)
        matrix, found = self._matrix(part), np.empty_like(told)
        for source in range(width):
            found[:, source] = settled(matrix, told[:, source], np.flatnonzero(fresh[:, source]))
        news = {
            home: self._news(found[span], found[span] < told[span]) for home, span in spans.items()
        }
        return Reply({home: x for home, x in news.items() if len(x[0])}, [found.ravel()])

    def at_home(self, home: Home, state: Parcel, mail: Mail, last: Round) -> Reply:
        width = len(self.sources)
        before = state[0].reshape(-1, width)
        known = before.copy()
        for address, route in home.routes("all"):
            if address in mail:
                rows, columns = np.divmod(mail[address][0].astype(np.intp), width)
                rows = route[rows]
                known[rows, columns] = np.minimum(known[rows, columns], mail[address][1])
        return self._tell(home, before, known, mail)

    def is_done(self, last: Round) -> bool:
        return not last.totals[0]

    def result(self, home: Home, state: Parcel, last: Round) -> Sequence[Any]:
        reached = np.flatnonzero(np.isfinite(state[0]))
        rows, columns = np.divmod(reached, max(len(self.sources), 1))
        return [home.ids.take(rows), self.sources.take(columns), state[0][reached]]

    def describe(self, last: Round) -> str:
        return f"round {last.number}: {last.totals[0]:,.0f} distances to pass on"

    def _tell(self, home: Home, before: Array, known: Array, heard: Mail) -> Reply:
        """Write to every copy whose distance fell, except where it came from."""
        fell, mail = known < before, {}
        for address, route in home.routes("all"):
            distances, needed = known.take(route, axis=0), fell.take(route, axis=0)
            if address in heard:
                places, theirs = heard[address]
                needed.ravel()[places] &= distances.ravel()[places] < theirs
            if needed.any():
                mail[address] = self._news(distances, needed)
        return Reply(mail, [known.ravel()], [sum(len(news[0]) for news in mail.values())])

    def _news(self, distances: Array, chosen: Array) -> Parcel:
        places = np.flatnonzero(chosen)
        values = distances.ravel()[places]
        if not self.reading.weighted:
            values = values.astype(np.min_scalar_type(int(values.max(initial=0))))
        return [places.astype(np.min_scalar_type(chosen.size)), values]

    def _matrix(self, part: Part) -> Any:
        matrix = part.matrix(self.reading.weighted)
        if self.reading.directed:
            return matrix
        # Row by row, because adding the matrices would add up the weights of parallel edges.
        both = sparse.hstack([matrix, matrix.T.tocsr()], format="csr")
        return sparse.csr_matrix((both.data, both.indices % part.size, both.indptr), matrix.shape)


def settled(matrix: Any, distances: Array, fresh: Array) -> Array:
    """Return the least distances that a part's edges give, after those of `fresh` have fallen."""
    distances, budget = distances.copy(), 2 * matrix.nnz
    for _ in range(_WAVES):
        if not len(fresh):
            return distances
        sizes = matrix.indptr[fresh + 1] - matrix.indptr[fresh]
        if (budget := budget - sizes.sum()) < 0:
            break
        before = distances.copy()
        for some in np.array_split(fresh, 1 + sizes.sum() // _WAVE_EDGES):
            rows = matrix[some]
            offers = np.repeat(before[some], np.diff(rows.indptr)) + rows.data
            better = np.flatnonzero(offers < distances[rows.indices])
            np.minimum.at(distances, rows.indices[better], offers[better])
        fresh = np.flatnonzero(distances < before)
    # One more vertex leads to each fresh one, at its distance.
    n = len(distances)
    starts = np.r_[matrix.indptr, matrix.nnz + len(fresh)]
    arrays = (
        np.r_[matrix.data, distances[fresh]],
        np.r_[matrix.indices, fresh.astype(np.int32)],
        starts,
    )
    found = csgraph.dijkstra(sparse.csr_matrix(arrays, shape=(n + 1, n + 1)), indices=n)
    return np.asarray(np.minimum(distances, found[:n]))
