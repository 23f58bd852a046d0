"""Parcels as rows on Spark: how they are written, and how they reach the task of their box.

A box is the int that Spark hashes to the task of a part or a home. Tasks are told their mail in
any order, and none depends on it.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from enum import IntEnum
from itertools import groupby
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from spark_bis.engine.ids import Array, pa
from spark_bis.engine.payloads import Parcel, decoded, encoded
from spark_bis.spark.arrow import map_batches
from spark_bis.spark.session import in_task, spark_version

SCHEMA = "kind int, box int, sender int, data binary"
_RUN_BYTES = 24 << 20
_RESULT_ROWS = 1 << 16


class Kind(IntEnum):
    """What a row holds. The last three stay in place, in chunks that `sender` numbers."""

    MAIL = 0
    GIVEN = 1
    TOTALS = 2
    STATE = 3
    BODY = 4
    IDS = 5


class Letter(NamedTuple):
    """One row."""

    kind: int
    box: int
    sender: int
    data: Any


class Inbox:
    """All that there is for one box."""

    def __init__(self, box: int, letters: Iterable[Letter]) -> None:
        self.box, self._letters = box, sorted(letters, key=attrgetter("sender"))

    def kept(self, kind: Kind) -> Parcel:
        """Return the parcel that some chunks make up; empty if there are none."""
        chunks = [letter.data for letter in self._letters if letter.kind == kind]
        return decoded(chunks[0] if len(chunks) == 1 else b"".join(chunks)) if chunks else ()

    def parcels(self, kind: Kind) -> list[Parcel]:
        """Return the parcels of a kind."""
        return [decoded(letter.data) for letter in self._letters if letter.kind == kind]

    @property
    def mail(self) -> dict[int, Parcel]:
        """The mail, by sender."""
        return {x.sender: decoded(x.data) for x in self._letters if x.kind == Kind.MAIL}


def chunked(kind: Kind, box: int, parcel: Parcel, chunks: int) -> Iterator[Letter]:
    """Cut a parcel into so many rows, because Spark copies a row several times over."""
    data = memoryview(encoded(parcel))
    size = -(-len(data) // (8 * chunks)) * 8
    # The state is joined to the body chunk by chunk, so ids are numbered apart from both.
    first = chunks if kind == Kind.IDS else 0
    return (Letter(kind, box, first + i, data[i * size : (i + 1) * size]) for i in range(chunks))


def only(rows: DataFrame, *kinds: Kind) -> DataFrame:
    """Return the rows of some kinds."""
    return rows.where(f"kind IN ({', '.join(str(int(kind)) for kind in kinds)})")


def totals_of(rows: DataFrame) -> list[list[float]]:
    """Bring each box's totals to the driver, in a fixed order."""
    found = sorted(only(rows, Kind.TOTALS).collect(), key=attrgetter("box"))
    return [decoded(row.data)[0].tolist() for row in found]


def runs(batches: Iterable[Any]) -> Iterator[Any]:
    """Join Arrow's small batches into tables that are worth a call to NumPy."""
    held, size = [], 0
    for batch in batches:
        held.append(batch)
        if (size := size + batch.nbytes) >= _RUN_BYTES:
            yield pa.Table.from_batches(held)
            held, size = [], 0
    if any(map(len, held)):
        yield pa.Table.from_batches(held)


def grouped(labels: Array) -> Iterator[tuple[int, Array]]:
    """Yield each distinct label below 65,536, and the places that have it."""
    order, sizes = np.argsort(labels.astype(np.uint16), kind="stable"), np.bincount(labels)
    ends = np.cumsum(sizes)
    return ((x, order[ends[x] - sizes[x] : ends[x]]) for x in np.flatnonzero(sizes).tolist())


def written(
    frame: DataFrame, task: Callable[[Iterator[Any]], Iterable[Letter]], *, narrow: bool = False
) -> DataFrame:
    """Return the letters that a task writes from each partition's batches; edges are `narrow`."""

    def run(batches: Iterator[Any]) -> Iterator[Any]:
        with in_task():
            held, size = [], 0
            for letter in task(batches):
                held.append(letter)
                if (size := size + len(letter.data)) >= _RUN_BYTES // 4:
                    yield _batch(held, pa.binary())
                    held, size = [], 0
            yield _batch(held, pa.binary())

    return map_batches(frame, run, SCHEMA) if narrow else frame.mapInArrow(run, SCHEMA)


def delivered(
    rows: DataFrame, tasks: int | None, task: Callable[[int, Iterator[Letter]], Iterable[Letter]]
) -> DataFrame:
    """Return what a task writes for each box, after a shuffle into `tasks` if that is given."""

    def run(batches: Iterator[Any]) -> Iterator[Letter]:
        for box, letters in groupby(letters_in(batches), attrgetter("box")):
            yield from task(box, letters)

    rows = rows.repartition(tasks, "box") if tasks else rows
    return written(rows.sortWithinPartitions("box"), run)


def with_state(kept: DataFrame, state: DataFrame | None) -> DataFrame:
    """Put each chunk of a state beside the same chunk of its box's body, without a shuffle."""
    if state is None:
        return kept
    state = only(state, Kind.STATE).selectExpr("box AS at", "sender AS chunk", "data AS state")
    # Not an equality of the chunks: Spark would then hash the rows by them too.
    same = F.expr("box = at AND sender - chunk = 0")
    return kept.join(state.hint("merge"), same, "left").drop("at", "chunk")


def answered(
    kept: DataFrame, mail: DataFrame, tasks: int, task: Callable[[Inbox], Iterable[Letter]]
) -> DataFrame:
    """Shuffle mail to rows that stay in place, and return what a task writes for each box."""
    return _met(kept, mail, tasks, lambda inbox, binary: [_batch(task(inbox), binary)], SCHEMA)


def finished(
    kept: DataFrame,
    mail: DataFrame,
    tasks: int,
    task: Callable[[Inbox], Sequence[Any]],
    schema: str,
) -> DataFrame:
    """Do as `answered` does, with a task that returns the columns of a result."""
    return _met(
        kept, mail, tasks, lambda box, binary: batches_of(task(box), schema, binary), schema
    )


def letters_in(batches: Iterable[Any]) -> Iterator[Letter]:
    """Yield the rows of Arrow batches, and any state beside them, without copying their data."""
    for batch in batches:
        heads = list(zip(*(batch[name].to_pylist() for name in Letter._fields[:3]), strict=True))
        for (kind, box, sender), data in zip(heads, batch["data"], strict=True):
            yield Letter(kind, box, sender, data.as_buffer())
        for (_, box, chunk), data in zip(
            heads, batch["state"] if batch.num_columns > 4 else (), strict=False
        ):
            if data.is_valid:
                yield Letter(Kind.STATE, box, chunk, data.as_buffer())


def batches_of(columns: Sequence[Any], schema: str, binary: Any) -> Iterator[Any]:
    """Yield columns as small Arrow batches. A matrix becomes an array in each row."""
    names = [field.split()[0] for field in schema.split(",")]
    for first in range(0, max(len(columns[0]), 1), _RESULT_ROWS):
        arrays = [_arrow(column[first : first + _RESULT_ROWS], binary) for column in columns]
        yield pa.RecordBatch.from_arrays(arrays, names=names)


def _arrow(column: Any, binary: Any) -> Any:
    if not isinstance(column, np.ndarray):
        return pa.concat_arrays([column]).cast(binary)  # The copy starts its offsets at zero.
    if column.ndim == 1:
        return pa.array(column.astype(np.int64) if column.dtype.kind in "iu" else column)
    ends = np.arange(len(column) + 1, dtype=np.int32) * column.shape[1]
    return pa.ListArray.from_arrays(pa.array(ends), pa.array(column.ravel()))


def _batch(letters: Iterable[Letter], binary: Any) -> Any:
    *heads, data = list(zip(*letters, strict=True)) or [()] * 4
    columns = [*(pa.array(list(map(int, x)), pa.int32()) for x in heads), pa.array(data, binary)]
    return pa.RecordBatch.from_arrays(columns, names=list(Letter._fields))


def _met(
    kept: DataFrame,
    mail: DataFrame,
    tasks: int,
    task: Callable[[Inbox, Any], Iterable[Any]],
    schema: str,
) -> DataFrame:
    version = spark_version(kept.sparkSession)

    def run(left: Any, right: Any) -> Any:
        if not len(left):
            raise RuntimeError("mail reached a task that does not hold its box")
        inbox = Inbox(left["box"][0].as_py(), letters_in([*left.to_batches(), *right.to_batches()]))
        # Under useLargeVarTypes every Spark sends large binary, but only 4.3 wants it back.
        binary = left.schema.field("data").type if version >= (4, 3) else pa.binary()
        with in_task():
            return pa.Table.from_batches(list(task(inbox, binary)))

    def run_on_pandas(left: Any, right: Any) -> Any:
        tables = (pa.Table.from_pandas(side, preserve_index=False) for side in (left, right))
        return run(*tables).to_pandas()

    # Fresh names for the columns, which Spark would otherwise confuse where both have one origin.
    mail = mail.selectExpr(*(f"{name} AS {name}" for name in Letter._fields))
    both = kept.groupBy("box").cogroup(mail.repartition(tasks, "box").groupBy("box"))
    if version >= (4,):
        return both.applyInArrow(run, schema)
    return both.applyInPandas(run_on_pandas, schema)
