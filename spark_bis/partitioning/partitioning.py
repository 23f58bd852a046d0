"""The public functions that add a part to each edge, or move each edge to its part."""

from collections.abc import Callable, Iterable
from inspect import signature
from typing import TYPE_CHECKING, TypeVar

from spark_bis.checks import check_k, check_option_names
from spark_bis.errors import BisError, brief
from spark_bis.graphs.endpoints import endpoints_of
from spark_bis.graphs.frames import edges_of, warn_if_layout_is_lost, with_edges
from spark_bis.partitioning.fitting import rule_for_placement
from spark_bis.partitioning.options import FitOptions, StrategyName, SystemLike, TuningOptions
from spark_bis.partitioning.placement import PARTS_KEY, part_column, shuffle_by_rule
from spark_bis.partitioning.plan import Plan
from spark_bis.spark.jobs import operation
from spark_bis.spark.scratch import ScratchFrame

if TYPE_CHECKING:
    from typing_extensions import Unpack

Edges = TypeVar("Edges")
"""A DataFrame of edges, or a GraphFrame."""


@operation("assign", "fitting the plan")
def assign(
    edges: Edges,
    k: int | Plan,
    *,
    strategy: StrategyName | None = None,
    src: str = "src",
    dst: str = "dst",
    seed: int | None = None,
    system: SystemLike = None,
    part: str = "part",
    drop_nulls: bool = False,
    **options: "Unpack[TuningOptions]",
) -> Edges:
    """Add a column with each edge's part, an int from 0 to k-1.

    No row is lost or changed. Rows are not shuffled either, unless the plan is a "clustered" or
    "refined" one of more than two million vertices.

    Parameters
    ----------
    edges : DataFrame or GraphFrame
        The edges. A streaming DataFrame needs a plan, or `strategy="bisp"`.
    k : int or Plan
        The number of parts, for which a plan is fitted first, or a plan that you already have.
    strategy : {"balanced", "bisp", "dbisp", "clustered", "refined"}, optional
        How the plan is fitted. The default is "balanced". See `fit_plan`.
    src, dst : str, default "src" and "dst"
        The columns that hold the two ends of each edge.
    seed : int, optional
        The seed of the hash. The default is 0.
    system : {"best", "paper"}, System or collection of sets, optional
        The sets of parts that vertices are assigned to. See `make_plan`.
    part : str, default "part"
        The name of the new column.
    drop_nulls : bool, default False
        Whether to drop edges with a null id. Otherwise such an edge fails the job that reads it.
    heavy_degree : int, optional
        The degree from which a vertex's edges are spread over all parts.
    allow_heavy : bool, default True
        If False, no vertex's edges are spread over all parts.
    max_imbalance : float, optional
        Try candidate plans until the largest part is at most this many times the mean.
    effort : int, optional
        How long "clustered" and "refined" search, from 1 to 10.
    task_memory : int or str, optional
        The memory that one Python task of "clustered" or "refined" may use, such as "4g".
    runner : {"resident", "shuffle"}, optional
        How the workers of "clustered" or "refined" exchange messages.
    progress : callable, optional
        Called with a line of text at each step of fitting.

    Returns
    -------
    DataFrame or GraphFrame
        The same type as `edges`, with the new column at the end.

    Raises
    ------
    BisError
        If the column `part` exists already, an option contradicts the given plan, or `fit_plan`
        refuses the edges or an option.

    Examples
    --------
    Both directions of an edge get the same part:

    >>> edges = spark.createDataFrame([(1, 2), (2, 1)], "src long, dst long")
    >>> assign(edges, 4, strategy="bisp").select("part").distinct().count()
    1
    """
    _check_options_of(assign, options)
    endpoints = endpoints_of(edges_of(edges), src, dst, drop_nulls)
    if not isinstance(part, str) or not part:
        raise BisError(f"part must be a column's name, got {brief(part)}")
    if part.lower() in (name.lower() for name in endpoints.frame.columns):
        raise BisError(
            f"the edges already have a column {part!r}; drop it, or set part= to another name"
        )
    fit_options: FitOptions = {"strategy": strategy, "seed": seed, "system": system, **options}
    rule = rule_for_placement(endpoints, k, fit_options)
    scratch = ScratchFrame(endpoints.frame, also_taken=part)
    column = part_column(scratch, endpoints, rule).alias(part, metadata={PARTS_KEY: rule.system.k})
    return with_edges(edges, scratch.frame.select("*", column).drop(*scratch.scratch))


@operation("repartition", "fitting the plan")
def repartition(
    edges: Edges,
    k: int | Plan,
    *,
    strategy: StrategyName | None = None,
    src: str = "src",
    dst: str = "dst",
    seed: int | None = None,
    system: SystemLike = None,
    drop_nulls: bool = False,
    **options: "Unpack[TuningOptions]",
) -> Edges:
    """Shuffle the edges into exactly k partitions, so that Spark's partition i holds part i.

    The shuffle is lazy, like Spark's own `repartition`. Fitting a plan is not.

    Parameters
    ----------
    edges : DataFrame or GraphFrame
        The edges. A streaming DataFrame needs a plan, or `strategy="bisp"`.
    k : int or Plan
        The number of parts, for which a plan is fitted first, or a plan that you already have.
    strategy : {"balanced", "bisp", "dbisp", "clustered", "refined"}, optional
        How the plan is fitted. The default is "balanced". See `fit_plan`.
    src, dst : str, default "src" and "dst"
        The columns that hold the two ends of each edge.
    seed : int, optional
        The seed of the hash. The default is 0.
    system : {"best", "paper"}, System or collection of sets, optional
        The sets of parts that vertices are assigned to. See `make_plan`.
    drop_nulls : bool, default False
        Whether to drop edges with a null id. Otherwise such an edge fails the job that reads it.
    heavy_degree : int, optional
        The degree from which a vertex's edges are spread over all parts.
    allow_heavy : bool, default True
        If False, no vertex's edges are spread over all parts.
    max_imbalance : float, optional
        Try candidate plans until the largest part is at most this many times the mean.
    effort : int, optional
        How long "clustered" and "refined" search, from 1 to 10.
    task_memory : int or str, optional
        The memory that one Python task of "clustered" or "refined" may use, such as "4g".
    runner : {"resident", "shuffle"}, optional
        How the workers of "clustered" or "refined" exchange messages.
    progress : callable, optional
        Called with a line of text at each step of fitting.

    Returns
    -------
    DataFrame or GraphFrame
        The same type as `edges`, with the same rows and columns. A GraphFrame keeps its vertices.

    Raises
    ------
    BisError
        If an option contradicts the given plan, or `fit_plan` refuses the edges or an option.

    Examples
    --------
    >>> edges = spark.range(100).selectExpr("id AS src", "id % 7 AS dst")
    >>> repartition(edges, 4).rdd.getNumPartitions()
    4
    """
    _check_options_of(repartition, options)
    if not isinstance(k, Plan):
        check_k(k)
    endpoints = endpoints_of(edges_of(edges), src, dst, drop_nulls)
    warn_if_layout_is_lost(edges)
    fit_options: FitOptions = {"strategy": strategy, "seed": seed, "system": system, **options}
    rule = rule_for_placement(endpoints, k, fit_options)
    return with_edges(edges, shuffle_by_rule(endpoints, rule))


def _check_options_of(function: Callable[..., object], given: Iterable[str]) -> None:
    """Reject an unknown key of `**options`. The suggestion may also be a named parameter."""
    named = signature(function).parameters.keys() - {"options"}
    check_option_names(given, {*named, *TuningOptions.__annotations__}, function.__name__)
