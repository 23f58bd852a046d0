"""PageRank, as LDBC and NetworkX define it."""

import math
import numbers
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from spark_bis.algorithms.columns import checked_amount, ids_like, listed_ids, task_ids
from spark_bis.algorithms.packing import GraphOptions, opened
from spark_bis.engine import rounds
from spark_bis.engine.graph import Stations
from spark_bis.engine.ids import Array, places_in, shown
from spark_bis.engine.parts import Home, Mail, Part, Reading
from spark_bis.engine.payloads import Parcel
from spark_bis.engine.program import Program, Reply, Round
from spark_bis.errors import BisError, brief, check_int, warn
from spark_bis.plans.hashing import VertexId

if TYPE_CHECKING:
    from typing_extensions import Unpack

Personalization = Iterable[VertexId] | Mapping[VertexId, float] | DataFrame
_TOLERANCE = 1e-6
_MOST_ROUNDS = 1000


def page_rank(
    graph: Any,
    *,
    iterations: int | None = None,
    tolerance: float | None = None,
    damping: float = 0.85,
    personalization: Personalization | None = None,
    **options: "Unpack[GraphOptions]",
) -> DataFrame:
    """Return `id` and `pagerank`, scaled to a mean of 1.

    A sink's rank is shared as a jump is, a repeated edge counts each time, and a loop is an edge.
    `graph` is a packed graph, or what `pack` takes, with its options and `k`.

    iterations: exactly this many rounds; or, with a tolerance, at most this many.
    tolerance: stop when the ranks change by no more than this on average; a warning says if they
        never did. With neither, it is 1e-6.
    personalization: where jumps land: ids, a mapping from ids to weights, or a DataFrame with `id`
        and perhaps `weight`. The default is all vertices alike.

    >>> edges = spark.createDataFrame([(1, 2), (2, 1), (3, 1)], "src long, dst long")
    >>> [round(row.pagerank, 2) for row in page_rank(edges).orderBy("id").collect()]
    [1.46, 1.39, 0.15]
    """
    if not (_is_number(damping) and 0 <= damping < 1):
        raise BisError(f"damping must be a number from 0 to below 1, got {brief(damping)}")
    if tolerance is None and iterations is None:
        tolerance = _TOLERANCE
    if tolerance is not None and not (_is_number(tolerance) and 0 < tolerance < math.inf):
        raise BisError(f"tolerance must be a number above 0, such as 1e-6, got {brief(tolerance)}")
    most = _MOST_ROUNDS if iterations is None else check_int("iterations", iterations, 0, 10**6)
    with opened(graph, options) as (packed, reading):
        given = None if personalization is None else _jumps(packed, personalization)
        program = PageRank(reading, float(damping), most, tolerance, given is not None)
        schema = f"id {packed.id_sql}, pagerank double" + ", change double" * bool(tolerance)
        rows = rounds.run(packed, program, schema, given)
        if tolerance and (row := rows.first()) and row.change > tolerance:
            warn(
                f"PageRank did not reach tolerance={tolerance:g} in {most:,} rounds: the last one "
                f"changed the ranks by {row.change:.3g} on average. Raise iterations or tolerance"
            )
    return rows.select(packed.own_type(F.col("id")).alias("id"), "pagerank")


@dataclass(frozen=True)
class PageRank(Program):
    """A home keeps ranks, shares and jumps. Totals: vertices, jumps, sinks' rank, and change."""

    reading: Reading
    damping: float
    rounds: int
    tolerance: float | None = None
    personal: bool = False

    def open(self, part: Part) -> Reply:
        return Reply(part.scattered(part.degrees(self.reading)[0], self.reading.senders))

    def start(self, home: Home, mail: Mail, given: Sequence[Parcel]) -> Reply:
        leaving = home.add(np.zeros(home.size), mail, self.reading.senders)
        jumps = np.zeros(home.size if self.personal else 0)
        for ids, weights in given:
            places = places_in(home.ids, ids)
            if (places < 0).any():
                raise BisError(
                    f"personalization names {shown(ids, int(places.argmin()))}, which is not a "
                    "vertex of the graph; leave it out"
                )
            np.add.at(jumps, places, weights.ravel())
        return self._send(home, np.ones(home.size), leaving, jumps, math.inf)

    def at_part(self, part: Part, state: Parcel, mail: Mail) -> Reply:
        if not mail:
            return Reply({})
        shares = part.gathered(mail, self.reading.senders, 1).ravel()
        return Reply(part.scattered(part.sums(shares, self.reading), self.reading.receivers))

    def at_home(self, home: Home, state: Parcel, mail: Mail, last: Round) -> Reply:
        (old, leaving, jumps), (n, all_jumps, sunk, _) = state, last.totals
        ranks = self.damping * home.add(np.zeros(home.size), mail, self.reading.receivers)
        jumping = (self.damping * sunk + (1 - self.damping) * n) / all_jumps
        ranks += jumping * jumps if self.personal else jumping
        return self._send(home, ranks, leaving, jumps, float(np.abs(ranks - old).sum()))

    def is_done(self, last: Round) -> bool:
        n, all_jumps, _, change = last.totals
        if n and not 0 < all_jumps < math.inf:
            raise BisError("personalization must give some vertex a weight above zero")
        return not n or last.number >= self.rounds or change <= (self.tolerance or -1) * n

    def result(self, home: Home, state: Parcel, last: Round) -> Sequence[Any]:
        change = np.full(home.size, last.totals[3] / max(last.totals[0], 1))
        return [home.ids, state[0], *([change] if self.tolerance else [])]

    def describe(self, last: Round) -> str:
        return f"round {last.number}: ranks changed by {last.totals[3] / last.totals[0]:.2g}"

    def _send(self, home: Home, ranks: Array, leaving: Array, jumps: Array, change: float) -> Reply:
        shares = np.divide(ranks, leaving, out=np.zeros(home.size), where=leaving > 0)
        totals = home.size, jumps.sum() if self.personal else home.size, ranks[leaving == 0].sum()
        return Reply(
            home.scattered(shares, self.reading.senders), (ranks, leaving, jumps), (*totals, change)
        )


def _jumps(graph: Stations, given: Personalization) -> DataFrame:
    """Return where jumps land as rows of an id and an array of one weight."""
    frame: Any = given
    kind = graph.facts.id_kind
    if not hasattr(type(given), "isStreaming"):
        ids = listed_ids(frame, kind, "personalization")
        weights = list(given.values()) if isinstance(given, Mapping) else [1.0] * len(ids)
        if not all(map(_is_number, weights)):
            raise BisError(f"personalization must map ids to numbers, got {brief(given)}")
        rows = list(zip(ids, map(float, weights), strict=True))
        frame = graph.parts.rows.sparkSession.createDataFrame(
            rows, f"id {graph.id_sql}, weight double"
        )
        kind = "integer" if graph.id_sql == "long" else "binary"
    ends = ids_like(frame, "id", kind)
    weighted = "weight" in map(str.lower, frame.columns)
    weight = checked_amount(frame, "weight", "weight") if weighted else F.lit(1.0)
    return ends.frame.select(
        task_ids(ends, ends.ids[0]).alias("id"), F.array(weight).alias("weight")
    )


def _is_number(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)
