"""What a planned run will cost in memory, disk, traffic and time.

Memory, disk and traffic are meant as upper bounds, for a graph with randomly chosen ends.
`benchmarks.estimates` compares them with real runs.
"""

import math
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Literal

from spark_bis.engine.api.needs import Needs
from spark_bis.engine.local.routes import FEW_COPIES
from spark_bis.engine.planning.inputs import Cluster, GraphSize, Request
from spark_bis.engine.planning.memory import (
    MIB,
    edge_bytes,
    id_bytes,
    library_memory,
    memory_need,
    worker_share,
)
from spark_bis.engine.planning.planner import largest_share
from spark_bis.engine.planning.run_plan import LaunchPlan, RunPlan
from spark_bis.engine.spilling.slicing import MOST_SLICES

_UNPLANNED_MEMORY = 192 * MIB
"""For each worker: batches on their way to and from the JVM, and what the allocator holds back."""
_DAEMON_MEMORY = 64 * MIB
"""The process from which Spark forks an executor's Python workers."""
_ROUNDS_WITHOUT_CHECKPOINT = 20
_FRAMING = 1.02
_BYTES_PER_PAIR = 1024
"""What the headers of a round's messages take, from one worker to another."""
_START_SECONDS = 8
_SECONDS_PER_VERTEX = 3e-6
"""Most of it goes on writing the result."""
_SECONDS_PER_ID_BYTE = 0.1e-6
_SECONDS_PER_SENT_BYTE = 1 / 120e6
"""A byte is encrypted by one worker and decrypted by another."""
_SECONDS_PER_SHUFFLE = 0.5


@dataclass(frozen=True)
class Work:
    """What a run computes and sends. Times are microseconds of one core, from our benchmarks."""

    edge_time: float | None = None
    """For each edge, apart from the rounds. None if the size of the graph does not tell."""
    round_time: float = 0
    """For each edge in each round."""
    rounds: int | None = None
    traffic: Literal["copies", "neighbours", "ids"] | None = None
    """What travels: a number to and from each vertex copy, a vertex number to each worker that has
    a neighbour of the vertex, or the ids of all edges. None if the graph's shape decides that."""
    is_directed: bool = True


def add_costs(
    plan: LaunchPlan, size: GraphSize, cluster: Cluster, request: Request, needs: Needs, work: Work
) -> RunPlan:
    """Return the part of a plan that users see, with what the run will cost."""
    share = largest_share(size, cluster, request, needs, plan.workers)
    costs = _Costs(plan, size, share, cluster, needs, work)
    return replace(
        RunPlan(**{field.name: getattr(plan, field.name) for field in fields(RunPlan)}),
        memory_bytes=costs.memory_bytes,
        disk_bytes=costs.disk_bytes,
        rounds=work.rounds,
        round_bytes=costs.round_bytes,
        seconds=costs.seconds,
        time_basis=costs.time_basis,
    )


@dataclass(frozen=True)
class _Costs:
    plan: LaunchPlan
    size: GraphSize
    share: GraphSize
    cluster: Cluster
    needs: Needs
    work: Work

    @property
    def _is_too_large(self) -> bool:
        """Whether a program that cannot spill runs by shuffle, which may take any time."""
        return self.plan.runner == "shuffle" and not self.needs.spills

    @property
    def _rounds(self) -> int:
        return self.work.rounds or 0

    @property
    def _busy_slots(self) -> int:
        return max(min(self.plan.workers, self.cluster.max_slots), 1)

    @property
    def _workers_per_executor(self) -> int:
        """The workers that one executor may run at once. Spark need not spread them evenly."""
        return min(self.cluster.slots_per_executor, self._busy_slots)

    @property
    def memory_bytes(self) -> int:
        rates = self.needs.rates_for(self.plan.workers, self.plan.runner == "shuffle")
        graph = min(memory_need(self.share, rates), self.plan.task_memory)
        if self.plan.spill_bytes and not self.needs.takes_edge_list:
            graph = max(graph, 2 * rates.vertex * self.share.vertices // MOST_SLICES)
        worker = library_memory(self.needs) + _UNPLANNED_MEMORY + graph
        return _DAEMON_MEMORY + self._workers_per_executor * worker

    @property
    def disk_bytes(self) -> int:
        """Add Spark's shuffle files and cached blocks to the workers' own files."""
        plan = self.plan
        graph = edge_bytes(self.share)
        stored = (2 * id_bytes(self.size) + 8) * self.size.vertices / plan.workers
        if plan.loading != "in place":
            stored += graph
        if plan.runner == "shuffle":
            stored += 2 * graph + plan.spill_bytes
        elif self._rounds > _ROUNDS_WITHOUT_CHECKPOINT:
            stored += max(graph, plan.spill_bytes)
        turns = plan.workers / self._busy_slots
        return math.ceil(self._workers_per_executor * (plan.spill_bytes + turns * stored))

    @cached_property
    def round_bytes(self) -> int | None:
        size, workers = self.size, self.plan.workers
        number = 4 if size.vertices < 2**31 else 8
        if workers == 1:
            return 0
        if self.work.traffic == "copies":
            payload = 8 * self._count_values_sent()
        elif self.work.traffic == "neighbours":
            payload = number * (workers - 1) * worker_share(size, workers, 2).vertices
        elif self.work.traffic == "ids":
            # Ids are exchanged for numbers, the graph is contracted, and the names are looked up.
            is_contracted = size.vertices * number > self.plan.task_memory // 2
            numbers = (16 if is_contracted else 6) * size.edges + 3 * size.vertices
            ids = edge_bytes(size) + id_bytes(size) * size.vertices
            payload = (ids + number * numbers) * (1 - 1 / workers)
        else:
            return None
        return math.ceil(_FRAMING * payload) + _BYTES_PER_PAIR * workers * (workers - 1)

    def _count_values_sent(self) -> float:
        """Count one value to each mirror that is a source, and one from each that is a target."""
        size, workers = self.size, self.plan.workers
        copies = self.share.vertices
        if self.work.is_directed:
            copies = min(copies, worker_share(size, workers, 1).vertices)
        chance = copies / max(size.vertices, 1)  # That a worker has a vertex in a given role.
        # The master needs no message. It is a source if possible, and may also be a target.
        is_source = is_target = 1 - (1 - chance) ** workers
        if self.work.is_directed and workers > FEW_COPIES:
            is_target *= chance
        elif self.work.is_directed:
            is_target = 1 - (1 - chance**2) ** workers
        return size.vertices * (2 * workers * chance - is_source - is_target)

    @property
    def seconds(self) -> float | None:
        size, work = self.size, self.work
        if work.edge_time is None or self._is_too_large:
            return None
        micros = (work.edge_time + self._rounds * work.round_time) * size.edges
        total = micros / 1e6 + _SECONDS_PER_VERTEX * size.vertices
        total += _SECONDS_PER_ID_BYTE * size.id_bytes
        total += _SECONDS_PER_SENT_BYTE * (self.round_bytes or 0) * max(self._rounds, 1)
        seconds = _START_SECONDS + total / self._busy_slots
        if self.plan.runner == "shuffle":
            seconds = 2 * seconds + 2 * self._rounds * _SECONDS_PER_SHUFFLE
        return float(f"{seconds:.2g}")

    @property
    def time_basis(self) -> str:
        if self.work.edge_time is None:
            return "it depends on the number of sources, so time a few of them first"
        if self._is_too_large:
            return "by shuffle this algorithm is many times slower, so follow the reason's advice"
        rounds = f", for {self._rounds:,} rounds" if self._rounds > 1 else ""
        basis = (
            f"extrapolated from one machine with two cores to {self._busy_slots:,} "
            f"slot{'s' * (self._busy_slots > 1)}{rounds}, with no "
            "wait for the network or the disks"
        )
        if self.plan.workers > 1 and not self.needs.spills:
            return f"{basis}. It was timed on a graph that fits one task, so expect it to be slower"
        return basis
