"""Shortest paths from some sources: check the arguments, choose a program, and run it."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from functools import reduce
from itertools import count
from typing import TYPE_CHECKING, Any

import numpy as np
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import ArrayType

from spark_bis.algorithms.inputs.columns import (
    id_array,
    ids_like,
    is_frame,
    listed_ids,
    task_ids,
)
from spark_bis.algorithms.inputs.exact_weights import EXACT_IN_DOUBLES
from spark_bis.algorithms.inputs.options import GraphOptions, with_graph_options
from spark_bis.algorithms.paths.few_sources import FEW_SOURCES_NEEDS, ShortestPaths
from spark_bis.algorithms.paths.many_sources import IS_SOURCE, IS_TARGET, ManySources
from spark_bis.algorithms.paths.nearby_edges import leave_out_distant_edges
from spark_bis.algorithms.paths.rows import Cursor, Query
from spark_bis.algorithms.running import GraphLike, OpenGraph, VertexRows, open_graph
from spark_bis.checks import check_listed, check_switch, to_float
from spark_bis.errors import BisError, brief, warn
from spark_bis.plans.hashing import VertexId

if TYPE_CHECKING:
    from typing_extensions import Unpack

Vertices = Iterable[VertexId] | DataFrame
_FEW_SOURCES = 16
"""Up to this many listed sources each get a distance at every vertex, which needs no Numba."""
_PLANNED_SOURCES = 2
"""The memory rates of that program allow for this many sources."""
_DISTANCE_BYTES = 12
_HOPELESS_RUNS = 100
_HOPELESS_ROWS = 10**9
"""A search that is heading for this many runs or rows gives a warning."""


@with_graph_options
def shortest_paths(
    graph: GraphLike,
    sources: Vertices,
    *,
    max_distance: float | None = None,
    targets: Vertices | None = None,
    paths: bool = False,
    **options: "Unpack[GraphOptions]",
) -> DataFrame:
    """Find the distance from each source to each vertex that it can reach.

    Paths follow the direction of the edges, unless `directed=False`. Time and memory follow the
    number of vertices that the sources reach. A result too large for the tasks' memory takes
    several runs. After the first, you get a warning if 100 runs or a billion rows are likely.

    Parameters
    ----------
    sources : list or DataFrame
        The vertices to start from: a list of ids, or a DataFrame of any size with a column `id`.
    max_distance : float, optional
        Search no farther than this many hops, or with `weight` this total weight.
    targets : list or DataFrame, optional
        Return only the rows of these vertices. Paths may still lead through any vertex.
    paths : bool, default False
        Whether to return one shortest path in each row. Of several, we take one with the fewest
        edges, and going back from the vertex we step to the smallest id each time.

    Returns
    -------
    DataFrame
        A row with `id`, `source` and `distance` for each vertex that a source reaches, including
        the source itself. The distance is a long number of hops, or with `weight` a double. With
        `paths=True`, `path` is an array of ids from the source to the vertex, including both.

    Raises
    ------
    BisError
        If a source or a target is not a vertex, or if a distance is too large for a double.

    Examples
    --------
    >>> edges = spark.createDataFrame([(1, 2), (2, 3), (4, 1)], "src long, dst long")
    >>> sorted(map(tuple, shortest_paths(edges, [1]).collect()))
    [(1, 1, 0), (2, 1, 1), (3, 1, 2)]
    >>> shortest_paths(edges, [4], targets=[3], paths=True).collect()
    [Row(id=3, source=4, distance=3, path=[4, 1, 2, 3])]
    """
    query = Query(
        _check_max_distance(max_distance), targets is not None, check_switch("paths", paths)
    )
    if isinstance(sources, Iterator):
        sources = check_listed("sources", sources)
    search = {"sources": sources, "max_distance": max_distance, "targets": targets, "paths": paths}
    is_few = has_few_sources(search)
    # A search from few sources caches the graph if it needs several runs.
    with open_graph(
        "shortest_paths", graph, options, reads_again=not is_few, compares_sums=True
    ) as opened:
        scale = opened.weight_scale
        if max_distance is not None:
            query = replace(query, max_distance=scale.apply_to_limit(max_distance))
        frames: list[DataFrame] = []
        listed: list[tuple[Any, int]] = []
        for name, vertices, bit in ("sources", sources, IS_SOURCE), ("targets", targets, IS_TARGET):
            if is_frame(vertices):
                ends = ids_like(vertices, "id", opened, opened.drop_nulls)
                ids = task_ids(ends, ends.ids[0]).alias("id")
                stored = opened.read_once(ends.frame, f"the {name}", ends.src_name)
                frames.append(stored.select(ids, F.lit(bit).cast("long").alias("role")))
            elif vertices is not None or bit == IS_SOURCE:
                listed += [(vertex, bit) for vertex in set(listed_ids(vertices, opened, name))]
        listed.sort()
        ids = id_array([vertex for vertex, _ in listed], opened.id_kind)
        if is_few:
            results = list(_search_from_few(opened, ids))
        else:
            bits = np.array([bit for _, bit in listed], np.int64)
            results = list(_search_from_many(opened, query, [ids, bits], frames))
        rows = reduce(lambda first, second: first.union(second), results)
        may_be_rounded = scale.total >= EXACT_IN_DOUBLES
        longest = rows.agg(F.max("distance")).collect()[0][0] if may_be_rounded else None
    scale.warn_unless_exact(longest or 0)
    if scale.places:
        rows = rows.withColumn("distance", F.col("distance") / scale.factor)
    if query.with_paths:
        return rows.withColumn("path", F.col("path").cast(ArrayType(opened.id_type)))
    return rows


def has_few_sources(arguments: Mapping[str, Any]) -> bool:
    """Tell whether a call with these arguments asks only for all distances from a few sources."""
    sources = arguments.get("sources", ())
    is_limited = arguments.get("max_distance") is not None or arguments.get("targets") is not None
    if is_frame(sources) or is_limited or arguments.get("paths"):
        return False
    distinct = set()
    for source in check_listed("sources", sources) if isinstance(sources, Iterable) else ():
        distinct.add(repr(source))
        if len(distinct) > _FEW_SOURCES:
            return False
    return True


def _check_max_distance(max_distance: Any) -> float:
    if max_distance is None:
        return math.inf
    if not to_float(max_distance) >= 0:
        raise BisError(
            f"max_distance must be a number from 0 up that fits a double, such as 2, got "
            f"{brief(max_distance)}"
        )
    return float(max_distance)


def _search_from_few(graph: OpenGraph, sources: Any) -> Iterator[DataFrame]:
    """Yield the result of each run."""
    step = _PLANNED_SOURCES
    if len(sources) > step:
        step = max(step, graph.values_at_once(FEW_SOURCES_NEEDS, _DISTANCE_BYTES))
    firsts = range(0, max(len(sources), 1), step)
    for run, first in enumerate(firsts, 1):
        program = ShortestPaths(graph.edge_mode, sources[first : first + step])
        yield graph.run(
            program, label=f"run {run} of {len(firsts)}" if len(firsts) > 1 else ""
        ).rows


def _search_from_many(
    graph: OpenGraph, query: Query, listed: list[Any], frames: list[DataFrame]
) -> Iterator[DataFrame]:
    """Yield the result of each run. Each starts where the one before it ran out of memory."""
    roles = reduce(lambda first, second: first.union(second), frames).distinct() if frames else None
    leave_out_distant_edges(graph, query, listed, roles)
    vertex_rows = None if roles is None else VertexRows(roles, [np.empty(0, np.int64)])
    id_type = "long" if graph.id_kind == "integer" else "binary"
    label = ""
    found_rows = finished_sources = 0
    has_warned = False
    for run in count(1):
        program = ManySources(graph.edge_mode, query, listed, id_type)
        rows, summary = graph.run(program, vertex_rows, label)
        yield rows
        if not summary["next_row"]:
            return
        query = replace(query, first_row=Cursor(*summary["next_row"]))

        # The forecast takes the remaining sources to reach as much as the finished ones.
        found_rows += summary["rows"]
        finished_sources += summary["finished_sources"]
        growth = (finished_sources + summary["remaining_sources"]) / max(finished_sources, 1)
        all_runs, all_rows = max(math.ceil(run * growth), run + 1), found_rows * growth
        label = f"run {run + 1} of about {all_runs:,}"
        if not has_warned and (all_runs >= _HOPELESS_RUNS or all_rows >= _HOPELESS_ROWS):
            has_warned = True
            warn(
                f"this search is heading for about {float(f'{all_rows:.1g}'):,.0f} rows in about "
                f"{all_runs:,} runs, which may take hours or far longer; give fewer sources, or "
                "limit the search with max_distance or targets"
            )
