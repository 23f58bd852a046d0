"""Build the DataFrame of a pattern's matches. Nothing here starts a Spark job.

Attributes travel as plain columns and become structs only in the last projection. So Spark drops
the attributes that the user's query does not read, and pushes its filters down to the scans.
"""

from collections.abc import Iterator
from functools import cached_property, reduce
from itertools import count

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from spark_bis.graphframes.ids import as_vertex_id, have_one_id_type
from spark_bis.graphframes.motifs.parser import Edge, Motif, parse
from spark_bis.graphframes.motifs.planner import Deduplicate, JoinVertex, plan_joins


def find_matches(vertices: DataFrame, edges: DataFrame, pattern: str) -> DataFrame:
    """Return a pattern's matches, with the rows and columns of GraphFrames' `find`."""
    motifs = parse(pattern)
    if not motifs[0].terms:
        return vertices.limit(0).select()
    matches = [_Matches(vertices, edges, motif).build() for motif in motifs]
    if not motifs[0].constants:
        return matches[0]
    union = reduce(lambda a, b: a.unionByName(b, allowMissingColumns=True), matches)
    return union.orderBy("_hop", "_direction")


class _Matches:
    """The partial matches of one motif, in columns whose names we generate."""

    def __init__(self, vertices: DataFrame, edges: DataFrame, motif: Motif) -> None:
        self._vertices = vertices
        self._edges = edges
        self._motif = motif
        self._frame: DataFrame | None = None
        self._new_names: Iterator[str] = (f"c{number}" for number in count())
        self._id_columns: dict[str, str] = {}
        """For each vertex that has been reached, the column that holds its id."""
        self._struct_fields: dict[str, list[tuple[str, str]]] = {}
        """For each named vertex and edge: pairs of a generated column and its original name."""
        self._orientations: dict[int, tuple[Edge, str]] = {}
        """By position in the pattern: an undirected edge, and the column "was it reversed?"."""

    def build(self) -> DataFrame:
        """Run the planned steps, and return the result's columns."""
        attach_late = have_one_id_type(self._vertices, self._edges)
        for step in plan_joins(self._motif, attach_late=attach_late):
            if isinstance(step, Deduplicate):
                self._deduplicate()
            elif isinstance(step, JoinVertex):
                self._join_vertex(step)
            else:
                self._join_edge(step.edge)
        assert self._frame is not None
        columns = [self._build_column(name).alias(name) for name in self._motif.columns]
        constants = [F.lit(value).alias(name) for name, value in self._motif.constants]
        return self._frame.select(*columns, *constants)

    def _join_vertex(self, step: JoinVertex) -> None:
        id_column = next(self._new_names)
        rows = self._vertex_rows.toDF(id_column, *self._name_fields(step.name, self._vertices))
        conditions = []
        if step.name in self._id_columns:
            conditions.append(f"{id_column} = {self._id_columns[step.name]}")
        self._join(rows.distinct() if step.distinct else rows, conditions, "inner")
        self._id_columns[step.name] = id_column

    def _join_edge(self, edge: Edge) -> None:
        src_column, dst_column = next(self._new_names), next(self._new_names)
        rows = self._select_edges(edge, src_column, dst_column)
        conditions = []
        for end, column in ((edge.src, src_column), (edge.dst, dst_column)):
            if end in self._id_columns:
                conditions.append(f"{column} = {self._id_columns[end]}")
            elif end:
                self._id_columns[end] = column
        self._join(rows, conditions, "left_anti" if edge.negated else "inner")

    def _select_edges(self, edge: Edge, src_column: str, dst_column: str) -> DataFrame:
        """Return the edges that a term can match. An undirected term matches each both ways."""
        fields = self._name_fields(edge.name, self._edges) if edge.name else []
        rows = self._edge_rows if edge.name else self._edge_ends
        forward = rows.toDF(src_column, dst_column, *fields)
        if not edge.undirected:
            return forward
        is_reversed = next(self._new_names)
        if not edge.negated:
            self._orientations[edge.position] = edge, is_reversed
        backward = forward.selectExpr(dst_column, src_column, *fields, "true")
        return forward.selectExpr("*", f"false AS {is_reversed}").union(backward)

    def _join(self, rows: DataFrame, conditions: list[str], how: str) -> None:
        if self._frame is None:
            self._frame = rows.where(conditions[0]) if conditions else rows  # A loop has one.
        elif conditions:
            self._frame = self._frame.join(rows, F.expr(" AND ".join(conditions)), how)
        else:
            self._frame = self._frame.crossJoin(rows)

    @cached_property
    def _vertex_rows(self) -> DataFrame:
        """The id as it is compared, and then all columns of the vertices."""
        return self._vertices.select(
            as_vertex_id(self._vertices, "id", self._vertices).alias("key"), "*"
        )

    @cached_property
    def _ends(self) -> list[Column]:
        return [as_vertex_id(self._edges, end, self._vertices).alias(end) for end in ("src", "dst")]

    @cached_property
    def _edge_ends(self) -> DataFrame:
        return self._edges.select(*self._ends)

    @cached_property
    def _edge_rows(self) -> DataFrame:
        return self._edges.select(*self._ends, "*")

    def _deduplicate(self) -> None:
        assert self._frame is not None
        kept = [column for fields in self._struct_fields.values() for column, _ in fields]
        if self._orientations:
            kept.append(self._orientations[max(self._orientations)][1])
        self._frame = self._frame.select(*self._id_columns.values(), *kept).distinct()

    def _name_fields(self, name: str, frame: DataFrame) -> list[str]:
        self._struct_fields[name] = [(next(self._new_names), field) for field in frame.columns]
        return [column for column, _ in self._struct_fields[name]]

    def _build_column(self, name: str) -> Column:
        if name in self._struct_fields:
            fields = self._struct_fields[name]
            return F.struct(*(F.col(column).alias(field) for column, field in fields))
        # `_pattern` and `_direction` describe the pattern's last undirected edge.
        edge, is_reversed = self._orientations[max(self._orientations)]
        if name == "_direction":
            return F.when(F.col(is_reversed), "in").otherwise("out")
        incoming = f"({edge.src})<-[{edge.name}]-({edge.dst})"
        outgoing = f"({edge.src})-[{edge.name}]->({edge.dst})"
        return F.when(F.col(is_reversed), incoming).otherwise(outgoing)
