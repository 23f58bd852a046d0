"""The tasks that turn rows of edges into packed parts, and parts' vertices into homes."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import groupby, pairwise
from operator import itemgetter
from typing import Any

import numpy as np
from pyspark import TaskContext
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from spark_bis.engine import messages
from spark_bis.engine.graph import letters_of, posted_home
from spark_bis.engine.ids import Ids, ids_of, narrowed, pa
from spark_bis.engine.messages import Inbox, Kind, Letter
from spark_bis.engine.parts import announcements, build_home, build_part
from spark_bis.engine.payloads import Parcel, decoded, encoded
from spark_bis.engine.program import Reply
from spark_bis.engine.sizing import Size, Spread, too_large
from spark_bis.spark.shuffle import keys_hashing_to
from spark_bis.spark.tables import Tables

Thinning = Callable[[list[Parcel]], list[Parcel]]
"""Replaces pieces of sources and targets by fewer, that give one algorithm the same result."""
_NO_WEIGHTS = np.empty(0)


@dataclass(frozen=True)
class Builder:
    """Builds from rows of `u` and `v`, and of `w` and `part` where there are such."""

    spread: Spread
    memory: int
    integers: bool
    token: str
    """Keeps Spark from sharing one cache between two graphs that are closed apart."""
    thinning: Thinning | None = None
    """Applied by each reading task, if all the edges are bound for one part."""

    def shuffled(self, edges: DataFrame, lone: DataFrame | None) -> DataFrame:
        """Return the packed parts, after one shuffle of long runs of edges."""
        cut = self._cut if self.spread.k > 1 else self._forward
        letters = messages.written(edges, cut, narrow=True)
        if self.spread.k == 1:
            letters = letters.union(self._prompts(edges, 1))
            letters = letters if lone is None else letters.union(posted_home(lone, 1))
        return messages.delivered(letters, self.spread.tasks, self._pack_letters)

    def in_place(self, edges: DataFrame) -> DataFrame:
        """Return the packed parts of edges that come part after part, without moving them."""
        return messages.written(edges.coalesce(self.spread.tasks), self._pack_in_place, narrow=True)

    def homes(self, parts: DataFrame, lone: DataFrame | None) -> DataFrame:
        """Return the homes of the vertices of packed parts, and of any lone ones."""
        letters = messages.delivered(messages.only(parts, Kind.IDS), None, self._announce)
        letters = letters.union(self._prompts(parts, self.spread.homes))
        if lone is not None:
            letters = letters.union(posted_home(lone, self.spread.homes))
        return messages.delivered(letters, self.spread.tasks, self._build_home)

    def _prompts(self, frame: DataFrame, count: int) -> DataFrame:
        """Write to each of the first boxes, so that those without a vertex are built too."""
        box = Tables().lookup(keys_hashing_to(np.arange(count)), F.col("id")).cast("int")
        heads = F.lit(int(Kind.TOTALS)), box, F.col("id").cast("int")
        return frame.sparkSession.range(0, count, 1, 1).select(*heads, F.lit("").cast("binary"))

    def _forward(self, batches: Iterator[Any]) -> Iterator[Letter]:
        pieces: Iterable[Parcel] = map(_piece, messages.runs(batches))
        if self.thinning and (ends := [piece[:2] for piece in pieces]):
            pieces = ([u, v, _NO_WEIGHTS, u[:0]] for u, v in self.thinning(ends))
        return (Letter(Kind.MAIL, keys_hashing_to(0)[0], 0, encoded(piece)) for piece in pieces)

    def _cut(self, batches: Iterator[Any]) -> Iterator[Letter]:
        boxes = keys_hashing_to(np.arange(self.spread.k))
        for table in messages.runs(batches):
            piece = _piece(table)
            for part, places in messages.grouped(table["part"].to_numpy()):
                own = [column.take(places) if len(column) else column for column in piece]
                yield Letter(Kind.MAIL, boxes[part], 0, encoded(own))

    def _pack_letters(self, box: int, letters: Iterator[Letter]) -> Iterator[Letter]:
        def pieces() -> Iterator[Parcel]:
            for letter in letters:
                if letter.kind == Kind.MAIL:
                    yield decoded(letter.data)
                elif letter.kind == Kind.GIVEN:
                    yield [self._no_ids, self._no_ids, _NO_WEIGHTS, *decoded(letter.data)]

        return self._pack(box, pieces())

    def _pack_in_place(self, batches: Iterator[Any]) -> Iterator[Letter]:
        def stretches() -> Iterator[tuple[int, Parcel]]:
            for table in messages.runs(batches):
                parts = table["part"].to_numpy()
                for a, b in pairwise([0, *np.flatnonzero(np.diff(parts)) + 1, len(parts)]):
                    yield int(parts[a]), _piece(table[a:b])

        context = TaskContext.get()
        assert context
        for part, pieces in groupby(stretches(), itemgetter(0)):
            # Spark chose which parts share this task, so each takes a box that hashes to it.
            box = keys_hashing_to(context.partitionId() + part * self.spread.tasks)[0]
            yield from self._pack(int(box), map(itemgetter(1), pieces))

    def _pack(self, box: int, pieces: Iterable[Parcel]) -> Iterator[Letter]:
        held: list[Parcel] = [[self._no_ids, self._no_ids, _NO_WEIGHTS, self._no_ids]]
        need = 0
        for piece in pieces:
            id_bytes = 0 if self.integers else piece[0].nbytes + piece[1].nbytes
            need += Size(len(piece[0]), 0, id_bytes, len(piece[2]) > 0).least
            if need <= self.memory:
                held.append(piece)
        if need > self.memory:
            k = self.spread.k
            raise too_large(need, self.memory, k, math.ceil(2 * k * need / self.memory))
        part, chunks = build_part(held, self.spread.homes), self.spread.chunks
        del held
        body = part.starts, part.targets, part.weights, part.cuts
        yield from messages.chunked(Kind.BODY, box, body, chunks)
        yield from messages.chunked(Kind.IDS, box, (part.cuts, part.ids), chunks)
        yield from letters_of(Reply({}, totals=(len(part.targets), part.size)), box, 0, (), chunks)

    def _announce(self, box: int, letters: Iterator[Letter]) -> Iterator[Letter]:
        boxes = keys_hashing_to(np.arange(self.spread.homes))
        for home, parcel in announcements(*Inbox(box, letters).kept(Kind.IDS)).items():
            yield Letter(Kind.MAIL, boxes[home], box, encoded(parcel))

    def _build_home(self, box: int, letters: Iterator[Letter]) -> Iterator[Letter]:
        held, chunks = list(letters), self.spread.chunks
        (number,) = (letter.sender for letter in held if letter.kind == Kind.TOTALS)
        inbox = Inbox(box, held)
        lone = [self._no_ids, *(ids for (ids,) in inbox.parcels(Kind.GIVEN))]
        home = build_home(number, self.spread.homes, inbox.mail, lone)
        body = home.shape, home.addresses, home.cuts, home.places
        yield from messages.chunked(Kind.BODY, box, body, chunks)
        yield from messages.chunked(Kind.IDS, box, [home.ids], chunks)
        yield from letters_of(Reply({}, totals=(home.size, len(home.places))), box, 0, (), chunks)

    @property
    def _no_ids(self) -> Ids:
        return np.empty(0, np.int32) if self.integers else pa.array([], pa.large_binary())


def _piece(table: Any) -> Parcel:
    u, v = (narrowed(ids_of(table[name])) for name in "uv")
    return [u, v, table["w"].to_numpy() if "w" in table.column_names else _NO_WEIGHTS, u[:0]]
