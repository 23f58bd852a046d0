"""The planner's decision: all of it for the launcher, and a public view for `explain`."""

from dataclasses import dataclass, fields
from typing import Literal

from spark_bis.engine.planning.memory import format_bytes

ChosenRunner = Literal["one_task", "resident", "shuffle"]
Loading = Literal["in place", "by edge hash", "by part"]


@dataclass(frozen=True)
class RunPlan:
    """How an algorithm will run. `explain` returns one, and `print` shows it.

    The result of an algorithm does not depend on any of these values, beyond rounding.

    Attributes
    ----------
    runner : {"one_task", "resident", "shuffle"}
        "one_task" runs all rounds in a single task. "resident" runs one task for each worker, all
        at once, and the tasks exchange messages directly. "shuffle" runs a Spark job for each
        exchange, which is far slower but needs neither a slot nor memory for all workers at once.
    workers : int
        The number of Python tasks among which the edges are divided.
    k : int
        The number of parts. A worker merges the parts that it holds.
    strategy : str or None
        The partitioning strategy of the parts, or None if the run uses no partitioning plan.
    task_memory : int
        The bytes that each worker may use for the graph, besides Python and its libraries.
    loading : {"in place", "by edge hash", "by part"}
        How the edges reach the workers: each worker reads its own input partitions, or the edges
        are shuffled by a hash of their two ids, or they are shuffled by their part.
    reason : str
        Why this runner was chosen, and what would allow a faster one.
    spill_bytes : int
        About how much each worker will write to its executor's local disk, or 0 if the graph is
        expected to fit in memory.
    """

    runner: ChosenRunner
    workers: int
    k: int
    strategy: str | None
    task_memory: int
    loading: Loading
    reason: str
    spill_bytes: int = 0

    def __str__(self) -> str:
        lines = {
            "runner": self.runner,
            "workers": f"{self.workers:,}",
            "k": f"{self.k:,}",
            "strategy": self.strategy or "none",
            "task memory": format_bytes(self.task_memory),
            "spill": f"about {format_bytes(self.spill_bytes)} for each worker"
            if self.spill_bytes
            else "none",
            "loading": self.loading,
            "reason": self.reason,
        }
        return "\n".join(f"{name:<13}{value}" for name, value in lines.items())


@dataclass(frozen=True, kw_only=True)
class LaunchPlan(RunPlan):
    """A run plan with the details that only the engine needs."""

    keeps_input_parts: bool
    """Whether the parts are those that the edges came with, in a column or a stored layout."""
    uses_barrier: bool
    """Whether resident workers find each other through Spark's barrier, and not the driver."""
    warning: str | None
    can_take_more_workers: bool

    def public_view(self) -> RunPlan:
        """Return the part of the plan that users see."""
        return RunPlan(**{field.name: getattr(self, field.name) for field in fields(RunPlan)})
