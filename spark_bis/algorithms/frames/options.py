"""The options of packing, as every algorithm takes them."""

from collections.abc import Mapping
from typing import Any, cast

from spark_bis.engine.runners.choosing import RUNNERS
from spark_bis.errors import check_choice, check_switch
from spark_bis.partitioning.options import FitOptions
from spark_bis.partitioning.plan import Plan
from spark_bis.partitioning.strategies import DEFAULT, STRATEGIES


class PackOptions(FitOptions, total=False):
    """The options of `pack`, which describes them."""

    src: str
    dst: str
    weight: str | None
    directed: bool
    drop_nulls: bool
    part: str | None


class GraphOptions(PackOptions, total=False):
    """What every algorithm takes: how to pack its graph, if that is not packed yet."""

    k: int | Plan | None


def check_options(options: Mapping[str, Any]) -> None:
    """Refuse what is wrong whatever the graph is."""
    if unknown := options.keys() - GraphOptions.__annotations__:
        raise TypeError(f"there is no option {min(unknown)!r}")
    # A graph that needs no plan or no runner would not notice.
    for name, choices in (("strategy", STRATEGIES), ("runner", RUNNERS)):
        if options.get(name) is not None:
            check_choice(name, options[name], choices)
    check_switch("directed", options.get("directed", True))


def fitting_of(options: Mapping[str, Any]) -> FitOptions:
    """Return those options that decide a plan, and those of the engine if the fit runs on it."""
    names = set(FitOptions.__annotations__)
    names -= {"task_memory", "runner"} - set(STRATEGIES[options.get("strategy") or DEFAULT].options)
    return cast(FitOptions, {x: y for x, y in options.items() if x in names and y is not None})
