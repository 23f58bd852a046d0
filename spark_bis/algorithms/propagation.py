"""Feature vectors over several hops, as graph learning precomputes them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import ArrayType, FloatType, NumericType

from spark_bis.algorithms.columns import id_type, ids_like, task_ids, widest
from spark_bis.algorithms.packing import GraphOptions, opened
from spark_bis.engine import rounds
from spark_bis.engine.ids import Array, joined, numbered, places_in, shown
from spark_bis.engine.parts import Home, Mail, Part, Reading
from spark_bis.engine.payloads import Parcel
from spark_bis.engine.program import Program, Reply, Round
from spark_bis.errors import BisError, brief, check_choice, check_int
from spark_bis.graphs.endpoints import find_column, named
from spark_bis.spark.session import refusal

if TYPE_CHECKING:
    from typing_extensions import Unpack

MODES = {"sum": (0.0, 0.0), "mean": (0.0, 1.0), "symmetric": (0.5, 0.5)}
"""The powers of the sender's and of the receiver's degree that a value is divided by."""


def propagate(
    graph: Any,
    features: DataFrame,
    column: str,
    *,
    hops: int = 1,
    mode: str = "symmetric",
    self_loops: bool = True,
    id: str = "id",
    **options: "Unpack[GraphOptions]",
) -> DataFrame:
    """Return `id` and `column`, after each hop has sent the vectors along the edges.

    `features` needs one row for every vertex, with arrays of one length; any other row is an
    isolated vertex. Floats stay floats, and other numbers become doubles. `graph` is a packed
    graph, or what `pack` takes, with its options and `k`. A repeated edge counts each time.

    mode: a vertex gets the "sum" of what reaches it, the "mean", or with "symmetric" each vector
        over the roots of its sender's out-degree and of its own in-degree, as in a GCN.
    self_loops: add a loop of weight 1 to every vertex first.

    >>> edges = spark.createDataFrame([(1, 3), (2, 3)], "src long, dst long")
    >>> x = spark.createDataFrame([(1, [1.0]), (2, [2.0]), (3, [6.0])], "id long, x array<double>")
    >>> sorted(map(tuple, propagate(edges, x, "x", mode="sum").collect()))
    [(1, [1.0]), (2, [2.0]), (3, [9.0])]
    """
    powers, hops = MODES[check_choice("mode", mode, MODES)], check_int("hops", hops, 0, 10**6)
    if not isinstance(self_loops, bool):
        raise BisError(f"self_loops must be True or False, got {brief(self_loops)}")
    field = find_column(features, column, "column")
    kind = field.dataType
    if not (isinstance(kind, ArrayType) and isinstance(kind.elementType, NumericType)):
        raise BisError(
            f"column {column!r} must hold arrays of numbers, got {kind.simpleString()}; convert "
            "an ML vector with vector_to_array, and a single number with array"
        )
    number = "float" if isinstance(kind.elementType, FloatType) else "double"
    dtype = np.dtype(np.float32 if number == "float" else np.float64)
    with opened(graph, options) as (packed, reading):
        ends, vector = ids_like(features, id, packed.facts.id_kind), named(field.name)
        length = F.when(vector.isNotNull(), F.size(vector))
        width = max((features.select(F.max(length)).collect()[0][0] or 0), 1)
        ragged = refusal(
            f"column {column!r} must hold arrays of one length, {width}, but the vertex ",
            ends.ids[0].cast("string"), " has ", F.coalesce(length.cast("string"), F.lit("null")),
        )  # fmt: skip
        vector = F.when(length == width, vector).otherwise(ragged).cast(f"array<{number}>")
        step, results = rounds.values_at_once(packed, dtype.itemsize), []
        for first in range(0, width, step):
            program = Propagation(
                reading, hops, powers, self_loops, min(step, width - first), dtype
            )
            some = F.slice(vector, first + 1, step) if step < width else vector
            given = features.select(task_ids(ends, ends.ids[0]).alias("id"), some.alias("x"))
            schema = f"id {packed.id_sql}, x{first} array<{number}>"
            results.append(rounds.run(packed, program, schema, given))
    rows = results[0]
    for more in results[1:]:
        rows = rows.join(more.hint("merge"), "id")
    own = F.col("id").cast(widest([packed.facts.id_type, id_type(ends)]))
    return rows.select(own.alias(ends.src_name), F.concat(*rows.columns[1:]).alias(field.name))


@dataclass(frozen=True)
class Propagation(Program):
    """A home keeps its vectors, two scales for each, and the ids that only the features have."""

    reading: Reading
    hops: int
    powers: tuple[float, float]
    self_loops: bool
    width: int
    dtype: np.dtype[Any]

    def open(self, part: Part) -> Reply:
        leaving, arriving = part.degrees(self.reading)
        return Reply({home: [leaving[span], arriving[span]] for home, span in part.spans("all")})

    def start(self, home: Home, mail: Mail, given: Sequence[Parcel]) -> Reply:
        vectors, lone = self._vectors(home, given)
        scales = []
        for item, power in enumerate(self.powers):
            degrees = home.add(np.full(len(vectors), float(self.self_loops)), mail, "all", item)
            scales.append((np.where(degrees > 0, degrees, 1) ** -power).astype(self.dtype))
        return self._send(home, vectors, *scales, lone)

    def at_part(self, part: Part, state: Parcel, mail: Mail) -> Reply:
        if not mail:
            return Reply({})
        vectors = part.gathered(mail, self.reading.senders, self.width)
        return Reply(part.scattered(part.sums(vectors, self.reading), self.reading.receivers))

    def at_home(self, home: Home, state: Parcel, mail: Mail, last: Round) -> Reply:
        old, sending, receiving, lone = state
        vectors = old.reshape(-1, self.width) * (sending[:, None] * self.self_loops)
        home.add(vectors, mail, self.reading.receivers)
        vectors *= receiving[:, None]
        if last.number + 1 == self.hops:
            return Reply({}, (vectors, sending, receiving, lone), [0])
        return self._send(home, vectors, sending, receiving, lone)

    def is_done(self, last: Round) -> bool:
        return last.number >= self.hops

    def result(self, home: Home, state: Parcel, last: Round) -> Sequence[Any]:
        return [joined([home.ids, state[3]]), state[0].reshape(-1, self.width)]

    def describe(self, last: Round) -> str:
        return f"hop {last.number} of {self.hops}"

    def _send(self, home: Home, vectors: Array, *rest: Any) -> Reply:
        mail = home.scattered(vectors * rest[0][:, None], self.reading.senders)
        return Reply(mail, (vectors, *rest), [0])

    def _vectors(self, home: Home, given: Sequence[Parcel]) -> tuple[Array, Any]:
        """Return a vector for each of the home's vertices and then each lone id, and those ids."""
        ids, order = numbered(joined([home.ids[:0], *(parcel[0] for parcel in given)]))
        if len(ids) < len(order):
            twice = shown(ids, int(np.bincount(order).argmax()))
            raise BisError(f"the features list the vertex {twice} more than once; keep one row")
        if (found := places_in(ids, home.ids)).min(initial=0) < 0:
            raise BisError(
                f"the vertex {shown(home.ids, int(found.argmin()))} has no features; give it a "
                "row, of zeros if need be"
            )
        places = places_in(home.ids, ids).astype(np.intp)
        lone = np.flatnonzero(places < 0)
        places[lone] = home.size + np.arange(len(lone))
        vectors, first = np.empty((len(ids), self.width), self.dtype), 0
        for some, values in given:
            values = values.reshape(-1, self.width)
            if not (finite := np.isfinite(values).all(axis=1)).all():
                raise BisError(
                    f"the features of the vertex {shown(some, int(finite.argmin()))} hold a null, "
                    "NaN or infinity, which would spread; repair them"
                )
            vectors[places[order[first : first + len(some)]]] = values
            first += len(some)
        return vectors, ids.take(lone)
