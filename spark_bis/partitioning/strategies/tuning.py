"""The options that only some strategies have."""

from dataclasses import dataclass

from spark_bis.checks import LONG, check_choice, check_imbalance, check_int
from spark_bis.engine.planning.inputs import RUNNERS, Runner
from spark_bis.engine.progress import Progress
from spark_bis.errors import BisError


@dataclass(frozen=True)
class Tuning:
    """The validated options of one fit. `fit_plan` describes them."""

    progress: Progress
    heavy_degree: int | None = None
    allow_heavy: bool = True
    max_imbalance: float | None = None
    effort: int | None = None
    task_memory: int | str | None = None
    runner: Runner | None = None

    def __post_init__(self) -> None:
        if self.heavy_degree is not None:
            check_int("heavy_degree", self.heavy_degree, 1, LONG[1])
            if not self.allow_heavy:
                raise BisError("heavy_degree has no effect with allow_heavy=False; leave one out")
        if self.max_imbalance is not None:
            check_imbalance("max_imbalance", self.max_imbalance)
        if self.effort is not None:
            check_int("effort", self.effort, 1, 10)
        if self.runner is not None:
            check_choice("runner", self.runner, RUNNERS)
