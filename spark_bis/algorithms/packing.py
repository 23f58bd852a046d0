"""Load a graph into Spark's cache once, so that several algorithms can run on it."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from pyspark.sql import DataFrame

from spark_bis.algorithms.inputs.edge_input import EdgeInput
from spark_bis.algorithms.inputs.options import (
    GraphOptions,
    PackOptions,
    check_options,
    plan_options_in,
    with_graph_options,
)
from spark_bis.engine.api import Graph, Needs, Program, State
from spark_bis.engine.launch import Launcher
from spark_bis.engine.planning.run_plan import LaunchPlan
from spark_bis.engine.storage.task_reports import TaskReport
from spark_bis.errors import warn
from spark_bis.partitioning.fitting import log_progress
from spark_bis.partitioning.plan import Plan
from spark_bis.spark.jobs import operation

if TYPE_CHECKING:
    from graphframes import GraphFrame
    from typing_extensions import Unpack


class PackedGraph:
    """A graph that lies in Spark's cache, divided among workers and ready for the algorithms.

    Get one from `pack`. Use it in a `with` block, or call `close`. Results outlive it.
    """

    def __init__(
        self,
        _edge_input: EdgeInput,
        _launcher: Launcher,
        _plan: LaunchPlan,
        _reports: Sequence[TaskReport],
        _vertices: int,
    ) -> None:
        self._edge_input = _edge_input
        self._launcher = _launcher
        self._run_plan = _plan
        self._reports = _reports
        self._vertices = _vertices
        self._is_closed = False

    @property
    def k(self) -> int:
        """The number of parts. With 1, every algorithm runs in a single task."""
        return self._run_plan.k

    @property
    def workers(self) -> int:
        """The number of workers. Each holds one part, or several parts that it has merged."""
        return self._run_plan.workers

    @property
    def edges(self) -> int:
        """The number of edges."""
        return sum(report.edges for report in self._reports)

    @property
    def vertices(self) -> int:
        """The number of vertices, including those that were given without an edge."""
        return self._vertices

    @property
    def copies(self) -> int:
        """The number of vertex copies in all k parts together."""
        if self.k == 1:
            return self._vertices
        return sum(report.part_copies for report in self._reports)

    @property
    def worker_replication(self) -> float:
        """The mean number of workers that hold a copy of a vertex. A round's bytes grow with it."""
        return sum(report.copies for report in self._reports) / max(self._vertices, 1)

    def close(self) -> None:
        """Free the cache. Closing twice does no harm."""
        self._is_closed = True
        self._launcher.close()

    def __enter__(self) -> "PackedGraph":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<PackedGraph k={self.k}, {self.edges:,} edges, {self.vertices:,} vertices>"


@with_graph_options
@operation("pack", "loading edges")
def pack(
    edges: "DataFrame | GraphFrame", k: int | Plan | None = None, **options: "Unpack[PackOptions]"
) -> PackedGraph:
    """Load a graph into Spark's cache once, so that several algorithms can run on it.

    Parameters
    ----------
    edges : DataFrame or GraphFrame
        The edges, or a GraphFrame, whose isolated vertices count too.
    k : int or Plan, optional
        The number of parts, or a plan to follow. By default a graph that fits one task gets one
        part, and a larger graph gets one part for each worker. A stored layout keeps its parts,
        unless it was made by hashing and would have to be shuffled to the workers anyway.

    Returns
    -------
    PackedGraph
        Pass it to any algorithm in place of the edges.

    Raises
    ------
    BisError
        If a column is missing or has an unsupported type.

    Examples
    --------
    >>> edges = spark.createDataFrame([(1, 2), (2, 3)], "src long, dst long")
    >>> with pack(edges) as graph:
    ...     graph
    <PackedGraph k=1, 2 edges, 3 vertices>
    """
    edge_columns = options.pop("edge_columns", None) or ()
    graph_options = cast(GraphOptions, {**options, "k": k})
    check_options(graph_options, pack)
    names = [edge_columns] if isinstance(edge_columns, str) else edge_columns
    edge_input = EdgeInput(edges, graph_options, names, is_kept=True)
    progress = options.get("progress") or log_progress
    with ExitStack() as on_failure:
        with ExitStack() as cleanup:
            edge_input.prepare(cleanup, reads_again=False, compares_sums=True)
            launcher = on_failure.enter_context(Launcher(edge_input.source, edge_input.request))
            plan, graphs = launcher.cache(_CountVertices().needs, progress)
        warn_of_unused_plan_options(graph_options, plan)
        vertices = graphs.reports[0].copies
        if plan.workers > 1:
            vertices = launcher.run(_CountVertices(), progress).vertices
        on_failure.pop_all()
    return PackedGraph(edge_input, launcher, plan, graphs.reports, vertices)


def warn_of_unused_plan_options(options: GraphOptions, plan: LaunchPlan) -> None:
    """Warn if the user has said how to partition a graph that ends up in a single part."""
    names = [name for name in plan_options_in(options) if name != "seed"]
    if names and plan.k == 1 and not isinstance(options.get("k"), Plan):
        warn(
            f"{', '.join(names)} had no effect, because the graph was run as one part; pass k to "
            "partition it all the same"
        )


class _NoState(State):
    pass


class _CountVertices(Program[_NoState]):
    """Does nothing. Every run reports the number of vertices."""

    @property
    def needs(self) -> Needs:
        return Needs(spills=True)

    def start(self, graph: Graph, state: _NoState) -> None:
        return None

    def columns(self, summary: Mapping[str, Any]) -> dict[str, str]:
        return {"nothing": "long"}

    def result(self, graph: Graph, state: _NoState) -> Sequence[Any]:
        return [np.empty(0, np.int64)]
