"""Leave out the edges that a search of a few hops cannot reach, before they are loaded.

Each hop but the last scans the edges in Spark, which is several times as fast as loading them.
"""

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F

from spark_bis.algorithms.paths.many_sources import IS_SOURCE
from spark_bis.algorithms.paths.rows import Query
from spark_bis.algorithms.running import OpenGraph
from spark_bis.engine.api import Array, Ids, pa
from spark_bis.spark.id_filters import IdFilter
from spark_bis.spark.internals.arrow import from_arrow
from spark_bis.spark.jobs import job_step

_MOST_HOPS = 4
"""More scans than this would take about as long as loading all edges."""
LEAST_EDGES = 3_000_000
"""A smaller graph is loaded whole."""
_MOST_SHARE = 0.25
"""If more than this share of the other ids passes a filter, it is not worth its cost."""


def leave_out_distant_edges(
    graph: OpenGraph, query: Query, listed: Sequence[Any], roles: DataFrame | None
) -> None:
    """Narrow a graph down to what a search can reach, where that pays.

    `listed` and the columns `id` and `role` of `roles` name the sources and the targets.
    The graph and `roles` must give the same rows in every reading.
    """
    if graph.edge_mode.weighted or query.max_distance > _MOST_HOPS:
        return
    edges = graph.edges_to_scan(LEAST_EDGES)
    if edges is None:
        return
    with job_step("finding the edges near the sources"):
        frames = [_as_frame(edges.sparkSession, *listed)] if len(listed[0]) else []
        if roles is not None:
            frames.append(roles)
        if not frames:
            return
        rows = reduce(lambda first, second: first.union(second), frames)
        sources = IdFilter.of(rows.where(f"role = {IS_SOURCE}").select("id"))
        named = IdFilter.of(rows.select("id")) if query.has_targets else sources
        hops = math.floor(query.max_distance)
        condition = _find_nearby_edges(edges, sources, named, hops, graph.edge_mode.directed)
    if condition is not None:
        graph.keep_edges(condition)


def _as_frame(spark: SparkSession, ids: Ids, roles: Array) -> DataFrame:
    column = pa.array(ids) if isinstance(ids, np.ndarray) else ids.cast(pa.binary())
    return from_arrow(spark, pa.table({"id": column, "role": roles}))


def _find_nearby_edges(
    edges: DataFrame, sources: IdFilter, named: IdFilter, hops: int, directed: bool
) -> Column | None:
    """Return a condition on `u` and `v` that holds for every edge that the search can follow.

    It also holds for the edges of the `named` vertices, so that those are still vertices of the
    graph. If the search reaches too far for a condition to help, this returns None.
    """
    reached = sources
    for _ in range(hops - 1):
        if reached.share > _MOST_SHARE:
            return None
        if directed:
            ends = edges.where(reached.passes("u")).select("v")
        else:
            followed = edges.where(reached.passes("u") | reached.passes("v"))
            ends = followed.select(F.explode(F.array("u", "v")).alias("end"))
        reached = reached.union(IdFilter.of(ends))
    reached = reached.union(named)
    if reached.share > _MOST_SHARE:
        return None
    return reached.passes("u") | (named if directed else reached).passes("v")
