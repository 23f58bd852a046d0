"""The options of fitting, as every function that fits takes them."""

from typing import TypedDict

from spark_bis.engine.progress import Progress
from spark_bis.systems.system import System
from spark_bis.systems.table import Family

SystemLike = System | str | Family | None


class TuningOptions(TypedDict, total=False):
    """The options that only some strategies have; `fit_plan` describes them."""

    heavy_degree: int | None
    allow_heavy: bool | None
    max_imbalance: float | None
    effort: int | None
    task_memory: int | str | None
    runner: str | None
    progress: Progress | None


class FitOptions(TuningOptions, total=False):
    """All that decides a plan, besides the edges and k. None stands for the default."""

    strategy: str | None
    seed: int | None
    system: SystemLike
