"""`GraphFrame.bfs`: the engine finds the vertices on the shortest paths, and Spark joins them."""

import numpy as np
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from spark_bis.algorithms.inputs.columns import task_ids
from spark_bis.algorithms.running import VertexRows
from spark_bis.graphframes.bfs_program import PathVertices
from spark_bis.graphframes.ids import as_vertex_id
from spark_bis.graphframes.stored_rows import keep_one_reading, store_shuffled
from spark_bis.graphframes.topology import Topology
from spark_bis.graphs.endpoints import endpoints_of
from spark_bis.spark.jobs import job_step

_BROADCAST_EDGES = 10_000
"""Paths with at most this many distinct edges are assembled by broadcast joins."""


def find_shortest_paths(
    graph: Topology, is_source: Column, is_target: Column, edge_filter: Column | None, limit: int
) -> DataFrame:
    """Return all shortest paths of at most `limit` hops, in the columns of GraphFrames' `bfs`."""
    vertices = graph.vertices.select(
        graph.vertex_key.alias("id"),
        F.coalesce(is_source, F.lit(False)).alias("is_source"),
        F.coalesce(is_target, F.lit(False)).alias("is_target"),
        F.struct("*").alias("vertex"),
    )
    vertices = keep_one_reading(vertices, "id")
    no_paths = graph.vertices.limit(0)
    with job_step("finding the sources and targets"):
        checks = "any(is_source)", "any(is_target)", "any(is_source AND is_target)"
        has_source, has_target, has_both = vertices.selectExpr(*checks).collect()[0]
    if has_both:
        both = vertices.where("is_source AND is_target")
        return both.select(F.col("vertex").alias("from"), F.col("vertex").alias("to"))
    if not (has_source and has_target and limit):
        return no_paths

    ids = endpoints_of(vertices, "id", "id", drop_nulls=True)
    roles = ids.frame.select(task_ids(ids, ids.ids[0]).alias("id"), "is_source", "is_target")
    edges = graph.select_edges(edge_filter)
    with graph.open_edges(edges) as opened:
        vertex_rows = VertexRows(roles, [np.empty(0, bool), np.empty(0, bool)])
        outcome = opened.run(PathVertices(limit), vertex_rows)
    length = outcome.summary["length"]
    if not length:
        return no_paths

    is_small = outcome.summary["path_edges"] <= _BROADCAST_EDGES
    stops = _select_stops(vertices, outcome.rows, length, is_small)
    with job_step("collecting the paths' edges"):
        hops = store_shuffled(_join_hops(graph, edges, stops).repartition("src_id"))
    return _chain_hops(hops, length, is_small)


def _select_stops(vertices: DataFrame, levels: DataFrame, length: int, is_small: bool) -> DataFrame:
    """Return `id`, `level` and the struct `vertex` for the vertices on the paths."""
    stops = vertices.join(F.broadcast(levels) if is_small else levels, "id")
    # If an id has several rows, only those that meet the condition may start or end a path.
    stops = stops.where(f"(level > 0 OR is_source) AND (level < {length} OR is_target)")
    stops = stops.select("id", "level", "vertex")
    return F.broadcast(stops) if is_small else stops


def _join_hops(graph: Topology, edges: DataFrame, stops: DataFrame) -> DataFrame:
    """Return the edges that lead from one level to the next, with both their vertices."""
    ends = [as_vertex_id(edges, end, graph.vertices).alias(f"{end}_id") for end in ("src", "dst")]
    hops = edges.select(*ends, F.struct("*").alias("edge"))
    hops = hops.join(stops.toDF("src_id", "level", "src"), "src_id")
    hops = hops.join(stops.toDF("dst_id", "dst_level", "dst"), "dst_id")
    return hops.where("dst_level = level + 1")


def _chain_hops(hops: DataFrame, length: int, is_small: bool) -> DataFrame:
    """Join the hops level by level. Every partial path can be completed, so none is wasted."""
    names = ["from", *(f"v{level}" for level in range(1, length)), "to"]
    pieces = []
    for level in range(length):
        start = "src AS `from`" if level == 0 else f"src_id AS id{level}"
        end = f"dst AS `{names[level + 1]}`", f"dst_id AS id{level + 1}"
        pieces.append(hops.where(f"level = {level}").selectExpr(start, f"edge AS e{level}", *end))
    paths = pieces[0]
    for level, piece in enumerate(pieces[1:], 1):
        paths = paths.join(F.broadcast(piece) if is_small else piece, f"id{level}")
    columns = [name for level in range(length) for name in (f"e{level}", names[level + 1])]
    return paths.select("from", *columns)
