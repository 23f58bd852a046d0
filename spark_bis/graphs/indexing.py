"""Replace a GraphFrame's string or binary ids with longs, so that GraphX keeps its layout."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import count
from typing import Any, TypeVar, cast

from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import MapType, StructField

from spark_bis.errors import BisError, brief
from spark_bis.graphs.endpoints import Endpoints, endpoints_of, find_column, key_of, named
from spark_bis.graphs.frames import is_graph, make_graph
from spark_bis.plans.hashing import VertexId, vertex_keys
from spark_bis.spark.grouping import aggregated
from spark_bis.spark.jobs import operation
from spark_bis.spark.scratch import ScratchFrame
from spark_bis.spark.session import refusal

_T = TypeVar("_T")
_ID_COLUMNS = ("id", "src", "dst")
# The columns in which GraphFrames' algorithms may return ids.
_RESULT_COLUMNS = ("component", "label", "distances")


@dataclass(frozen=True)
class IndexedGraph:
    """A graph whose ids were replaced with longs by `index_ids`, and the mapping back.

    Attributes
    ----------
    graph : GraphFrame
        The graph with long ids in `id`, `src` and `dst`. All other columns are unchanged.
    """

    graph: Any
    _original_ids: DataFrame
    """The long id in `key`, and the original in `id`."""
    _salt: int

    def index(self, vertex: VertexId) -> int:
        """Return the long id of a vertex, for example to pass it as a landmark.

        Parameters
        ----------
        vertex : str, bytes or int
            The vertex's original id.

        Returns
        -------
        int
        """
        keys, _ = vertex_keys([vertex], self._salt, "vertex")
        return int(keys[0])

    @operation("restore", "checking the long ids")
    def restore(self, result: _T, *, columns: Iterable[str] | None = None) -> _T:
        """Replace the long ids in an algorithm's result with the original ids.

        Each column is checked first, which takes one pass over the result.

        Parameters
        ----------
        result : DataFrame or GraphFrame
            The result of an algorithm on `graph`.
        columns : iterable of str, optional
            The columns that hold long ids, or maps whose keys are long ids. For a GraphFrame these
            are columns of its vertices. The default is whichever of `id`, `src`, `dst`,
            `component`, `label` and `distances` exist. It leaves out the graph's own attributes
            with these names, and any of the last three whose values are not ids.

        Returns
        -------
        DataFrame or GraphFrame
            The same type as `result`.

        Raises
        ------
        BisError
            If a column holds a value that is not the long id of a vertex.
        """
        if is_graph(result):
            graph: Any = result
            edges = self.restore(graph.edges, columns=("src", "dst"))
            vertices = self.restore(graph.vertices, columns=columns)
            return cast(_T, make_graph(edges, vertices))

        original = restored = cast(DataFrame, result)
        names = self._default_columns(original) if columns is None else columns
        names = [names] if isinstance(names, str) else names
        for field in [find_column(original, name, "columns") for name in names]:
            if problem := self._find_problem(original, field):
                if columns is None and field.name in _RESULT_COLUMNS:
                    continue
                raise BisError(
                    f"column {field.name!r} {problem}; name the columns of ids with columns="
                )
            if isinstance(field.dataType, MapType):
                restored = self._restore_map_keys(restored, field.name)
            else:
                restored = self._restore_values(restored, field.name)
        return cast(_T, restored)

    def _default_columns(self, frame: DataFrame) -> list[str]:
        """Return the columns that should hold ids, leaving out the user's own attributes."""
        vertex_columns = set(self.graph.vertices.columns)
        edge_columns = set(self.graph.edges.columns)
        present = set(frame.columns)
        attributes = (vertex_columns | edge_columns) - set(_ID_COLUMNS)
        # An edge may have an attribute called id, and a vertex may have ones called src and dst.
        could_be_vertices = "id" in present and vertex_columns >= {"src", "dst"}
        if present >= {"src", "dst"} and not could_be_vertices:
            attributes |= edge_columns & {"id"}
        elif "id" in present:
            attributes |= vertex_columns & {"src", "dst"}
        return [name for name in (*_ID_COLUMNS, *_RESULT_COLUMNS) if name in present - attributes]

    def _find_problem(self, frame: DataFrame, field: StructField) -> str | None:
        """Return None if a column holds only this graph's long ids, and otherwise the reason."""
        data_type = field.dataType
        values = named(field.name)
        if isinstance(data_type, MapType):
            data_type = data_type.keyType
            values = F.explode(F.map_keys(values))
        if data_type.simpleString() != "bigint":
            return f"has type {field.dataType.simpleString()}, so it does not hold long ids"
        keys = frame.select(values.alias("key")).where("key IS NOT NULL")
        unknown = keys.join(self._original_ids, "key", "left_anti").head(1)
        return f"holds {unknown[0].key}, which is no vertex of this graph" if unknown else None

    def _restore_values(self, frame: DataFrame, name: str) -> DataFrame:
        scratch = ScratchFrame(frame)
        key, original_id = scratch.new_name(), scratch.new_name()
        mapping = self._original_ids.toDF(key, original_id)
        joined = frame.join(mapping, named(name) == F.col(key), "left")
        changed = refusal(
            f"column {name!r} or the vertices changed after they were checked; write the graph to "
            "files first, and read it from there"
        )
        restored = F.when(F.col(key).isNull() & named(name).isNotNull(), changed)
        return joined.withColumn(name, restored.otherwise(F.col(original_id))).drop(
            key, original_id
        )

    def _restore_map_keys(self, frame: DataFrame, name: str) -> DataFrame:
        """The keys are a few landmarks, so their mapping is broadcast as a single map."""
        keys = frame.select(F.explode(F.map_keys(named(name))).alias("key")).distinct()
        entries = F.collect_list(F.struct("key", "id"))
        mapping = self._original_ids.join(keys, "key").agg(F.map_from_entries(entries))
        lookup = ScratchFrame(frame).new_name()
        restored = F.transform_keys(named(name), lambda key, _: F.col(lookup)[key])
        joined = frame.crossJoin(F.broadcast(mapping.toDF(lookup)))
        return joined.withColumn(name, restored).drop(lookup)


@operation("index_ids", "numbering the ids")
def index_ids(graph: Any) -> IndexedGraph:
    """Give a GraphFrame long ids, which GraphFrames passes to GraphX without moving any edge.

    A long id is a salted hash of the original, so it stays the same when Spark recomputes it. One
    pass over the graph checks that no two ids collide. If two do, the next salt is tried.

    Parameters
    ----------
    graph : GraphFrame
        A graph whose ids are strings, binary or integers.

    Returns
    -------
    IndexedGraph
        The graph with long ids, and the methods that translate ids in both directions.

    Raises
    ------
    BisError
        If a vertex is listed twice, or an edge has an end that is not among the vertices.
    """
    if not is_graph(graph):
        raise BisError(f"graph must be a GraphFrame, got {type(graph).__name__}")
    edges = endpoints_of(graph.edges, "src", "dst")
    vertices = endpoints_of(graph.vertices, "id", "id")
    if edges.kind != vertices.kind:
        raise BisError(f"vertices have {vertices.kind} ids and edges {edges.kind} ids; cast them")
    salt = next(salt for salt in count() if _has_no_collision(edges, vertices, salt))
    src_key, dst_key = edges.keys(salt)
    key, _ = vertices.keys(salt)
    indexed = make_graph(
        graph.edges.withColumns({edges.src_name: src_key, edges.dst_name: dst_key}),
        graph.vertices.withColumn(vertices.src_name, key),
    )
    original_ids = graph.vertices.select(key.alias("key"), named(vertices.src_name).alias("id"))
    return IndexedGraph(indexed, original_ids, salt)


def _has_no_collision(edges: Endpoints, vertices: Endpoints, salt: int) -> bool:
    """Tell whether all ids get different keys. The same pass checks the list of vertices."""
    in_vertices = vertices.frame.select(vertices.ids[0].alias("id"), F.lit(1).alias("listed"))
    in_edges = edges.frame.select(F.explode(F.array(edges.ids)).alias("id"), F.lit(0))
    ids = aggregated(in_vertices.union(in_edges), ["id"], F.sum("listed").alias("listed"))
    keys = aggregated(
        ids.withColumn("key", key_of(F.col("id"), salt)),
        ["key"],
        F.count("*").alias("ids"),
        F.min(F.when(F.col("listed") == 0, F.col("id"))).alias("unlisted"),
        F.min(F.when(F.col("listed") > 1, F.col("id"))).alias("repeated"),
    )
    problem = keys.where("ids > 1 OR unlisted IS NOT NULL OR repeated IS NOT NULL").first()
    if problem is None:
        return True
    if problem.repeated is not None:
        raise BisError(
            f"the vertex {brief(problem.repeated)} is listed more than once, and its results "
            'would be too; keep one row for each, as with dropDuplicates(["id"])'
        )
    if problem.unlisted is not None:
        raise BisError(
            f"an edge has the endpoint {brief(problem.unlisted)}, which is not among the vertices; "
            "add the vertex, or remove its edges"
        )
    return False
