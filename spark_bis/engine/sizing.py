"""How much memory a task needs, and the numbers of parts, homes and tasks that follow."""

import math
import re
from dataclasses import dataclass

from pyspark.sql import SparkSession
from pyspark.sql import functions as F

from spark_bis.errors import MAX_PARTS, BisError, brief
from spark_bis.graphs.endpoints import Endpoints
from spark_bis.spark.session import is_connect

EDGE_BYTES, WEIGHT_BYTES, VERTEX_BYTES = 48, 32, 160
"""A Python task's peak for each edge, weight and vertex of its part; benchmarks.limits checks."""
ID_COPIES = 4
"""How many times over a task holds the bytes of its edges' string or binary ids."""
_DEFAULT_MEMORY = 1 << 30
_MOST_MEMORY = 6 << 30
"""A part that needs no more than this packs into less than Arrow's limit of 2 GB."""
_TASK_EDGES = 6_000_000
"""Small parts share a task up to this size, because a task costs as much as a million edges."""
_HOME_EDGES = 2_500_000
_CHUNK_BYTES = 16 << 20


@dataclass(frozen=True)
class Size:
    """A graph or a part, as far as memory goes."""

    edges: int
    vertices: int
    """At most."""
    id_bytes: int
    weighted: bool

    @property
    def least(self) -> int:
        """The bytes that one task would need, however few the vertices are."""
        return self.edges * (EDGE_BYTES + WEIGHT_BYTES * self.weighted) + ID_COPIES * self.id_bytes

    @property
    def most(self) -> int:
        """The bytes that one task would need at most."""
        return self.least + VERTEX_BYTES * self.vertices


@dataclass(frozen=True)
class Spread:
    """How a packed graph lies on the cluster."""

    k: int
    homes: int
    tasks: int
    chunks: int
    """The rows that each part's and each home's arrays are cut into."""


def task_memory(spark: SparkSession, given: int | str | None) -> int:
    """Return the bytes that a Python task may use: as given, as Spark allows it, or 1 GiB."""
    if given is not None:
        return min(_bytes(given, 1), _MOST_MEMORY)
    if allowed := spark.conf.get("spark.executor.pyspark.memory", None):
        cores = int(spark.conf.get("spark.executor.cores", None) or 1)
        # Half, because Spark limits the address space, much of which the libraries take.
        return min(_bytes(allowed, 1 << 20) // cores // 2, _MOST_MEMORY) or _DEFAULT_MEMORY
    return _DEFAULT_MEMORY


def measure(edges: Endpoints, weighted: bool, lone: int, memory: int | None) -> Size:
    """Count a graph. Its vertices are estimated only if they decide whether it fits `memory`."""
    ends = edges.ids
    counts = [F.count("*")]
    if edges.kind != "integer":
        counts.append(F.sum(F.octet_length(ends[0]) + F.octet_length(ends[1]) + 16))
    m, *lengths = edges.frame.agg(*counts).collect()[0]
    size = Size(m, 2 * m + lone, sum(filter(None, lengths)), weighted)
    estimates = [F.approx_count_distinct(ends[0]) + F.approx_count_distinct(ends[1])]
    if edges.kind == "integer":  # Much quicker, and enough where ids are dense.
        span = F.max(F.greatest(*ends)).cast("double") - F.min(F.least(*ends)).cast("double")
        estimates.insert(0, span + 1)
    for estimate in estimates:
        if memory and m and size.least <= memory < size.most:
            found = int(edges.frame.agg(estimate.alias("n")).collect()[0].n) + lone
            size = Size(m, min(found, size.vertices), size.id_bytes, weighted)
    return size


def parts_for(spark: SparkSession, size: Size, memory: int) -> int:
    """Return 1 if the graph fits one task; else a k whose parts fill at most half of one."""
    if size.most <= memory:
        return 1
    # Each part may copy two vertices for each of its edges, however few the graph has.
    worst, cores = size.least + 2 * size.edges * VERTEX_BYTES, _cores(spark, size)
    return min(max(math.ceil(2 * worst / memory / cores) * cores, 2), MAX_PARTS)


def too_large(need: int, memory: int, k: int, better: int) -> BisError:
    """Return the error for a part that cannot fit."""
    return BisError(
        f"at k={k:,} a part needs at least {need / 2**20:,.0f} MiB, and a task may use "
        f"{memory / 2**20:,.0f} MiB; use k={min(better, MAX_PARTS)}, or raise task_memory="
    )


def spread_of(spark: SparkSession, size: Size, k: int) -> Spread:
    """Give every core a task, and no task or home more than a few million edges or one part."""
    load = max(
        size.edges, size.least // (EDGE_BYTES + WEIGHT_BYTES), size.vertices - 2 * size.edges
    )
    wanted = max(_cores(spark, size), math.ceil(load / _TASK_EDGES))
    tasks = math.ceil(k / max(k // wanted, 1))
    homes = 1 if k == 1 else min(tasks * max(math.ceil(load / _HOME_EDGES / tasks), 1), MAX_PARTS)
    packed = size.edges * (8 + 8 * size.weighted) + size.id_bytes
    return Spread(k, homes, tasks, max(math.ceil(packed / min(k, homes) / _CHUNK_BYTES), 1))


def _cores(spark: SparkSession, size: Size) -> int:
    """Connect does not tell its cores, so there the graph's size stands in for them."""
    if is_connect(spark):
        return min(2 + size.edges // 1_000_000, 200)
    return int(spark.sparkContext.defaultParallelism)


def _bytes(value: int | str, unit: int) -> int:
    match = re.fullmatch(r"(\d{1,18})\s*(?:([kmgt])i?b?)?", str(value).strip().lower())
    if not match or (unit == 1 and not int(match[1])):
        raise BisError(f'task_memory must be bytes or a size such as "2g", got {brief(value)}')
    return int(match[1]) * (1 << 10 * ("kmgt".index(match[2]) + 1) if match[2] else unit)
