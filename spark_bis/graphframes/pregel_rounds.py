"""Run the rounds of GraphFrames' Pregel in Spark SQL.

The edges are stored once, partitioned by source. Each round stores the new vertex state and frees
the previous one, so every round's query plan has the same size.
"""

from dataclasses import dataclass, field
from typing import Literal

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from spark_bis.engine.storage.persistence import RowStore, StoredRows, retry_on_lost_checkpoint
from spark_bis.graphframes.frame_joins import with_columns_of
from spark_bis.graphframes.ids import as_vertex_id
from spark_bis.graphframes.stored_rows import choose_task_count, store_rows
from spark_bis.graphs.endpoints import named
from spark_bis.partitioning.fitting import log_progress
from spark_bis.spark.expressions import can_select, reads_whole_struct
from spark_bis.spark.internals.frames import standing_in_for
from spark_bis.spark.jobs import job_step

MESSAGE = "_pregel_msg_"
ACTIVE = "_pregel_is_active"


@dataclass(frozen=True)
class VertexColumn:
    """A column of the vertex state."""

    name: str
    initial: Column
    update: Column


@dataclass
class PregelSettings:
    """Everything that the Pregel builder has been told."""

    max_rounds: int = 10
    vertex_columns: list[VertexColumn] = field(default_factory=list)
    messages: list[tuple[Literal["src", "dst"], Column]] = field(default_factory=list)
    """Pairs of the end of the edge that receives a message, and the message."""
    aggregate: Column | None = None
    initially_active: Column = field(default_factory=lambda: F.lit(True))
    stays_active: Column = field(default_factory=lambda: F.lit(True))
    stop_without_messages: bool = False
    stop_without_active_vertices: bool = False
    skip_inactive_senders: bool = False
    required_columns: dict[str, list[str]] = field(default_factory=dict)
    """For "src", "edge" and "dst": the fields of that struct, if not all are needed."""


def run_pregel(vertices: DataFrame, edges: DataFrame, settings: PregelSettings) -> DataFrame:
    """Return the vertices with their state after the last round."""

    def attempt() -> DataFrame:
        with RowStore(vertices.sparkSession) as store:
            return _Run(vertices, edges, settings, store).run()

    return retry_on_lost_checkpoint(attempt, log_progress)


def find_what_is_read(state: DataFrame, edges: DataFrame, messages: list[Column]) -> set[str]:
    """Return "edge" if a message reads the edge, and "dst" if it reads more of that than its id.

    `state` has the state of the vertices in the struct `row`.
    """
    ends = state.select(F.col("row").alias("src"), F.col("row").alias("dst"))
    triplets = ends.crossJoin(edges.select(F.struct("*").alias("edge")))
    read = set() if can_select(ends, messages) else {"edge"}
    with_id = triplets.withColumn("dst", F.struct("dst.id"))
    if not can_select(with_id, messages) or reads_whole_struct(with_id, "dst", messages):
        read.add("dst")
    return read


class _Run:
    """One attempt at running all the rounds."""

    def __init__(
        self, vertices: DataFrame, edges: DataFrame, settings: PregelSettings, store: RowStore
    ) -> None:
        self._vertices = vertices
        self._edges = edges
        self._settings = settings
        self._store = store
        self._attributes = [named(name) for name in vertices.columns]
        self._vertex_key = as_vertex_id(vertices, "id", vertices)
        self._read: set[str] = set()
        self._tasks = 1

    def run(self) -> DataFrame:
        """Run the rounds until one of the stopping conditions holds."""
        settings = self._settings
        with job_step("storing the graph"):
            rows = self._vertices.select().union(self._edges.select()).count()
            self._tasks = choose_task_count(self._vertices.sparkSession, rows)
            initial = [column.initial.alias(column.name) for column in settings.vertex_columns]
            state = self._store_state(self._vertices, settings.initially_active, initial)
            messages = [message for _, message in settings.messages]
            self._read = find_what_is_read(state.rows, self._edges, messages)
            edges = self._store_edges()
        for number in range(1, settings.max_rounds + 1):
            with job_step(f"round {number}"):
                new_state = self._run_round(state, edges)
                if new_state is None:
                    break
                self._store.free(state)
                state = new_state
                stops = settings.stop_without_active_vertices
                if stops and state.rows.where(f"row.{ACTIVE}").isEmpty():
                    break
        state.hand_over()
        return with_columns_of(self._vertices, state.rows.select("row.*"))

    def _store_state(self, frame: DataFrame, active: Column, columns: list[Column]) -> StoredRows:
        state = frame.select(*self._attributes, active.alias(ACTIVE), *columns)
        return store_rows(self._store, state, self._vertex_key, self._tasks)

    def _store_edges(self) -> DataFrame:
        """Return `src_key`, `dst_key` and, if a message reads it, the struct `edge`."""
        src, dst = (as_vertex_id(self._edges, end, self._vertices) for end in ("src", "dst"))
        columns = [src.alias("src_key"), dst.alias("dst_key")]
        if "edge" in self._read:
            required = self._settings.required_columns.get("edge")
            names = dict.fromkeys(["src", "dst", *required] if required else self._edges.columns)
            columns.append(F.struct(*map(named, names)).alias("edge"))
        selected = self._edges.select(*columns)
        stored = store_rows(self._store, selected, F.col("src_key"), self._tasks)
        others = (f"row.{name}" for name in selected.columns[1:])
        return stored.partitioned().select(F.col("key").alias("src_key"), *others)

    def _run_round(self, state: StoredRows, edges: DataFrame) -> StoredRows | None:
        """Return the next state, or None if the run stops because no message was sent."""
        settings = self._settings
        assert settings.aggregate is not None
        # A small graph needs no more shuffles. For a large one, a shuffle of the vertices lets
        # adaptive execution see their size, and broadcast them instead of shuffling the edges.
        vertices = state.partitioned() if self._tasks == 1 else state.rows
        received = self._send_messages(vertices, edges)
        received = received.groupBy("id").agg(settings.aggregate.alias(MESSAGE))
        stored = None
        if settings.stop_without_messages:
            stored = store_rows(self._store, received, F.col("id"), self._tasks)
            if stored.rows.isEmpty():
                return None
            received = stored.partitioned().select(F.col("key").alias("id"), f"row.{MESSAGE}")
        joined = vertices.join(received, F.col("key") == F.col("id"), "left")
        updates = [column.update.alias(column.name) for column in settings.vertex_columns]
        informed = with_columns_of(self._vertices, joined.select("row.*", MESSAGE))
        informed = standing_in_for(self._vertices, informed)
        new_state = self._store_state(informed, settings.stays_active, updates)
        self._store.free(stored)
        return new_state

    def _send_messages(self, vertices: DataFrame, edges: DataFrame) -> DataFrame:
        """Return the id of the receiver and the message, for each message that is not null.

        As in GraphFrames, the destination is joined only if a message reads its state. Otherwise
        an edge to a missing vertex counts too, and only the source's activity matters.
        """
        triplets = self._join_end(edges, vertices, "src")
        is_active = F.col(f"src.{ACTIVE}")
        if "dst" in self._read:
            triplets = self._join_end(triplets, vertices, "dst")
            is_active = is_active | F.col(f"dst.{ACTIVE}")
        else:
            triplets = triplets.withColumn("dst", F.struct(F.col("dst_key").alias("id")))
        if self._settings.skip_inactive_senders:
            triplets = triplets.where(is_active)
        addressed = [
            F.struct(F.col(f"{end}_key").alias("id"), message.alias(MESSAGE))
            for end, message in self._settings.messages
        ]
        messages = triplets.select(F.inline(F.array(*addressed)))
        return messages.where(F.col(MESSAGE).isNotNull())

    def _join_end(self, edges: DataFrame, vertices: DataFrame, end: str) -> DataFrame:
        state = F.col("row")
        if required := self._settings.required_columns.get(end):
            names = dict.fromkeys(["id", ACTIVE, *required])
            state = F.struct(*(state[name].alias(name) for name in names))
        ends = vertices.select("key", state.alias(end))
        return edges.join(ends, F.col("key") == F.col(f"{end}_key")).drop("key")
