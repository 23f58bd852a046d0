"""Betweenness and harmonic centrality, exact or estimated from a sample of sources."""

from typing import TYPE_CHECKING, Any

from pyspark.sql import DataFrame

from spark_bis.algorithms.inputs.options import GraphOptions, with_graph_options
from spark_bis.algorithms.paths.centralities import Centrality, Measure
from spark_bis.algorithms.running import GraphLike, open_graph
from spark_bis.checks import LONG, check_int
from spark_bis.errors import warn

if TYPE_CHECKING:
    from typing_extensions import Unpack

_HOPELESS_STEPS = 4e11
"""A worker that has to follow this many edges takes an hour or more."""


@with_graph_options
def betweenness_centrality(  # type: ignore[misc]  # `seed` replaces the shared option.
    graph: GraphLike,
    *,
    samples: int | None = None,
    seed: int = 0,
    **options: "Unpack[GraphOptions]",
) -> DataFrame:
    """Compute which fraction of all shortest paths passes through each vertex.

    The values are those of NetworkX's `betweenness_centrality`, with its default normalization.
    With `weight`, the weights are lengths. Repeated edges count once, with their smallest weight.

    The exact values take one search of the whole graph for each vertex, and you get a warning if
    that would take an hour or more. An estimate from `samples` sources is unbiased. Its standard
    error is at most about sqrt(value / samples), so four times the samples halve it.

    Parameters
    ----------
    samples : int, optional
        Estimate the values from this many sources, and at least 2. By default every vertex is one.
    seed : int, default 0
        Chooses the sampled sources, together with the ids of the graph and nothing else.

    Returns
    -------
    DataFrame
        One row for each vertex, with `id` and `betweenness`, from 0 to 1.

    Raises
    ------
    BisError
        If an edge on a shortest path has the weight 0, or if two vertices are connected by more
        than 1e300 shortest paths.

    Examples
    --------
    >>> edges = spark.createDataFrame([(1, 2), (2, 3)], "src long, dst long")
    >>> sorted(map(tuple, betweenness_centrality(edges, directed=False).collect()))
    [(1, 0.0), (2, 1.0), (3, 0.0)]
    """
    return _compute_centrality("betweenness", graph, samples, seed, options)


@with_graph_options
def harmonic_centrality(  # type: ignore[misc]  # `seed` replaces the shared option.
    graph: GraphLike,
    *,
    samples: int | None = None,
    seed: int = 0,
    **options: "Unpack[GraphOptions]",
) -> DataFrame:
    """Add up, for each vertex, one over its distance from every other vertex that can reach it.

    The values are those of NetworkX's `harmonic_centrality`, and are not normalized. With `weight`,
    the weights are lengths, and a vertex at distance 0 adds nothing.

    The exact values take one search of the whole graph for each vertex, and you get a warning if
    that would take an hour or more. An estimate from `samples` sources is unbiased. Without weights
    its standard error is at most about sqrt(value * vertices / samples), so four times the samples
    halve it.

    Parameters
    ----------
    samples : int, optional
        Estimate the values from this many sources, and at least 2. By default every vertex is one.
    seed : int, default 0
        Chooses the sampled sources, together with the ids of the graph and nothing else.

    Returns
    -------
    DataFrame
        One row for each vertex, with `id` and `harmonic`.

    Raises
    ------
    BisError
        If the weights are so small that a sum is too large for a double.

    Examples
    --------
    >>> edges = spark.createDataFrame([(1, 2), (2, 3)], "src long, dst long")
    >>> sorted(map(tuple, harmonic_centrality(edges).collect()))
    [(1, 0.0), (2, 1.0), (3, 1.5)]
    """
    return _compute_centrality("harmonic", graph, samples, seed, options)


def _compute_centrality(
    measure: Measure, graph: GraphLike, samples: int | None, seed: int, options: Any
) -> DataFrame:
    name = f"{measure}_centrality"
    samples = None if samples is None else check_int("samples", samples, 1, LONG[1])
    seed = check_int("seed", 0 if seed is None else seed, *LONG)
    if seed and samples is None:
        warn("seed has no effect, because without samples every vertex is a source")
    # Only betweenness asks whether two paths are equally short.
    counts_paths = measure == "betweenness"
    with open_graph(name, graph, options, compares_sums=counts_paths) as opened:
        if counts_paths:
            opened.weight_scale.warn_unless_exact()
        most_steps = _HOPELESS_STEPS if samples is None else None
        rows, summary = opened.run(Centrality(measure, opened.edge_mode, samples, seed, most_steps))
        if summary["hopeless"]:
            vertices, edges = summary["hopeless"]
            warn(
                f"exact {name} searches {edges:,} edges from each of {vertices:,} vertices, which "
                "may take hours or far longer; samples=256 gives an estimate quickly"
            )
            rows = opened.run(Centrality(measure, opened.edge_mode)).rows
    if opened.weight_scale.places and not counts_paths:
        return rows.withColumn(measure, rows[measure] * opened.weight_scale.factor)
    return rows
