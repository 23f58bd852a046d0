"""The options that `pack` and all algorithms share, and their documentation."""

import inspect
import re
import textwrap
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar, cast

from pyspark.sql import DataFrame

from spark_bis.checks import check_choice, check_option_names, check_switch
from spark_bis.engine.planning.inputs import RUNNERS
from spark_bis.partitioning.options import FitOptions
from spark_bis.partitioning.plan import Plan
from spark_bis.partitioning.strategies import DEFAULT, STRATEGIES

_Function = TypeVar("_Function", bound=Callable[..., Any])


class SharedOptions(FitOptions, total=False):
    """The options of `pack` and of every algorithm. `_OPTION_DOCS` describes them."""

    src: str
    dst: str
    weight: str | None
    directed: bool
    drop_nulls: bool
    part: str | None


class PackOptions(SharedOptions, total=False):
    """The keyword options of `pack`."""

    vertices: DataFrame | None
    edge_columns: Sequence[str]


class PregelOptions(SharedOptions, total=False):
    """The options of `pregel`, which has a parameter `vertices` of its own."""

    k: int | Plan | None


class GraphOptions(PregelOptions, total=False):
    """The options of every other algorithm."""

    vertices: DataFrame | None


_OPTION_DOCS = {
    "graph": """DataFrame, GraphFrame or PackedGraph
        The edges, a GraphFrame (whose isolated vertices count too), or the result of `pack`. Ids
        are integers, strings or binary. A packed graph has already fixed all options below except
        `directed`, `runner` and `progress`.""",
    "src": """str, default "src"
        The column that holds each edge's source.""",
    "dst": """str, default "dst"
        The column that holds each edge's target.""",
    "weight": """str, optional
        A column of edge weights, which must be finite numbers from 0 up.""",
    "directed": """bool, default True
        If False, every edge leads both ways.""",
    "vertices": """DataFrame, optional
        Rows whose column `id` names a vertex, even if that vertex has no edge.""",
    "edge_columns": """list of str, optional
        Columns of numbers, booleans or times to keep with the edges, for `pregel`.""",
    "drop_nulls": """bool, default False
        Whether to skip rows with a null id. Otherwise such a row is an error.""",
    "k": """int or Plan, optional
        The number of parts, or a plan to follow. The default is one part for each worker, which
        sends the fewest bytes. It does not change the result.""",
    "part": """str, optional
        A column that already holds each edge's part, such as the one that `assign` adds.""",
    "strategy": """{"balanced", "bisp", "dbisp", "clustered", "refined"}, optional
        How to partition the edges; see `fit_plan`. By default "balanced" is used where
        partitioning pays, which is on more than four workers.""",
    "seed": """int, default 0
        The seed of the partitioning hash.""",
    "system": """{"best", "paper"}, System or collection of sets, optional
        The sets of parts that vertices are assigned to; see `make_plan`.""",
    "heavy_degree": """int, optional
        The degree from which a vertex's edges are spread over all parts; see `fit_plan`.""",
    "allow_heavy": """bool, default True
        If False, no vertex's edges are spread over all parts; see `fit_plan`.""",
    "max_imbalance": """float, optional
        Search for a plan whose largest part is at most this many times the mean part.""",
    "effort": """int, optional
        How long the strategies "clustered" and "refined" search, from 1 to 10.""",
    "task_memory": """int or str, optional
        The memory that one Python task may use for the graph, in bytes or as a string such as
        "2g". By default it is what the executor's container has outside the JVM's heap for each
        task, or 1 GiB where nothing limits that. What does not fit goes to local disk, or for
        some algorithms to more workers.""",
    "runner": """{"resident", "shuffle"}, optional
        Forces the way in which workers exchange messages: directly, or through Spark's shuffle.
        By default the fastest way that the cluster allows is used; `explain` tells which.""",
    "progress": """callable, optional
        Called with a line of text at each step. By default the lines go to the logger "spark_bis"
        at level INFO.""",
}
_SECTION_AFTER_PARAMETERS = re.compile(r"(?m)^(?!Parameters)[A-Z][A-Za-z ]+\n-{3,}$")


def with_graph_options(function: _Function) -> _Function:
    """Add `graph` and the shared options to a docstring's Parameters, unless it describes them."""
    docstring = inspect.cleandoc(function.__doc__ or "")
    parameters = inspect.signature(function).parameters
    option_types = (PackOptions, PregelOptions, GraphOptions)
    annotation = str(parameters["options"].annotation)
    option_type = next(kind for kind in option_types if kind.__name__ in annotation)
    described = ", ".join(re.findall(r"(?m)^([\w, ]+) : ", docstring)).split(", ")
    entries = {}
    for name, text in _OPTION_DOCS.items():
        if name not in described and (name in option_type.__annotations__ or name in parameters):
            kind, _, description = text.partition("\n")
            entries[name] = (
                f"{name} : {kind}\n{textwrap.indent(textwrap.dedent(description), '    ')}\n"
            )

    following = _SECTION_AFTER_PARAMETERS.search(docstring)
    end = following.start() if following else len(docstring)
    head = docstring[:end].rstrip() + "\n"
    heading = "Parameters\n----------\n"
    if heading not in head:
        head += f"\n{heading}"
    head = head.replace(heading, heading + entries.pop("graph", ""))
    function.__doc__ = f"{head}{''.join(entries.values())}\n{docstring[end:]}"
    return function


def check_options(options: Mapping[str, Any], function: Callable[..., Any] | str) -> None:
    """Refuse options that are wrong whatever the graph is, even if this run would not use them."""
    known = set(GraphOptions.__annotations__)
    if callable(function):
        known |= inspect.signature(function).parameters.keys() - {"graph", "edges", "options"}
    check_option_names(options, sorted(known), getattr(function, "__name__", str(function)))
    if options.get("strategy") is not None:
        check_choice("strategy", options["strategy"], STRATEGIES)
    if options.get("runner") is not None:
        check_choice("runner", options["runner"], RUNNERS)
    check_switch("directed", options.get("directed", True))


def fit_options_in(options: Mapping[str, Any]) -> FitOptions:
    """Return the options that go to `fit_plan`."""
    names = set(FitOptions.__annotations__)
    if "runner" not in STRATEGIES[options.get("strategy") or DEFAULT].options:
        names -= {"task_memory", "runner"}
    given = {name: value for name, value in options.items() if name in names and value is not None}
    return cast(FitOptions, given)


def plan_options_in(options: Mapping[str, Any]) -> list[str]:
    """Return the names of the given options that decide each edge's part."""
    return sorted(fit_options_in(options).keys() - {"progress", "task_memory", "runner"})
