"""The engine's one entry point, for algorithms and fits alike: plan, load, run and retry."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

from pyspark.sql import Column, DataFrame

from spark_bis.engine.api.needs import Needs
from spark_bis.engine.api.program import ID, Program
from spark_bis.engine.cluster import describe_cluster, request_slots
from spark_bis.engine.local.arrays import Array
from spark_bis.engine.planning.costs import Work, add_costs
from spark_bis.engine.planning.inputs import Cluster, GraphSize, Limits, Request, Runner
from spark_bis.engine.planning.memory import format_bytes, library_memory, memory_need
from spark_bis.engine.planning.planner import FEW_WORKERS, plan_run
from spark_bis.engine.planning.run_plan import LaunchPlan, RunPlan
from spark_bis.engine.progress import Progress
from spark_bis.engine.retries import Retries
from spark_bis.engine.runners import interface, one_task, resident, shuffle
from spark_bis.engine.runners.interface import Attempt, Finished, Recovery, TaskCode
from spark_bis.engine.runners.network_settings import NetworkSettings
from spark_bis.engine.storage.edge_distribution import send_by_vertex_hash
from spark_bis.engine.storage.edge_source import (
    EdgeSource,
    estimate_vertices,
    measure_graph,
    splits_evenly,
)
from spark_bis.engine.storage.loading import CgroupCheck, Loader
from spark_bis.engine.storage.persistence import RowStore
from spark_bis.engine.storage.results import collect_result, result_frame
from spark_bis.engine.storage.rows import Kind
from spark_bis.engine.storage.worker_graphs import WorkerGraphs
from spark_bis.errors import warn
from spark_bis.spark.internals.fallback import if_possible
from spark_bis.spark.internals.frames import restated
from spark_bis.spark.jobs import job_step
from spark_bis.spark.session import is_connect
from spark_bis.spark.settings import get_switch

_T = TypeVar("_T")
_RUNNERS: dict[str, interface.RunFunction] = {
    "one_task": one_task.run,
    "resident": resident.run,
    "shuffle": shuffle.run,
}
_EDGES_PER_RESULT_PARTITION = 2_000_000


class VertexRows(NamedTuple):
    """The user's rows about vertices, which a program finds in `Worker.vertex_rows`."""

    frame: DataFrame
    """An id as tasks take it, and then columns of numbers or of arrays of numbers."""
    empty_columns: Sequence[Array]
    """An empty array of the right type and width for each of those other columns."""


@dataclass(frozen=True)
class RunResult:
    """A finished run. Its rows need neither the graph nor the rounds any more."""

    rows: DataFrame
    """The program's columns under the names x0, x1 and so on, with ids as longs or binary."""
    columns: dict[str, str]
    summary: dict[str, Any]
    vertices: int
    plan: LaunchPlan
    collect: Callable[[], list[Any]]
    """Brings a small result to the driver, as several lists of the program's own columns."""


class Launcher:
    """Runs programs on one graph. Leaving its `with` block frees whatever it has cached."""

    def __init__(self, source: EdgeSource, request: Request) -> None:
        self._source = source
        self._request = request
        self._spark = source.edges.sparkSession
        self._size: GraphSize | None = None
        self._has_estimated_vertices = source.worker_of_vertex is not None
        self._cached: tuple[LaunchPlan, WorkerGraphs] | None = None

    def __enter__(self) -> "Launcher":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Free the cached graphs."""
        if self._cached:
            self._cached[1].store.close()

    def measure(self, progress: Progress) -> GraphSize:
        """Return the size of the graph. Only the first call runs a job."""
        if self._size is None:
            progress("counting the edges")
            with job_step("counting the edges"):
                self._size = measure_graph(self._source)
        return self._size

    def keep_edges(self, condition: Column) -> None:
        """Leave out the edges whose `u` and `v` fail a condition. Nothing may be cached yet."""
        assert self._cached is None
        self._source = self._source.where(condition)
        self._size = None

    def explain(
        self,
        needs: Needs,
        work: Work,
        progress: Progress,
        has_vertex_rows: bool = False,
        runner: Runner | None = None,
    ) -> RunPlan:
        """Return the plan that `run` would start with, and its costs. This only measures."""
        if self._must_load_again(needs):
            return self._without_cache().explain(needs, work, progress, has_vertex_rows, runner)
        request = self._request_for(has_vertex_rows, runner)
        retries = Retries(
            self._spark, self._limits(), needs, Recovery(RowStore(self._spark)), progress
        )
        if needs.spills:  # The number of vertices decides how much spills.
            self._estimate_vertices(progress)
        plan, cluster = self._plan(needs, request, retries, progress)
        return add_costs(plan, self._estimate_vertices(progress), cluster, request, needs, work)

    def cache(self, needs: Needs, progress: Progress) -> tuple[LaunchPlan, WorkerGraphs]:
        """Build the workers' graphs and cache them for later runs, unless that has been done."""

        def build(plan: LaunchPlan, cluster: Cluster, graphs: WorkerGraphs, _: Recovery) -> None:
            with job_step("loading edges"):
                graphs.cache()
            self._cached = plan, graphs

        if self._cached is None:
            self._with_retries(needs, self._request, progress, build)
        assert self._cached
        return self._cached

    def run(
        self,
        program: Program[Any],
        progress: Progress,
        vertex_rows: VertexRows | None = None,
        runner: Runner | None = None,
    ) -> RunResult:
        """Run a program now. `runner` overrides the request's."""
        if self._must_load_again(program.needs):
            progress("this algorithm needs the graph in memory, so the edges are loaded again")
            with self._without_cache() as launcher:
                return launcher.run(program, progress, vertex_rows, runner)

        def attempt(
            plan: LaunchPlan, cluster: Cluster, graphs: WorkerGraphs, recovery: Recovery
        ) -> RunResult:
            assert self._size
            partitions = min(
                cluster.slots // plan.workers, self._size.edges // _EDGES_PER_RESULT_PARTITION
            )
            if vertex_rows and plan.runner == "one_task":
                # Spark may recompute some partitions alone, and the rows may then arrive in another
                # order, which can decide the order of the result.
                partitions = 1
            code = TaskCode(program, plan.workers, result_partitions=max(partitions, 1))
            rows = None
            if vertex_rows:
                code = replace(code, empty_vertex_columns=vertex_rows.empty_columns)
                rows = send_by_vertex_hash(vertex_rows.frame, Kind.VERTEX_ROWS, plan.workers)
            if program.needs.takes_edge_list:
                graphs = replace(graphs, loader=replace(graphs.loader, keeps_edge_list=True))
            progress(_announce_runner(plan))
            finished = _RUNNERS[plan.runner](
                Attempt(self._spark, plan, self._size, code, graphs, rows, recovery, progress)
            )
            return self._keep_result(program, plan, finished, recovery, progress)

        request = self._request_for(vertex_rows is not None, runner)
        return self._with_retries(program.needs, request, progress, attempt)

    def _must_load_again(self, needs: Needs) -> bool:
        """Tell whether the cached graphs are too large for a program that cannot spill."""
        return self._cached is not None and self._cached[1].is_on_disk and not needs.spills

    def _without_cache(self) -> "Launcher":
        return Launcher(self._source, replace(self._request, is_kept=False))

    def _with_retries(
        self,
        needs: Needs,
        request: Request,
        progress: Progress,
        attempt: Callable[[LaunchPlan, Cluster, WorkerGraphs, Recovery], _T],
    ) -> _T:
        """Plan, load and make an attempt, until one succeeds or nothing is left to try."""
        with RowStore(self._spark) as store:
            recovery = Recovery(store)
            retries = Retries(self._spark, self._limits(), needs, recovery, progress)
            while True:
                plan, cluster = self._plan(needs, request, retries, progress)
                if plan.runner == "resident" and plan.workers > max(cluster.slots, 1):
                    self._wait_for_executors(plan, retries, progress)
                    continue
                graphs = self._load(plan, cluster, needs, request, progress)
                try:
                    return attempt(plan, cluster, graphs, recovery)
                except Exception as error:
                    retries.handle(error, plan)
                finally:
                    if not self._cached:
                        graphs.store.close()

    def _plan(
        self, needs: Needs, request: Request, retries: Retries, progress: Progress
    ) -> tuple[LaunchPlan, Cluster]:
        """Call the planner, and call it again if its plan makes another measurement worthwhile."""
        self._size = self.measure(progress)
        cluster = describe_cluster(self._spark)
        cluster = replace(cluster, max_slots=max(cluster.max_slots, retries.slots_to_wait_for))
        plan = plan_run(self._size, cluster, request, needs, retries.limits)
        if retries.limits.fixed_workers:
            return plan, cluster
        if not self._has_estimated_vertices and self._vertices_matter(plan, cluster, needs):
            self._estimate_vertices(progress)
            return self._plan(needs, request, retries, progress)
        is_known_to_be_even = plan.workers in (1, self._size.even_partitions)
        if (
            plan.loading == "in place"
            and not is_known_to_be_even
            and request.part_source != "layout"
        ):
            with job_step("measuring the input's partitions"):
                is_even = splits_evenly(self._source, self._size.edges, plan.workers)
            if not is_even:
                retries.forbid_reading_in_place()
                return self._plan(needs, request, retries, progress)
        return plan, cluster

    def _estimate_vertices(self, progress: Progress) -> GraphSize:
        """Return the size of the graph with its vertices. Only the first call runs a job."""
        size = self.measure(progress)
        if not self._has_estimated_vertices:
            self._has_estimated_vertices = True
            with job_step("estimating the number of vertices"):
                vertices = estimate_vertices(self._source, size.edges)
            size = self._size = replace(size, vertices=max(vertices, size.vertices))
        return size

    def _vertices_matter(self, plan: LaunchPlan, cluster: Cluster, needs: Needs) -> bool:
        """Tell whether a pass over the edges is cheaper than the risk of having to load twice."""
        assert self._size
        edge_need = memory_need(replace(self._size, vertices=0), needs.memory) // plan.workers
        if needs.spills:  # A wrong guess costs only a spill, which more workers might have avoided.
            return plan.workers < cluster.slots and edge_need > 0.75 * plan.task_memory
        is_costly_to_load = plan.workers > FEW_WORKERS or plan.runner == "shuffle"
        return edge_need > plan.task_memory * (0.25 if is_costly_to_load else 0.75)

    def _wait_for_executors(self, plan: LaunchPlan, retries: Retries, progress: Progress) -> None:
        timeout = NetworkSettings.of(self._spark).start_timeout
        progress(f"waiting up to {timeout:g} s for executors with {plan.workers:,} slots")
        slots = request_slots(self._spark, plan.workers, timeout)
        if slots < plan.workers:
            why = (
                f"the cluster granted only {slots:,} within {timeout:g} s "
                "(see spark.bis.startTimeout)"
            )
            retries.limit_slots(slots, why)

    def _load(
        self, plan: LaunchPlan, cluster: Cluster, needs: Needs, request: Request, progress: Progress
    ) -> WorkerGraphs:
        if self._cached:
            return self._cached[1]
        assert self._size
        if plan.warning:
            warn(plan.warning)
        progress(_announce_loading(plan, self._size, request))
        # The shuffle runner's higher rates may ask for more workers, but never refuse a graph.
        rates = needs.rates_for(
            plan.workers, plan.runner == "shuffle" and plan.can_take_more_workers
        )
        loader = Loader(
            self._source.integer_ids,
            self._source.value_types,
            plan.task_memory,
            rates,
            checks_edges=plan.can_take_more_workers or not request.has_indivisible_parts,
            checks_vertices=plan.can_take_more_workers,
            cgroup_check=self._cgroup_check(plan, cluster, needs),
            spills=needs.spills,
            encrypts_files=get_switch(self._spark, "spark.io.encryption.enabled"),
        )
        with job_step("loading edges"):
            return WorkerGraphs.load(self._source, self._size, request, plan, loader)

    def _cgroup_check(self, plan: LaunchPlan, cluster: Cluster, needs: Needs) -> CgroupCheck | None:
        """Have the tasks read their cgroup's limit, if Spark's settings do not tell the limit."""
        assert self._size
        if self._request.task_memory is not None or cluster.memory.outside_heap is not None:
            return None
        largest_graph = replace(self._size, vertices=self._size.vertices + 2 * self._size.edges)
        needed = min(memory_need(largest_graph, needs.memory), plan.task_memory)
        slots = cluster.slots_per_executor
        return CgroupCheck(cluster.memory.heap + slots * library_memory(needs), slots, needed)

    def _keep_result(
        self,
        program: Program[Any],
        plan: LaunchPlan,
        finished: Finished,
        recovery: Recovery,
        progress: Progress,
    ) -> RunResult:
        stored, reports, is_recomputable = finished
        if not is_recomputable:
            with job_step("storing the result"):
                stored = recovery.store.persist_durably(stored)
        stored.hand_over()
        vertices = reports[0].vertices
        if recovery.disk_bytes:
            progress(f"a worker used up to {format_bytes(recovery.disk_bytes)} of local disk")
        if len(reports) > 1:
            line = f"done; the workers sent each other {recovery.sent_bytes:,} bytes"
            if vertices:
                replication = sum(report.copies for report in reports) / vertices
                line += f", and the replication among the workers was {replication:.2f}"
            progress(line)
        rows = stored.rows
        if not is_connect(self._spark):
            with if_possible():
                # Spark takes one of our rows for 124 bytes, and scales down by the result's width.
                rows = restated(rows, size=8 * sum(report.result_bytes for report in reports) + 8)
        summary = reports[0].summary
        columns = program.columns(summary)
        id_type = "long" if self._source.integer_ids else "binary"
        types = [id_type if kind == ID else kind for kind in columns.values()]
        fingerprints = [report.input_fingerprint for report in reports]
        return RunResult(
            result_frame(rows, types, fingerprints, program.to_arrow),
            columns,
            summary,
            vertices,
            plan,
            lambda: collect_result(rows, fingerprints),
        )

    def _limits(self) -> Limits:
        if self._cached is None:
            return Limits()
        plan = self._cached[0]
        return Limits(fixed_workers=plan.workers, task_memory=plan.task_memory)

    def _request_for(self, has_vertex_rows: bool, runner: Runner | None) -> Request:
        runner = runner or self._request.runner
        return replace(self._request, has_vertex_rows=has_vertex_rows, runner=runner)


def _announce_loading(plan: LaunchPlan, size: GraphSize, request: Request) -> str:
    plural = "" if plan.k == 1 else "s"
    if request.groups_by_vertex:
        return f"grouping {size.edges // 2:,} edges into {plan.k:,} block{plural}"
    return f"packing {size.edges:,} edges into {plan.k:,} part{plural}"


def _announce_runner(plan: LaunchPlan) -> str:
    how = {
        "one_task": "all rounds in one task",
        "resident": f"on {plan.workers:,} resident workers",
        "shuffle": f"by shuffle on {plan.workers:,} workers",
    }
    return f"running {how[plan.runner]}, because {plan.reason}"
