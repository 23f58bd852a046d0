"""What our readers know about a DataFrame that they return, beyond what Spark knows."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

from pyspark.sql import DataFrame

from spark_bis.graphs.endpoints import Endpoints
from spark_bis.partitioning.plan import Plan
from spark_bis.spark.single_reading import read_once

_ATTRIBUTE = "_bis_origin"


@dataclass(frozen=True)
class Origin:
    """Facts about one DataFrame object. A DataFrame that is derived from it has none of them."""

    paths: tuple[str, ...] = ()
    """The files and folders that the edges are read from, which no output may replace."""
    plan: Plan | None = None
    """The plan of a stored layout. Partition i of the DataFrame then holds part i."""
    edge_count: int | None = None
    """The number of edges, if the reader had to count them anyway, as it does for text files."""
    id_bytes: int | None = None
    """An upper bound on the bytes of all `src` and `dst` values together, if one is known."""


def origin_of(edges: DataFrame) -> Origin:
    """Return what is known about a DataFrame. Nothing is known about the user's own."""
    origin: Origin = vars(edges).get(_ATTRIBUTE, Origin())
    return origin


def record_origin(edges: DataFrame, **facts: Any) -> None:
    """Set some fields of a DataFrame's `Origin`."""
    vars(edges)[_ATTRIBUTE] = replace(origin_of(edges), **facts)


@contextmanager
def read_edges_once(edges: Endpoints, origin: Origin, *columns: str) -> Iterator[Endpoints]:
    """Apply `read_once` to the ids and `columns`, unless our readers take them from files."""
    if origin.plan or origin.edge_count is not None:
        yield edges
        return
    with read_once(edges.frame, "the edges", [edges.src_name, edges.dst_name, *columns]) as frame:
        yield replace(edges, frame=frame)
