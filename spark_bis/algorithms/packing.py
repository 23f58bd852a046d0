"""Pack a graph for the algorithms, or take one that is packed already."""

import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from pyspark.sql import Column
from pyspark.sql import functions as F

from spark_bis.algorithms.columns import checked_amount, id_type, ids_like, task_ids
from spark_bis.engine import messages, sizing
from spark_bis.engine.building import Builder, Thinning
from spark_bis.engine.graph import Facts, PackedGraph, Stations
from spark_bis.engine.parts import Reading
from spark_bis.engine.pins import Pins, planner
from spark_bis.errors import BisError, brief, check_choice, check_k, require
from spark_bis.graphs.endpoints import Endpoints, endpoints_of
from spark_bis.graphs.frames import edges_of, is_graph
from spark_bis.partitioning.fitting import log_progress, rule_for
from spark_bis.partitioning.metrics import checked_parts
from spark_bis.partitioning.options import FitOptions
from spark_bis.partitioning.placement import part_column
from spark_bis.partitioning.plan import Plan
from spark_bis.partitioning.strategies import STRATEGIES
from spark_bis.spark.scratch import ScratchFrame
from spark_bis.spark.session import plain_errors

if TYPE_CHECKING:
    from typing_extensions import Unpack


class PackOptions(FitOptions, total=False):
    """The options of `pack`, which describes them."""

    src: str
    dst: str
    weight: str | None
    directed: bool
    drop_nulls: bool
    part: str | None
    task_memory: int | str | None


class GraphOptions(PackOptions, total=False):
    """What every algorithm takes: how to pack its graph, if that is not packed yet."""

    k: int | Plan | None


@plain_errors()
def pack(edges: Any, k: int | Plan | None = None, **options: "Unpack[PackOptions]") -> PackedGraph:
    """Cache a DataFrame's, a GraphFrame's or a stored layout's edges in k parts, for algorithms.

    Without k, a layout keeps its own parts and is not shuffled; any other graph gets one part if
    it fits one task, and otherwise enough. The options are those of `fit_plan`, and:

    weight: a column of finite numbers, none below zero; the algorithms then use it.
    directed: False makes every edge lead both ways. An algorithm may override it.
    part: a column of parts to use in place of a plan.
    task_memory: what a Python task may use, in bytes or such as "4g"; the default is 1 GiB.

    >>> edges = spark.createDataFrame([(1, 2), (2, 3)], "src long, dst long")
    >>> with pack(edges) as graph:
    ...     graph
    <PackedGraph k=1, 2 edges, 3 vertices>
    """
    return _pack(edges, k, options, once=False)


@contextmanager
def opened(
    graph: Any, options: GraphOptions, thinning: Thinning | None = None
) -> Iterator[tuple[Stations, Reading]]:
    """Yield a packed graph, packing it for the time of the block if need be."""
    rest = cast(PackOptions, {name: value for name, value in options.items() if name != "k"})
    with ExitStack() as stack, plain_errors():
        if isinstance(graph, PackedGraph):
            _check_agrees(graph, options)
        else:
            graph = stack.enter_context(
                _pack(graph, options.get("k"), rest, once=True, thinning=thinning)
            )
        stations = graph._open()
        weighted = options.get("weight", stations.facts.weight) is not None
        reading = Reading(options.get("directed", stations.facts.directed), weighted)
        yield replace(stations, progress=options.get("progress") or stations.progress), reading


def _check_agrees(graph: PackedGraph, options: GraphOptions) -> None:
    _check_options(options)
    weight = options.get("weight")
    if weight is not None and weight != graph._open().facts.weight:
        raise BisError(f"the graph was not packed with weight={weight!r}; give that to pack")
    given = {name for name, value in options.items() if value is not None}
    free = {"weight", "directed", "progress", *["k"] * (options.get("k") == graph.k)}
    if fixed := given - free:
        raise BisError(f"a packed graph already fixes {', '.join(sorted(fixed))}; leave it out")


def _check_options(options: PackOptions) -> None:
    if unknown := options.keys() - GraphOptions.__annotations__:
        raise TypeError(f"there is no option {min(unknown)!r}")
    if options.get("strategy") is not None:  # One part needs no plan, and would not notice.
        check_choice("strategy", options["strategy"], STRATEGIES)
    if not isinstance(directed := options.get("directed", True), bool):
        raise BisError(f"directed must be True or False, got {brief(directed)}")


def _pack(
    graph: Any,
    k: int | Plan | None,
    options: PackOptions,
    once: bool,
    thinning: Thinning | None = None,
) -> PackedGraph:
    """Pack a graph. If it serves only `once`, even a layout goes to one task where it fits."""
    _check_options(options)
    ends = _checked_edges(graph, options)
    spark, weight = ends.frame.sparkSession, options.get("weight")
    columns = [task_ids(ends, end).alias(name) for end, name in zip(ends.ids, "uv", strict=True)]
    if weight is not None:
        columns.append(checked_amount(ends.frame, weight, "weight").alias("w"))
    listed = ids_like(graph.vertices, "id", ends.kind) if is_graph(graph) else None
    lone = listed.frame.select(task_ids(listed, listed.ids[0])) if listed else None
    fitting = cast(
        FitOptions, {x: y for x, y in options.items() if x in FitOptions.__annotations__}
    )
    own, parts = _own_parts(
        graph, ends, k if k is None or isinstance(k, Plan) else check_k(k), options
    )
    progress = options.get("progress") or log_progress
    memory = sizing.task_memory(spark, options.get("task_memory"))

    with plain_errors(), ExitStack() as on_failure:
        progress("counting the edges")
        free = k is None and options.get("part") is None and (once or own is None)
        size = sizing.measure(
            ends, weight is not None, 0 if lone is None else lone.count(), memory if free else None
        )
        advised = sizing.parts_for(spark, size, memory)
        parts = 1 if free and advised == 1 else parts or advised
        if size.least > memory * parts:
            raise sizing.too_large(size.least // parts, memory, parts, max(advised, parts + 1))
        spread = sizing.spread_of(spark, size, parts)
        builder = Builder(spread, memory, ends.kind == "integer", uuid.uuid4().hex, thinning)
        ops = ScratchFrame(ends.frame)
        if parts > 1:
            part = (
                own
                if own is not None
                else part_column(ops, ends, rule_for(ends, k or parts, fitting))
            )
            columns.append(part.cast("int").alias("part"))
        progress(f"packing {size.edges:,} edges into {parts:,} part{'s' * (parts > 1)}")
        if own is not None and options.get("part") is None and size.edges:
            rows = builder.in_place(
                ops.frame.select(*columns, *[F.lit(0).alias("part")] * (parts == 1))
            )
        else:
            rows = builder.shuffled(ops.frame.select(columns), lone)

        pins = on_failure.enter_context(Pins())
        packed = pins.keep(rows, "box", spread.tasks)
        edges, copies = np.array(messages.totals_of(packed.rows), np.int64).reshape(-1, 2).T
        packed.drop_inputs()
        homes, vertices, widths = None, copies, copies
        if parts > 1:
            homes = pins.keep(builder.homes(packed.rows, lone), "box", spread.tasks)
            vertices, held = np.array(messages.totals_of(homes.rows), np.int64).T
            widths = np.r_[copies, held, vertices]
            homes.drop_inputs()
        counts = int(edges.sum()), int(vertices.sum()), int(copies.sum()), int(widths.max())
        kinds = id_type(ends, listed), ends.kind
        facts = Facts(*counts, *kinds, weight, options.get("directed", True), memory)
        on_failure.pop_all()
    return PackedGraph(
        Stations(spread, facts, packed, homes, progress, planner(spark) if homes else None), pins
    )


def _checked_edges(graph: Any, options: PackOptions) -> Endpoints:
    if isinstance(graph, str) or hasattr(graph, "__fspath__"):
        raise BisError("edges must be a DataFrame, not a path; pass read_edges(spark, path)")
    for module in ("pyarrow", "pandas", "scipy"):
        require(module, "an algorithm", "algorithms")
    names = options.get("src", "src"), options.get("dst", "dst")
    ends = endpoints_of(edges_of(graph), *names, options.get("drop_nulls", False))
    if ends.frame.isStreaming:
        raise BisError("a stream has no end to pack; run on each batch in foreachBatch")
    return ends


def _own_parts(
    graph: Any, ends: Endpoints, k: int | Plan | None, options: PackOptions
) -> tuple[Column | None, int | None]:
    """Return the column of parts that the edges bring, if those serve, and k if it is settled."""
    count = k.k if isinstance(k, Plan) else k
    asked = [
        x for x in FitOptions.__annotations__ if x != "progress" and options.get(x) is not None
    ]
    if (name := options.get("part")) is not None:
        if asked or isinstance(k, Plan):
            raise BisError("part= takes the place of a plan and its options; give only one of them")
        column, count = checked_parts(ends.frame, name, count)
        if count is None:
            raise BisError(f"say how many parts the column {name!r} has, with k")
        return column, count
    stored = vars(graph).get("plan") if not is_graph(graph) else None
    if isinstance(stored, Plan) and not asked and k in (None, stored, stored.k):
        return F.spark_partition_id(), stored.k
    return None, count
