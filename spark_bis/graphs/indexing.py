"""Long ids for a GraphFrame with string or binary ids, so that its layout reaches GraphX."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import count
from typing import Any, TypeVar, cast

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from spark_bis.errors import BisError, brief
from spark_bis.graphs.endpoints import Endpoints, endpoints_of, find_column, key_of, named
from spark_bis.graphs.frames import is_graph, make_graph
from spark_bis.plans.hashing import VertexId, vertex_keys
from spark_bis.spark.scratch import ScratchFrame
from spark_bis.spark.session import plain_errors

_T = TypeVar("_T")
_ID_COLUMNS = ("id", "src", "dst")
_RESULT_COLUMNS = ("component", "label", "distances")


@dataclass(frozen=True)
class IndexedGraph:
    """A graph under long ids, and the way back to its own."""

    graph: Any
    """The GraphFrame with long ids in `id`, `src` and `dst`, and all else unchanged."""
    _names: DataFrame
    _salt: int

    def index(self, vertex: VertexId) -> int:
        """Return the long id of one of the original ids, as for a landmark."""
        return int(vertex_keys([vertex], self._salt, "vertex")[0][0])

    def restore(self, result: _T, *, columns: Iterable[str] | None = None) -> _T:
        """Return an algorithm's DataFrame or GraphFrame under the original ids.

        `columns` hold ids, or maps keyed by ids. They default to id, src and dst, and to component,
        label and distances unless the graph had such attributes of its own.
        """
        frame: Any = result
        if is_graph(frame):
            edges, vertices = (
                self.restore(frame.edges),
                self.restore(frame.vertices, columns=columns),
            )
            return cast(_T, make_graph(edges, vertices))
        if columns is None:
            own = {*self.graph.vertices.columns, *self.graph.edges.columns}
            usual = [*_ID_COLUMNS, *(name for name in _RESULT_COLUMNS if name not in own)]
            columns = [name for name in usual if name in frame.columns]
        for name in columns:
            field = find_column(frame, name, "columns")
            restore = self._keys if field.dataType.typeName() == "map" else self._values
            frame = restore(frame, field.name)
        return cast(_T, frame)

    def _values(self, frame: DataFrame, name: str) -> DataFrame:
        ops = ScratchFrame(frame)
        key, own = ops.new_name(), ops.new_name()
        joined = frame.join(self._names.toDF(key, own), named(name) == F.col(key), "left")
        return joined.withColumn(name, F.col(own)).drop(key, own)

    def _keys(self, frame: DataFrame, name: str) -> DataFrame:
        keys = frame.select(F.explode(F.map_keys(named(name))).alias("key")).distinct()
        pairs = F.collect_list(F.struct("key", "id"))
        landmarks = self._names.join(keys, "key").agg(F.map_from_entries(pairs))
        ops = ScratchFrame(frame)
        lookup = ops.new_name()
        renamed = F.transform_keys(named(name), lambda key, _: F.col(lookup)[key])
        joined = frame.crossJoin(F.broadcast(landmarks.toDF(lookup)))
        return joined.withColumn(name, renamed).drop(lookup)


def index_ids(graph: Any) -> IndexedGraph:
    """Give a GraphFrame long ids, which GraphFrames hands to GraphX without moving an edge.

    A long id is a salted hash of the original, so it is the same whenever Spark recomputes it. One
    pass over the graph proves that no two ids collide; if two do, the next salt is tried.
    """
    if not is_graph(graph):
        raise BisError(f"graph must be a GraphFrame, got {type(graph).__name__}")
    edges, vertices = (
        endpoints_of(graph.edges, "src", "dst"),
        endpoints_of(graph.vertices, "id", "id"),
    )
    if edges.kind != vertices.kind:
        raise BisError(f"vertices have {vertices.kind} ids and edges {edges.kind} ids; cast them")
    with plain_errors():
        salt = next(salt for salt in count() if _is_injective(edges, vertices, salt))
    src, dst = edges.keys(salt)
    key = vertices.keys(salt)[0]
    indexed = make_graph(
        graph.edges.withColumns({edges.src_name: src, edges.dst_name: dst}),
        graph.vertices.withColumn(vertices.src_name, key),
    )
    names = graph.vertices.select(key.alias("key"), named(vertices.src_name).alias("id"))
    return IndexedGraph(indexed, names.distinct(), salt)


def _is_injective(edges: Endpoints, vertices: Endpoints, salt: int) -> bool:
    def ids(frame: DataFrame, column: Column, listed: bool) -> DataFrame:
        return frame.select(column.alias("id"), F.lit(listed).alias("listed"))

    faults = (
        ids(vertices.frame, vertices.ids[0], True)
        .union(ids(edges.frame, F.explode(F.array(edges.ids)), False))
        .groupBy("id")
        .agg(F.max("listed").alias("listed"))
        .groupBy(key_of(F.col("id"), salt))
        .agg(F.count("*").alias("ids"), F.min(F.when(~F.col("listed"), F.col("id"))).alias("stray"))
        .where("ids > 1 OR stray IS NOT NULL")
        .head(1)
    )
    if faults and faults[0].stray is not None:
        raise BisError(
            f"an edge has the endpoint {brief(faults[0].stray)}, which is not among the vertices; "
            "add the vertex, or remove its edges"
        )
    return not faults
