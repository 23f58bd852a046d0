"""The facts from which a run is planned: the graph, the cluster, the options and past attempts."""

from dataclasses import dataclass
from typing import Literal

Runner = Literal["resident", "shuffle"]
"""The runners that a user can ask for."""
RUNNERS: tuple[Runner, ...] = ("resident", "shuffle")


@dataclass(frozen=True)
class GraphSize:
    """A graph, or one worker's share of it, as far as the planning is concerned."""

    edges: int
    vertices: int = 0
    """The vertices that are known or estimated so far. The graph may have more."""
    id_bytes: int = 0
    """The bytes of the string or binary ids at both ends of all edges."""
    value_columns: int = 0
    """The columns of numbers that each edge carries, including its weight."""
    even_partitions: int = 0
    """The number of the input's partitions if those are known to be about equal, or else 0."""


@dataclass(frozen=True)
class ExecutorMemory:
    """An executor's memory in bytes, as Spark's settings describe it."""

    heap: int = 1 << 30
    outside_heap: int | None = None
    """What the container or the local machine has besides the heap. None if there is no limit."""
    address_space: int | None = None
    """The limit on one Python worker's address space, from `spark.executor.pyspark.memory`."""
    address_space_shares: int | None = None
    """What Spark divides that setting by. None stands for the executor's slots."""
    is_python_memory_granted: bool = True
    """False if the container does not grow by that setting, so that `outside_heap` binds too."""


@dataclass(frozen=True)
class Cluster:
    """What the cluster offers now."""

    slots: int
    """How many tasks can run at once on the executors that exist."""
    max_slots: int
    """The same, if dynamic allocation granted all the executors that it may."""
    slots_per_executor: int = 1
    memory: ExecutorMemory = ExecutorMemory()
    is_local: bool = False
    is_connect: bool = False
    has_dynamic_allocation: bool = False
    has_zmq: bool = True


PartSource = Literal["engine", "plan", "column", "layout"]


@dataclass(frozen=True)
class Request:
    """What the caller asks for, and how the edges arrive."""

    part_source: PartSource = "engine"
    """Who gives each edge its part.

    "engine": a plan that is made for this run, if one is worth making. "plan": the user asked for
    a plan or a strategy. "column": the edges have a part column. "layout": partition i of a stored
    layout holds part i.
    """
    k: int | None = None
    """The number of parts, unless the planner is to choose it."""
    k_is_explicit: bool = False
    """False if k comes only from a stored layout, which the planner may then partition again."""
    strategy: str | None = None
    """The strategy of the parts, or of the plan that would be made."""
    is_hashed: bool = True
    """Whether the parts come from hashing, so that all pairs of parts overlap about equally."""
    runner: Runner | None = None
    task_memory: int | None = None
    is_kept: bool = False
    """Whether the loaded graph serves many runs, as that of `pack` does."""
    is_plain_scan: bool = False
    """Whether the edges come from a scan with at most filters and projections on top."""
    has_extra_vertices: bool = False
    has_vertex_rows: bool = False
    groups_by_vertex: bool = False
    """Whether the caller gives each vertex a part, and each edge goes to those of both its ends."""
    has_indivisible_parts: bool = False
    """Whether the result depends on the parts. One that is too large is then tried all the same."""
    may_fill_machine: bool = False
    """Whether the tasks may take most of the machine's memory in local mode."""


@dataclass(frozen=True)
class Limits:
    """What earlier attempts at the same run have found out."""

    fewest_workers: int = 1
    largest_need: int = 0
    """The bytes that a worker was found to need, when it did not fit its task."""
    fixed_workers: int | None = None
    """Set once cached edges or a checkpoint tie the run to one number of workers."""
    most_slots: int | None = None
    why_most_slots: str = ""
    task_memory: int | None = None
    """The memory that tasks were found to have, if that is less than the settings suggest."""
    resident_obstacle: str | None = None
    """Why resident workers cannot be had."""
    driver_is_reachable: bool = True
    can_read_in_place: bool = True
