"""Check a user's graph and options, and describe them in the engine's terms."""

import os
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any, cast

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import StructField

from spark_bis.algorithms.inputs.columns import (
    checked_amount,
    checked_numbers,
    id_type,
    ids_like,
    task_ids,
)
from spark_bis.algorithms.inputs.exact_weights import WeightScale, measure_weights, needs_measuring
from spark_bis.algorithms.inputs.options import GraphOptions, fit_options_in, plan_options_in
from spark_bis.checks import check_k
from spark_bis.engine.cluster import parse_task_memory
from spark_bis.engine.planning.inputs import GraphSize, Request
from spark_bis.engine.storage.edge_source import ID_OFFSET_BYTES, EdgeSource
from spark_bis.errors import BisError
from spark_bis.graphs.endpoints import Endpoints, check_frame, endpoints_of, find_column, named
from spark_bis.graphs.frames import edges_of, is_graph
from spark_bis.optional_imports import require
from spark_bis.partitioning.fitting import rule_for
from spark_bis.partitioning.metrics import checked_parts
from spark_bis.partitioning.options import StrategyName
from spark_bis.partitioning.origin import Origin, origin_of, read_edges_once
from spark_bis.partitioning.placement import part_column
from spark_bis.partitioning.plan import Plan
from spark_bis.partitioning.strategies import DEFAULT
from spark_bis.spark.internals.frames import is_plain_scan
from spark_bis.spark.jobs import job_step
from spark_bis.spark.scratch import ScratchFrame
from spark_bis.spark.single_reading import read_once

_HASHED_STRATEGIES = ("bisp", "dbisp", "balanced")


class EdgeInput:
    """A user's graph whose schema and options have been checked. No data has been read."""

    def __init__(
        self,
        graph: Any,
        options: GraphOptions,
        edge_columns: Sequence[str] = (),
        is_kept: bool = False,
    ) -> None:
        if isinstance(graph, str | os.PathLike):
            raise BisError("edges must be a DataFrame, not a path; pass read_edges(spark, path)")
        for module in ("pyarrow", "pandas", "scipy"):
            require(module, "an algorithm", "algorithms")
        self.options = options
        self.edge_columns = list(edge_columns)
        drop_nulls = options.get("drop_nulls", False)
        names = options.get("src", "src"), options.get("dst", "dst")
        ends = endpoints_of(edges_of(graph), *names, drop_nulls)
        if ends.frame.isStreaming:
            raise BisError(
                "graph algorithms do not support streaming DataFrames; call them inside "
                "foreachBatch"
            )
        self.id_kind = ends.kind
        self.id_width = ends.width
        self._ends = ends.padded(ends.width)
        self.weight_scale = WeightScale()
        self._values = self._value_columns()
        self.edge_column_types = [
            find_column(ends.frame, name, "edge_columns").dataType for name in self.edge_columns
        ]

        vertex_frames = [graph.vertices] if is_graph(graph) else []
        if (vertices := options.get("vertices")) is not None:
            check_frame(vertices, "vertices")
            vertex_frames.append(vertices)
        vertex_ids = [ids_like(frame, "id", self, drop_nulls) for frame in vertex_frames]
        self.id_type = id_type(self._ends, *vertex_ids)
        self._vertex_ids = vertex_ids
        extra_vertices = list(map(_select_ids, vertex_ids))

        # What our readers know holds only for the columns that they have named src and dst.
        origin = self._origin = origin_of(edges_of(graph))
        is_as_read = (ends.src_name, ends.dst_name) == ("src", "dst")
        k = options.get("k")
        self._plan_or_k = k if k is None or isinstance(k, Plan) else check_k(k)
        self._fit_options = fit_options_in(options)
        request, self._part = self._find_parts(origin.plan if is_as_read else None)
        self.source = EdgeSource(
            edges=self._select_edges(self._ends.frame, self._part),
            integer_ids=self.id_kind == "integer",
            value_types=tuple(dtype for _, dtype in self._values),
            extra_vertices=extra_vertices,
            known_size=self._known_size(origin) if is_as_read else None,
            partition=self._partition,
        )
        self.request = replace(
            request,
            runner=options.get("runner"),
            task_memory=parse_task_memory(options.get("task_memory")),
            is_kept=is_kept,
            is_plain_scan=all(map(is_plain_scan, [self._ends.frame, *extra_vertices])),
            has_extra_vertices=bool(extra_vertices),
        )

    def prepare(self, cleanup: ExitStack, *, reads_again: bool, compares_sums: bool) -> None:
        """Read what `source` needs for the options of `open_graph` that have these names."""
        name = self.options.get("weight") if compares_sums else None
        weight = None if name is None else find_column(self._ends.frame, name, "weight")
        if weight is not None and needs_measuring(weight):
            self._read_once(cleanup)
            self._scale_weights(weight)
        elif reads_again:
            self._read_once(cleanup)
        else:
            return
        edges = self._select_edges(self._ends.frame, self._part)
        self.source = replace(self.source, edges=edges)

    def _read_once(self, cleanup: ExitStack) -> None:
        """Give every job the same graph, until `cleanup` is closed."""
        names = [self.options.get("weight"), self.options.get("part"), *self.edge_columns]
        columns = [find_column(self._ends.frame, name, "column").name for name in names if name]
        self._ends = cleanup.enter_context(read_edges_once(self._ends, self._origin, *columns))
        extra_vertices = []
        for ids in self._vertex_ids:
            frame = cleanup.enter_context(read_once(ids.frame, "the vertices", [ids.src_name]))
            extra_vertices.append(_select_ids(replace(ids, frame=frame)))
        self.source = replace(self.source, extra_vertices=extra_vertices)

    def _scale_weights(self, weight: StructField) -> None:
        """Make the weights whole numbers. The same pass counts the edges for the engine."""
        id_bytes = F.lit(0)
        if self.id_kind != "integer":
            source, target = map(F.octet_length, self._ends.ids)
            id_bytes = source + target + ID_OFFSET_BYTES
        size = F.count("*").alias("edges"), F.sum(id_bytes).alias("id_bytes")
        with job_step("measuring the weights"):
            measured = self._ends.frame.agg(*size, *measure_weights(weight)).collect()[0].asDict()
        self.weight_scale = WeightScale.of(measured, measured["edges"])
        as_double, dtype = self._values[0]
        self._values[0] = self.weight_scale.apply(named(weight.name), as_double), dtype
        known_size = GraphSize(measured["edges"], 0, measured["id_bytes"] or 0)
        self.source = replace(self.source, known_size=known_size)

    def _find_parts(self, stored_plan: Plan | None) -> tuple[Request, Column | None]:
        """Decide who gives each edge its part. Also return the part, if the edges bring one."""
        given = self._plan_or_k
        k = given.k if isinstance(given, Plan) else given
        asks_for_fit = bool(plan_options_in(self.options))
        if (name := self.options.get("part")) is not None:
            if asks_for_fit or isinstance(given, Plan):
                raise BisError("part= takes the place of a plan and its options; give only one")
            column, k = checked_parts(self._ends.frame, name, k)
            if k is None:
                raise BisError(f"say how many parts the column {name!r} has, with k")
            return Request("column", k, k_is_explicit=True, is_hashed=False), column

        part = None
        request = Request("engine", k, k is not None, self.options.get("strategy") or DEFAULT)
        if stored_plan and not asks_for_fit and given in (None, stored_plan, stored_plan.k):
            request = Request("layout", stored_plan.k, k is not None, stored_plan.strategy)
            part = F.spark_partition_id()
            if stored_plan.strategy in _HASHED_STRATEGIES:
                # If the planner partitions the layout again, it does so in the same way.
                self._fit_options["strategy"] = cast(StrategyName, stored_plan.strategy)
        elif isinstance(given, Plan):
            request = replace(request, part_source="plan", strategy=given.strategy)
        elif asks_for_fit:
            request = replace(request, part_source="plan")
        return replace(request, is_hashed=request.strategy in _HASHED_STRATEGIES), part

    def _partition(self, k: int) -> DataFrame:
        """Return the edges with the part that the user's plan, or a new one for k parts, gives."""
        given = self._plan_or_k
        plan_or_k = given if isinstance(given, Plan) and given.k == k else k
        rule = rule_for(self._ends, plan_or_k, self._fit_options)
        scratch = ScratchFrame(self._ends.frame)
        part = part_column(scratch, self._ends, rule)
        return self._select_edges(scratch.frame, part)

    def _value_columns(self) -> list[tuple[Column, str]]:
        """Return the weight and the other columns that the edges carry, with their NumPy types."""
        frame = self._ends.frame
        values = [checked_numbers(frame, name, "edge_columns") for name in self.edge_columns]
        if (weight := self.options.get("weight")) is not None:
            values.insert(0, (checked_amount(frame, weight, "weight"), "float64"))
        return values

    def _select_edges(self, frame: DataFrame, part: Column | None) -> DataFrame:
        source, target = (task_ids(self._ends, end) for end in self._ends.ids)
        columns = [source.alias("u"), target.alias("v")]
        columns += [column.alias(f"x{i}") for i, (column, _) in enumerate(self._values)]
        if part is not None:
            columns.append(part.cast("int").alias("part"))
        return frame.select(*columns)

    def _known_size(self, origin: Origin) -> GraphSize | None:
        """Return the size that a reader has measured, which saves parsing a text file again."""
        if origin.edge_count is None or self.options.get("drop_nulls"):
            return None
        if self.id_kind == "integer":
            return GraphSize(origin.edge_count)
        if origin.id_bytes is None:
            return None
        return GraphSize(
            origin.edge_count, 0, origin.id_bytes + ID_OFFSET_BYTES * origin.edge_count
        )


def _select_ids(ids: Endpoints) -> DataFrame:
    return ids.frame.select(task_ids(ids, ids.ids[0]).alias("u"))
