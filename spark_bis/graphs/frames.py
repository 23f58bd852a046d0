"""Accept and create GraphFrames. The package graphframes is imported only to create one."""

import sys
from importlib import metadata
from typing import Any, TypeVar, cast

from pyspark.sql import DataFrame, SparkSession

from spark_bis.errors import BisError, warn
from spark_bis.graphs.endpoints import INTEGERS, endpoints_of, find_column
from spark_bis.optional_imports import require
from spark_bis.spark.internals.class_path import has_class
from spark_bis.spark.jobs import operation
from spark_bis.spark.session import is_connect, spark_version
from spark_bis.spark.settings import get_setting

_T = TypeVar("_T")
_PLUGINS = "spark.connect.extensions.relation.classes"


@operation("make_graph", "preparing the graph")
def make_graph(edges: DataFrame, vertices: DataFrame | None = None) -> Any:
    """Create a GraphFrame, after checking that GraphFrames' package and jars are available.

    Parameters
    ----------
    edges : DataFrame
        The edges, with the columns `src` and `dst` in any letter case.
    vertices : DataFrame, optional
        The vertices, with a column `id`. By default they are the distinct ids in the edges.

    Returns
    -------
    graphframes.GraphFrame

    Raises
    ------
    BisError
        If a column, the package or a jar is missing. The message says what to add.
    """
    ends = endpoints_of(edges, "src", "dst")
    graphframes = require("graphframes", "a GraphFrame", "graphframes")
    is_our_class = graphframes.GraphFrame.__module__.startswith("spark_bis")  # After `install`.
    if not is_our_class:
        check_jars(edges.sparkSession)
    if vertices is None:
        src, dst = (edges.select(column.alias("id")) for column in ends.ids)
        vertices = src.union(dst).distinct()
    return graphframes.GraphFrame(
        _with_exact_names(vertices, "id"), _with_exact_names(edges, "src", "dst")
    )


def _with_exact_names(frame: DataFrame, *names: str) -> DataFrame:
    """Rename columns such as SRC to src, because GraphFrames does not ignore letter case."""
    new_names = {find_column(frame, name, "its name").name: name for name in names}
    if set(new_names) == set(names):
        return frame
    return frame.toDF(*(new_names.get(column, column) for column in frame.columns))


def is_graph(value: object) -> bool:
    """Tell whether a value is a GraphFrame, without importing graphframes."""
    return isinstance(value, getattr(sys.modules.get("graphframes"), "GraphFrame", ()))


def edges_of(value: Any) -> DataFrame:
    """Return a GraphFrame's edges, or else the value itself."""
    return cast(DataFrame, value.edges if is_graph(value) else value)


def with_edges(original: _T, edges: DataFrame) -> _T:
    """Return `edges`, wrapped in a GraphFrame with the same vertices if `original` is one."""
    graph: Any = original
    if not is_graph(graph):
        return cast(_T, edges)
    # A user's subclass may have another constructor, so the result is our class or GraphFrames'.
    graph_class: Any = getattr(sys.modules.get("spark_bis.graphframes"), "GraphFrame", None)
    if graph_class not in type(graph).__mro__:
        graph_class = sys.modules["graphframes"].GraphFrame
    return cast(_T, graph_class(graph.vertices, edges))


def warn_if_layout_is_lost(graph: Any) -> None:
    """Warn if this is a GraphFrame that would shuffle its edges again on the way to GraphX."""
    if not is_graph(graph):
        return
    type_name = find_column(graph.vertices, "id", "id").dataType.simpleString()
    if type_name not in INTEGERS:
        warn(
            f"GraphFrames joins {type_name} ids to longs before each algorithm, which loses this "
            "layout. Call ids = spark_bis.index_ids(g), repartition ids.graph instead, and pass "
            "results to ids.restore"
        )


def check_jars(spark: SparkSession) -> None:
    """Raise BisError if GraphFrames cannot run in this session, and say what to add."""
    build = "spark3_2.12" if spark_version(spark) < (4,) else "spark4_2.13"
    try:
        version = metadata.version("graphframes-py")
    except metadata.PackageNotFoundError:  # Managed platforms ship it under other names.
        version = "VERSION"
    if is_connect(spark):
        if "graphframes" not in str(get_setting(spark, _PLUGINS)).lower():
            raise BisError(
                "GraphFrames over Spark Connect needs its plugin; start the server with --packages "
                f"io.graphframes:graphframes-connect-{build}:{version} and --conf {_PLUGINS}="
                "org.apache.spark.sql.graphframes.GraphFramesConnect"
            )
        return
    classes = ("org.graphframes.GraphFrame", "org.apache.spark.graphframes.graphx.Graph")
    if all(has_class(spark, name) for name in classes):
        return
    raise BisError(
        f"GraphFrames' jars are not on the class path of Spark {spark.version}; start Spark with "
        f"--packages io.graphframes:graphframes-{build}:{version}, or give --jars both that jar "
        f"and io.graphframes:graphframes-graphx-{build}:{version}"
    )
