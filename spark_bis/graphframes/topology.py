"""A GraphFrame's ids and edges as the engine takes them, packed once if the graph is cached."""

import threading
from contextlib import AbstractContextManager
from functools import cached_property
from typing import Any

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import StructField

from spark_bis.algorithms.inputs.options import GraphOptions, PackOptions
from spark_bis.algorithms.packing import PackedGraph, pack
from spark_bis.algorithms.running import OpenGraph, open_graph
from spark_bis.errors import BisError
from spark_bis.graphframes.frame_joins import keep_edges_between
from spark_bis.graphframes.ids import as_vertex_id
from spark_bis.graphframes.stored_rows import keep_one_reading
from spark_bis.graphs.endpoints import INTEGERS, find_column, id_kind
from spark_bis.partitioning.plan import Plan
from spark_bis.spark.jobs import job_step

_OPERATION = "GraphFrame"
"""The Spark UI shows this only if no method has named the operation."""


class Topology:
    """The vertices and edges of one GraphFrame.

    An edge is *dangling* if one of its ends is not among the vertices. GraphFrames counts such
    edges in some methods and not in others, so callers say whether to keep them.
    """

    def __init__(self, vertices: DataFrame, edges: DataFrame, plan: Plan | None = None) -> None:
        self.vertices = vertices
        self.edges = edges
        self.plan = plan
        self._is_cached = False
        self._packed: dict[bool, PackedGraph] = {}
        """The packed graphs with (True) and without (False) the dangling edges."""
        self._packed_checksum: tuple[Any, ...] | None = None
        self._lock = threading.RLock()

    @cached_property
    def id_field(self) -> StructField:
        """The vertices' column `id`."""
        return find_column(self.vertices, "id", "id")

    @property
    def vertex_key(self) -> Column:
        """The vertices' ids, spelled as they are in the engine's results."""
        return as_vertex_id(self.vertices, "id", self.vertices)

    @property
    def is_integral(self) -> bool:
        """Whether GraphX takes the ids as they are, and so keeps the dangling edges.

        GraphFrames numbers all other ids by a join with the vertices, which drops those edges.
        """
        return self.id_field.dataType.simpleString() in INTEGERS

    @cached_property
    def is_supported(self) -> bool:
        """Whether the engine takes these ids."""
        try:
            fields = [self.id_field, *(find_column(self.edges, x, x) for x in ("src", "dst"))]
            kinds = set(map(id_kind, fields))
        except BisError:
            return False
        has_fractions = any(getattr(field.dataType, "scale", 0) for field in fields)
        return len(kinds) == 1 and not has_fractions

    def keep_one_reading(self, of_edges: bool = False) -> "Topology":
        """Return the graph with vertices that are the same on every read, and edges if asked."""
        if self._is_cached:
            return self
        edges = keep_one_reading(self.edges, "src", "dst") if of_edges else self.edges
        return Topology(keep_one_reading(self.vertices, "id"), edges, self.plan)

    def open(
        self, keep_dangling: bool, weight: str | None = None
    ) -> AbstractContextManager[OpenGraph]:
        """Open the graph for running programs."""
        return open_graph(_OPERATION, *self.engine_arguments(keep_dangling, weight))

    def select_edges(self, condition: Column | None) -> DataFrame:
        """Return the edges that meet a condition, which are the same on every read."""
        if self._is_cached and condition is None:
            return self.edges
        edges = self.edges if condition is None else self.edges.where(condition)
        return keep_one_reading(edges, "src", "dst")

    def open_edges(self, edges: DataFrame) -> AbstractContextManager[OpenGraph]:
        """Open a result of `select_edges`, for a program that needs no isolated vertex."""
        if self._is_cached and edges is self.edges:
            return self.open(keep_dangling=True)
        options: GraphOptions = {"k": self.plan, "drop_nulls": True}
        return open_graph(_OPERATION, self._select_ends(edges), options)

    def engine_arguments(
        self, keep_dangling: bool, weight: str | None = None
    ) -> tuple[DataFrame | PackedGraph, GraphOptions]:
        """Return the graph and the options to pass to one of our algorithms."""
        if self._is_cached and weight is None:
            return self._get_packed(keep_dangling), {}
        options: GraphOptions = {"k": self.plan, "drop_nulls": True, "vertices": self._select_ids()}
        if weight is not None:
            options["weight"] = find_column(self.edges, weight, "weightCol").name
        return self._select_edges(keep_dangling), options

    def keep_packed(self, cached_edges: DataFrame) -> None:
        """Pack the graph at the next algorithm, and reuse it until `release`."""
        self.edges = cached_edges
        self._is_cached = True

    def release(self) -> None:
        """Free what was packed."""
        with self._lock:
            self._is_cached = False
            self._close_packed()

    def _select_ids(self) -> DataFrame:
        return self.vertices.select(self.vertex_key.alias("id"))

    def _select_edges(self, keep_dangling: bool) -> DataFrame:
        edges = self.edges if keep_dangling else keep_edges_between(self.vertices, self.edges)
        return self._select_ends(edges)

    def _select_ends(self, edges: DataFrame) -> DataFrame:
        return edges.withColumns({x: as_vertex_id(edges, x, self.vertices) for x in ("src", "dst")})

    def _get_packed(self, keep_dangling: bool) -> PackedGraph:
        options: PackOptions = {"drop_nulls": True, "vertices": self._select_ids()}
        with self._lock:
            # Spark refreshes a cached DataFrame when its table changes, and does not tell us.
            checksum = self._compute_checksum()
            if checksum != self._packed_checksum:
                self._close_packed()
                self._packed_checksum = checksum
            if True not in self._packed:
                self._packed[True] = pack(self._select_edges(True), self.plan, **options)
            if keep_dangling not in self._packed:
                if self._packed[True].vertices == self._count_vertices():  # No edge is dangling.
                    self._packed[False] = self._packed[True]
                else:
                    self._packed[False] = pack(self._select_edges(False), self.plan, **options)
            return self._packed[keep_dangling]

    def _close_packed(self) -> None:
        while self._packed:
            _, packed = self._packed.popitem()
            packed.close()

    @job_step("checking that the cached graph is unchanged")
    def _compute_checksum(self) -> tuple[Any, ...]:
        """Summarize the ids of the vertices and edges, whatever the order of the rows."""
        vertices = self.vertices.select(F.xxhash64("id").alias("hash"))
        # xxhash64 skips nulls, so it alone could not tell (null, 1) from (1, null).
        edges = self.edges.select(F.xxhash64("src", F.isnull("src"), "dst").alias("hash"))
        # The two halves of the hashes are summed separately, so that the sums do not overflow.
        sums = "count(*)", "sum(shiftright(hash, 32))", "sum(shiftright(shiftleft(hash, 32), 32))"
        return tuple(vertices.union(edges).selectExpr(*sums).collect()[0])

    def _count_vertices(self) -> int:
        return int(self.vertices.select(F.count_distinct("id")).collect()[0][0])
