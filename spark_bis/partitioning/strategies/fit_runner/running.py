"""Run the fit of `clustered` or `refined` on Spark, and turn its result into a rule.

A rule is the function from an edge to its part that a plan holds. Both strategies first fit
`balanced`, whose rule gives the placement that they must beat. That rule also stays in the finished
plan, to place the edges of vertices that the fit has never seen.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from spark_bis.engine.api import pa
from spark_bis.engine.cluster import parse_task_memory
from spark_bis.engine.launch import Launcher, RunResult
from spark_bis.engine.planning.inputs import GraphSize, Request
from spark_bis.engine.storage.edge_source import EdgeSource
from spark_bis.engine.storage.persistence import store_without_python
from spark_bis.errors import warn
from spark_bis.graphs.endpoints import Endpoints
from spark_bis.optional_imports import require
from spark_bis.partitioning.census import Census, count_buckets, ids_with_keys
from spark_bis.partitioning.distributed_table import DistributedTable
from spark_bis.partitioning.origin import origin_of, read_edges_once
from spark_bis.partitioning.strategies import balanced
from spark_bis.partitioning.strategies.fit_runner.fit import Fit
from spark_bis.partitioning.strategies.fit_runner.quality import MAX_IMBALANCE
from spark_bis.partitioning.strategies.tuning import Tuning
from spark_bis.plans.dealing import deal_anchors, imbalance_by_chance
from spark_bis.plans.hashing import VertexId
from spark_bis.plans.labelings import labeling_by
from spark_bis.plans.rule import HUB_TIER, Rule
from spark_bis.plans.vertex_labels import Table

MAX_PARTS = 2048
"""The largest k that these strategies support. `refined.set_records` stores a part in 11 bits, and
the tables of `clustered.choices`, which every worker holds, grow with k²."""
SINGLE_BLOCK_EDGES = 3_000_000
"""A graph of up to this many edges is fitted in one task, which is then faster than many."""
MAX_DRIVER_VERTICES = 2_000_000
"""Up to this many vertices, their fitted labels or sets are kept on the driver and broadcast."""
_MIN_BLOCKS = 64
_MAX_BLOCKS = 32_768
_EDGES_PER_BLOCK = 1_000_000
_HIGHER_EFFORT_EDGES = 5_000_000
"""Up to this many edges the default effort is 3, and beyond that it is 1."""


def fit_rule(
    edges: Endpoints, rule: Rule, tuning: Tuning, make_program: Callable[..., Fit[Any]]
) -> Rule:
    """Fit `balanced`, and then improve its rule with the `Fit` that `make_program` builds.

    `make_program` takes the fields of `Fit`. The rule of `balanced` is returned if the fit does not
    beat it, if there are more than `MAX_PARTS` parts, or if there is nothing to improve.
    """
    k = rule.system.k
    if k > MAX_PARTS:
        warn(
            f"the strategy {rule.strategy} can fit at most {MAX_PARTS:,} parts, got {k:,}; "
            "this plan places the edges as the strategy balanced does"
        )
        return balanced.fit(edges, rule, tuning)
    for module in ("numba", "pyarrow", "pandas"):
        require(module, f"the strategy {rule.strategy}", "clustered")
    with read_edges_once(edges, origin_of(edges.frame)) as edges:
        return _improve_on_balanced(edges, rule, tuning, make_program)


def _improve_on_balanced(
    edges: Endpoints, rule: Rule, tuning: Tuning, make_program: Callable[..., Fit[Any]]
) -> Rule:
    """Fit `balanced`, run the program from each rule that it yields, and keep the best result."""
    task_memory = parse_task_memory(tuning.task_memory)
    census = count_buckets(edges, rule, with_vertices=True)
    starts = list(balanced.fit_rules(edges, rule, tuning))
    if not census.edges or rule.system.k == 1:
        return starts[0]

    # A fit does not see which communities the heavy vertices belong to. So if `balanced` has made a
    # whole side heavy, a second fit starts from the hubs alone.
    effort = tuning.effort or (3 if census.edges <= _HIGHER_EFFORT_EDGES else 1)
    runs = []
    for start in starts:
        blocks = block_count(census.edges)
        program = make_program(start, effort, blocks, keyed=edges.kind != "integer")
        result = _run_fit(edges, program, census, task_memory, tuning)
        _report_quality(result.summary, tuning)
        runs.append((program, result))
    program, result = runs[_choose_run([result.summary for _, result in runs])]

    rule, summary = program.rule, result.summary
    if summary["kept"] == "balanced":
        if "clustered" in summary:
            warn(
                f"the fitted labels give {_describe_quality(summary, 'clustered', 'balanced')}, "
                "so this plan places the edges as the strategy balanced does"
            )
        return rule.with_loads(summary["balanced"].loads)
    heavy = summary["heavy"].tolist() if "heavy" in summary else None
    if heavy and program.keyed:
        heavy = ids_with_keys(edges, rule.seed, heavy)
    return add_table(rule, _fetch_table(program, result), summary, heavy)


def _choose_run(summaries: Sequence[Mapping[str, Any]]) -> int:
    """Return the index of the run to keep: -1 for the last, or 0 for the first.

    The last run wins if it improved on `balanced`, has fewer replicas than the first, and has even
    enough parts.
    """
    first, last = (summary[summary["kept"]] for summary in (summaries[0], summaries[-1]))
    is_even = last.imbalance <= max(
        MAX_IMBALANCE, first.imbalance, imbalance_by_chance(len(last.loads), last.edges)
    )
    is_better = summaries[-1]["kept"] != "balanced" and last.replicas < first.replicas
    return -1 if is_even and is_better else 0


def block_count(edges: int) -> int:
    """Return how many blocks the vertices are hashed into, which limits the number of workers."""
    if edges <= SINGLE_BLOCK_EDGES:
        return 1
    return min(max(edges // _EDGES_PER_BLOCK, _MIN_BLOCKS), _MAX_BLOCKS)


def add_table(
    rule: Rule, table: Table, summary: Mapping[str, Any], heavy: Sequence[VertexId] | None
) -> Rule:
    """Return a rule of `balanced` that looks up the vertices' fitted labels or sets in `table`.

    If `heavy` is given, it replaces the rule's list of heavy vertices.
    """
    buckets = rule.labeling.buckets
    assert buckets
    if heavy and not buckets.anchors:
        # Edges from hubs to unknown vertices need a fixed part in each bucket. Choose it now.
        no_volumes = np.zeros(len(buckets.labels), np.int64)
        no_loads = np.zeros(rule.system.k, np.int64)
        anchors = deal_anchors(rule.system, buckets.labels, no_volumes, no_loads)
        buckets = replace(buckets, anchors=anchors)
    if heavy and rule.tiers:
        tier_of = dict(zip(rule.heavy, rule.tiers, strict=True))
        rule = replace(rule, tiers=tuple(tier_of.get(vertex, HUB_TIER) for vertex in heavy))
    rule = replace(rule, heavy=tuple(heavy or rule.heavy), labeling=labeling_by(table, buckets))
    return rule.with_loads(summary[summary["kept"]].loads)


def _run_fit(
    edges: Endpoints, program: Fit[Any], census: Census, task_memory: int | None, tuning: Tuning
) -> RunResult:
    """Send each edge to the workers that own its two ends, and run the program."""
    if program.keyed:
        ends = list(edges.keys(program.rule.seed))
    else:
        ends = [column.cast("long") for column in edges.ids]
    source = EdgeSource(
        edges.frame.select(*ends).toDF("u", "v"),
        integer_ids=True,
        known_size=GraphSize(2 * census.edges, census.vertices[0]),
        worker_of_vertex=program.workers_of,
    )
    request = Request(
        k=program.blocks,
        runner=tuning.runner,
        task_memory=task_memory,
        groups_by_vertex=True,
        has_indivisible_parts=True,
        may_fill_machine=True,  # A fit makes so many exchanges that it is very slow by shuffle.
    )
    with Launcher(source, request) as launcher:
        return launcher.run(program, tuning.progress)


def _fetch_table(program: Fit[Any], result: RunResult) -> Table:
    """Collect the fitted table to the driver, or store it on the cluster if it is large."""
    shape = program.shape_of(result.summary)
    if result.summary["vertices"] > MAX_DRIVER_VERTICES:
        rows = store_without_python(result.rows.toDF(*result.columns), max(result.plan.workers, 2))
        return DistributedTable.of(shape, rows)
    pieces = (pa.table(program.to_arrow(columns), shape.columns) for columns in result.collect())
    return shape.from_rows(pa.concat_tables(pieces))


def _report_quality(summary: Mapping[str, Any], tuning: Tuning) -> None:
    """Report how each fitted strategy compares with its baseline."""
    if "clustered" in summary:
        tuning.progress(_describe_quality(summary, "clustered", "balanced"))
    if "refined" in summary:
        tuning.progress(_describe_quality(summary, "refined", summary["start"]))


def _describe_quality(summary: Mapping[str, Any], strategy: str, baseline: str) -> str:
    vertices = summary["vertices"]
    new, old = summary[strategy], summary[baseline]
    return (
        f"replication {new.replicas / vertices:.2f} and imbalance {new.imbalance:.3f}, "
        f"against {old.replicas / vertices:.2f} and {old.imbalance:.3f} under {baseline}"
    )
