"""A packed graph, and the steps that can be run on its parts and homes."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from pyspark.sql import Column, DataFrame
from pyspark.sql.types import DataType

from spark_bis.engine import messages
from spark_bis.engine.ids import Array, homes_of, ids_of, narrowed, pa
from spark_bis.engine.messages import Inbox, Kind, Letter
from spark_bis.engine.parts import Home, Part, announcements, build_home
from spark_bis.engine.payloads import Parcel, encoded
from spark_bis.engine.pins import Pin, Pins
from spark_bis.engine.program import Reply
from spark_bis.engine.progress import Progress
from spark_bis.engine.sizing import Spread
from spark_bis.errors import BisError
from spark_bis.spark.session import in_task
from spark_bis.spark.shuffle import keys_hashing_to


@dataclass(frozen=True)
class Facts:
    """What the driver knows of a packed graph."""

    edges: int
    vertices: int
    copies: int
    widest: int
    """The most copies that one part or one home has."""
    id_type: DataType
    id_kind: str
    weight: str | None
    directed: bool
    memory: int


@dataclass(frozen=True)
class Stations:
    """The cached parts and homes. A graph of one part has no homes."""

    spread: Spread
    facts: Facts
    parts: Pin
    homes: Pin | None
    progress: Progress
    session: Any = None
    """Plans the steps that run none of the user's query; None leaves that to the user's."""

    @property
    def id_sql(self) -> str:
        """The type that ids have inside tasks."""
        return "long" if self.facts.id_kind == "integer" else "binary"

    @cached_property
    def home_boxes(self) -> list[int]:
        """The box of each home."""
        return list(keys_hashing_to(np.arange(self.spread.homes)).tolist())

    def own_type(self, column: Column) -> Column:
        """Return ids that come from a task in the user's type."""
        return column.cast(self.facts.id_type)

    def at_parts(
        self,
        step: Callable[[Part, Parcel, Inbox], Reply],
        mail: DataFrame | None,
        state: Pin | None = None,
        *,
        ids: bool = False,
    ) -> DataFrame:
        """Return the letters of a step at every part; it is given the part's state and inbox."""
        boxes, chunks, remembers = self.home_boxes, self.spread.chunks, state is not None

        def task(inbox: Inbox) -> Iterator[Letter]:
            reply = step(_part(inbox), _state(inbox, remembers), inbox)
            mail = ((boxes[home], parcel) for home, parcel in reply.mail.items())
            return letters_of(reply, inbox.box, inbox.box, mail, chunks)

        if mail is None:
            return _unprompted(messages.only(self.parts.rows, *_sections(ids)), task)
        return messages.answered(self._kept(self.parts, state, ids), mail, self.spread.tasks, task)

    def at_homes(
        self,
        step: Callable[[Home, Parcel, Inbox], Reply],
        mail: DataFrame | None,
        state: Pin | None = None,
        *,
        ids: bool = False,
    ) -> DataFrame:
        """Return the letters of a step at every home."""
        assert self.homes
        chunks, remembers = self.spread.chunks, state is not None

        def task(inbox: Inbox) -> Iterator[Letter]:
            home = _home(inbox)
            reply = step(home, _state(inbox, remembers), inbox)
            return letters_of(reply, inbox.box, int(home.shape[0]), reply.mail.items(), chunks)

        if mail is None:
            return _unprompted(messages.only(self.homes.rows, *_sections(ids)), task)
        return messages.answered(self._kept(self.homes, state, ids), mail, self.spread.tasks, task)

    def from_homes(
        self,
        step: Callable[[Home, Parcel, Inbox], Sequence[Any]],
        mail: DataFrame,
        state: Pin,
        schema: str,
    ) -> DataFrame:
        """Return the rows whose columns a last step at every home gives."""
        assert self.homes

        def task(inbox: Inbox) -> Sequence[Any]:
            return step(_home(inbox), _state(inbox, True), inbox)

        kept = self._kept(self.homes, state, ids=True)
        return messages.finished(kept, mail, self.spread.tasks, task, schema)

    def in_one_task(
        self,
        solve: Callable[[Part, Home, list[Parcel]], Sequence[Any]],
        given: DataFrame | None,
        schema: str,
    ) -> DataFrame:
        """Return the rows whose columns a function gives for the only part and its home."""

        def task(batches: Iterator[Any]) -> Iterator[Any]:
            inbox = Inbox(0, messages.letters_in(batches))
            part = _part(inbox)
            home = build_home(0, 1, dict(announcements(part.cuts, part.ids)), [part.ids[:0]])
            with in_task():
                columns = solve(part, home, inbox.parcels(Kind.GIVEN))
            yield from messages.batches_of(columns, schema, pa.binary())

        rows = messages.only(self.parts.rows, *_sections(ids=True))
        if given is not None:
            rows = rows.union(given.repartition(1))
        return rows.coalesce(1).mapInArrow(task, schema)

    def result(self, pins: Pins, rows: DataFrame) -> DataFrame:
        """Compute a result now, so that it needs neither this graph nor the rounds any more."""
        tasks = max(self.spread.tasks, 1 + self.facts.vertices // 400_000)
        return pins.settle(rows, "id", tasks, lasting=True)[0].rows

    def _kept(self, pin: Pin, state: Pin | None, ids: bool) -> DataFrame:
        tasks = self.spread.tasks
        if (pin, ids) not in self._frames:
            self._frames[pin, ids] = messages.only(
                pin.by_key("box", tasks, self.session), *_sections(ids)
            )
        return messages.with_state(
            self._frames[pin, ids], state.by_key("box", tasks) if state else None
        )

    @cached_property
    def _frames(self) -> dict[tuple[Pin, bool], DataFrame]:
        return {}


class PackedGraph:
    """Edges that lie packed in their parts on the executors, ready for the algorithms.

    Get one from `pack`. Use it in a `with` block, or call `close`; results outlive it.
    """

    def __init__(self, stations: Stations, pins: Pins) -> None:
        self._stations, self._pins, self._closed = stations, pins, False

    @property
    def k(self) -> int:
        """The number of parts. With 1, every algorithm runs in a single task."""
        return self._stations.spread.k

    @property
    def edges(self) -> int:
        """The number of edges."""
        return self._stations.facts.edges

    @property
    def vertices(self) -> int:
        """The number of vertices, a GraphFrame's isolated ones included."""
        return self._stations.facts.vertices

    @property
    def copies(self) -> int:
        """The vertices of all parts together: what a round's shuffle grows with."""
        return self._stations.facts.copies

    def close(self) -> None:
        """Free the cache. Closing twice does no harm."""
        self._closed = True
        self._pins.free_all_but()

    def _open(self) -> Stations:
        if self._closed:
            raise BisError("the packed graph is closed; call this inside its with block")
        return self._stations

    def __enter__(self) -> "PackedGraph":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<PackedGraph k={self.k}, {self.edges:,} edges, {self.vertices:,} vertices>"


def letters_of(
    reply: Reply, box: int, sender: int, mail: Iterable[tuple[int, Parcel]], chunks: int
) -> Iterator[Letter]:
    """Yield a reply as rows; `mail` is its mail by box."""
    for addressee, parcel in mail:
        yield Letter(Kind.MAIL, addressee, sender, encoded(parcel))
    if len(reply.state):
        yield from messages.chunked(Kind.STATE, box, reply.state, chunks)
    if len(reply.totals):
        yield Letter(Kind.TOTALS, box, sender, encoded([np.array(reply.totals, np.float64)]))


def posted_home(rows: DataFrame, homes: int) -> DataFrame:
    """Return rows of an id, and perhaps an array of numbers, as letters to the ids' homes."""
    boxes = keys_hashing_to(np.arange(homes))

    def task(batches: Iterator[Any]) -> Iterator[Letter]:
        for table in messages.runs(batches):
            ids, values = narrowed(ids_of(table[0])), map(_matrix, table.columns[1:])
            columns = list(values)
            for home, places in messages.grouped(homes_of(ids, homes)):
                parcel = [ids.take(places), *(column[places] for column in columns)]
                yield Letter(Kind.GIVEN, boxes[home], 0, encoded(parcel))

    return messages.written(rows, task)


def _matrix(column: Any) -> Array:
    flat: Array = column.combine_chunks().flatten().to_numpy(zero_copy_only=False)
    return flat.reshape(len(column), -1)


def _unprompted(rows: DataFrame, task: Callable[[Inbox], Iterable[Letter]]) -> DataFrame:
    return messages.delivered(rows, None, lambda box, letters: task(Inbox(box, letters)))


def _sections(ids: bool) -> tuple[Kind, ...]:
    return (Kind.BODY, Kind.IDS) if ids else (Kind.BODY,)


def _part(inbox: Inbox) -> Part:
    return Part(*inbox.kept(Kind.BODY), *inbox.kept(Kind.IDS)[1:])


def _home(inbox: Inbox) -> Home:
    return Home(*inbox.kept(Kind.BODY), *inbox.kept(Kind.IDS))


def _state(inbox: Inbox, expected: bool) -> Parcel:
    state = inbox.kept(Kind.STATE)
    if expected and not state:
        raise RuntimeError("a task does not hold the state of its box")
    return state
