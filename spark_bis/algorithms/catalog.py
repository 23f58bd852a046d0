"""The public algorithms by name, with what is known about each before it runs."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Literal, NamedTuple

from spark_bis.algorithms import (
    centrality,
    label_propagation,
    louvain,
    modularity,
    page_rank,
    propagation,
    shortest_paths,
    strong_components,
)
from spark_bis.algorithms.components import function as components
from spark_bis.algorithms.components.program import COMPONENTS_NEEDS
from spark_bis.algorithms.cores import function as cores
from spark_bis.algorithms.linkage.function import single_linkage
from spark_bis.algorithms.linkage.program import LINKAGE_NEEDS
from spark_bis.algorithms.paths.centralities import CENTRALITY_NEEDS
from spark_bis.algorithms.paths.few_sources import FEW_SOURCES_NEEDS
from spark_bis.algorithms.pregel.function import pregel
from spark_bis.algorithms.pregel.program import PREGEL_NEEDS
from spark_bis.algorithms.topological_levels import function as topological_levels
from spark_bis.algorithms.triangles import function as triangles
from spark_bis.checks import check_int
from spark_bis.engine.api import Needs
from spark_bis.engine.planning.costs import Work

AlgorithmName = Literal[
    "betweenness_centrality",
    "clustering_coefficient",
    "connected_components",
    "core_number",
    "harmonic_centrality",
    "label_propagation",
    "louvain",
    "modularity",
    "page_rank",
    "pregel",
    "propagate",
    "shortest_paths",
    "single_linkage",
    "strongly_connected_components",
    "topological_levels",
    "triangle_count",
]


class Algorithm(NamedTuple):
    """A public algorithm."""

    function: Callable[..., Any]
    needs: Needs
    work: Work
    """With the number of rounds that is usual when the caller gives none."""
    weighted_needs: Needs | None = None
    has_vertex_rows: bool = False
    """Whether the algorithm always takes a DataFrame with data for each vertex, like features."""


_ALONG_EDGES = Work(0.7, round_time=0.03, rounds=10, traffic="copies")
ALGORITHMS = {
    algorithm.function.__name__: algorithm
    for algorithm in (
        Algorithm(centrality.betweenness_centrality, CENTRALITY_NEEDS, Work()),
        Algorithm(centrality.harmonic_centrality, CENTRALITY_NEEDS, Work()),
        Algorithm(components.connected_components, COMPONENTS_NEEDS, Work(0.6, traffic="ids")),
        Algorithm(cores.core_number, cores.CORE_NUMBER_NEEDS, Work(1.5)),
        Algorithm(
            label_propagation.label_propagation,
            label_propagation.LABEL_PROPAGATION_NEEDS,
            Work(1, round_time=0.25, rounds=5, traffic="neighbours"),
        ),
        Algorithm(louvain.louvain, louvain.LOUVAIN_NEEDS, Work(4)),
        Algorithm(
            modularity.modularity,
            modularity.MODULARITY_NEEDS,
            Work(2, rounds=1, traffic="copies"),
            has_vertex_rows=True,
        ),
        Algorithm(
            page_rank.page_rank,
            page_rank.PAGE_RANK_NEEDS,
            replace(_ALONG_EDGES, rounds=page_rank.USUAL_ROUNDS),
            page_rank.WEIGHTED_PAGE_RANK_NEEDS,
        ),
        Algorithm(pregel, PREGEL_NEEDS, _ALONG_EDGES),
        Algorithm(
            propagation.propagate,
            propagation.PROPAGATE_NEEDS,
            Work(2, round_time=0.1, rounds=1, traffic="copies"),
            has_vertex_rows=True,
        ),
        Algorithm(shortest_paths.shortest_paths, FEW_SOURCES_NEEDS, _ALONG_EDGES),
        Algorithm(single_linkage, LINKAGE_NEEDS, Work(3, traffic="ids")),
        Algorithm(
            strong_components.strongly_connected_components,
            strong_components.STRONG_COMPONENTS_NEEDS,
            Work(1),
        ),
        Algorithm(
            topological_levels.topological_levels,
            topological_levels.TOPOLOGICAL_LEVELS_NEEDS,
            Work(1),
        ),
        Algorithm(
            triangles.clustering_coefficient, triangles.CLUSTERING_COEFFICIENT_NEEDS, Work(1.5)
        ),
        Algorithm(triangles.triangle_count, triangles.TRIANGLE_COUNT_NEEDS, Work(1)),
    )
}


def needs_of(name: str, is_weighted: bool) -> Needs:
    """Return what a public algorithm's program tells the planner."""
    algorithm = ALGORITHMS[name]
    return (algorithm.weighted_needs if is_weighted else None) or algorithm.needs


def work_of(name: str, rounds: object, is_directed: bool) -> Work:
    """Return the work of a run. `rounds` is the caller's option, or None if that was left out."""
    work = replace(ALGORITHMS[name].work, is_directed=is_directed)
    if rounds is None:
        return work
    return replace(work, rounds=check_int("iterations", rounds, 0, 10**6))
