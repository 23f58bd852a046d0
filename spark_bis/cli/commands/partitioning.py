"""The commands that make, store, measure and compare partitions."""

import os
import re
from argparse import ArgumentParser
from importlib.util import find_spec

from pyspark.sql import DataFrame

import spark_bis as bis
from spark_bis.checks import check_int, check_k
from spark_bis.cli import flags
from spark_bis.cli.algorithm_jobs import summarize_groups
from spark_bis.cli.context import Context
from spark_bis.cli.flag_names import replace_options_with_flags
from spark_bis.cli.flags import INPUT, command, flag
from spark_bis.cli.printing import Result, format_facts
from spark_bis.errors import BisError, warn
from spark_bis.graphs.generate import power_law
from spark_bis.layouts.batches import check_batch_id
from spark_bis.layouts.manifest import sources_of
from spark_bis.layouts.output import Output
from spark_bis.partitioning.plan_files import places_of
from spark_bis.partitioning.strategies import STRATEGIES
from spark_bis.readers.guessing.column_names import unused_name
from spark_bis.spark.storage import is_uri
from spark_bis.systems.bounds import grid_bound
from spark_bis.systems.construct import CONSTRUCTIONS

_K = flag("-k", type=int, required=True, help="the number of parts")


def _write_mode_flags(parser: ArgumentParser) -> None:
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--overwrite", action="store_true", help="replace the layout at OUTPUT")
    mode.add_argument(
        "--append", action="store_true", help="add the edges to the layout, using its plan"
    )


@command(
    "store edges as a layout of k parts",
    "edges.csv layout -k 32",
    flag("input", metavar="INPUT", help=INPUT),
    flag("output", metavar="OUTPUT", help="the layout's folder"),
    flag("-k", type=int, help="the number of parts"),
    flag("--plan", metavar="FILE", help="apply a saved plan instead of fitting one"),
    _write_mode_flags,
    flag("--batch-id", metavar="ID", help="with --append, add nothing if this batch is there"),
    *(flags.fitting, flags.hashing, flags.reading, flags.spark),
)
def partition(context: Context) -> Result:
    """Read the edges, fit or load a plan, and store the layout."""
    args = context.args
    needs_fit = not (args.plan or args.append)
    if args.k is not None:
        check_k(args.k)
    elif needs_fit:
        raise BisError("give the number of parts with -k, or a saved plan with --plan")
    check_batch_id(args.batch_id, args.append)
    plan = None if args.plan is None else _load_plan(context, args.plan)
    if plan and args.k not in (None, plan.k):
        raise BisError(f"the plan {args.plan} has {plan.k} parts, not {args.k}; leave -k out")
    # Check the output before reading the input, which can take a long time.
    output = Output.at(context.spark, args.output)
    output.check(context.input_paths, args.overwrite, args.append)

    reading = context.read(often=needs_fit and args.strategy != "bisp")
    output.check(sources_of(reading.edges), args.overwrite, args.append)
    edges = _rename_part_columns(reading.edges)
    options = context.fit_options
    if needs_fit:
        plan = bis.fit_plan(edges, args.k, progress=context.console.progress, **options)
        options = {}
    context.console.progress("shuffling, writing and measuring")
    metrics = bis.write_partitioned(
        edges,
        args.output,
        plan or args.k,
        overwrite=args.overwrite,
        append=args.append,
        batch_id=args.batch_id,
        **options,
    )
    return {**metrics.to_dict(), "dropped_rows": reading.dropped}, _format_metrics(metrics)


def _rename_part_columns(edges: DataFrame) -> DataFrame:
    """Give another name to a column called `part`, because a layout needs that name."""
    for name in [name for name in edges.columns if name.lower() == "part"]:
        new_name = unused_name(name, {other.lower() for other in edges.columns})
        warn(
            f"the input's column {name!r} is stored as {new_name!r}, because layouts use that name"
        )
        edges = edges.withColumnRenamed(name, new_name)
    return edges


@command(
    "measure a stored layout",
    "layout --json",
    flag("input", metavar="OUTPUT", help="a layout, or with --part any edges"),
    flag("--part", metavar="COLUMN", help="read the parts from this column"),
    flag("-k", type=int, help="with --part, the number of parts"),
    *(flags.reading, flags.spark),
)
def evaluate(context: Context) -> Result:
    """Measure a stored layout, or any edges that have a column of part numbers."""
    args = context.args
    if args.part:
        edges = context.read().edges
    else:
        context.warn_of_unused_flags(flags.reading, "without --part the input is read as a layout")
        edges = bis.read_partitioned(context.spark, args.input)
    context.console.progress("measuring")
    metrics = bis.evaluate(edges, part=args.part, k=args.k)
    return metrics.to_dict(), _format_metrics(metrics)


@command(
    "score our strategies beside GraphX's",
    "edges.csv -k 32 --report r.html",
    flag("input", metavar="INPUT", help=INPUT),
    _K,
    flag(
        "--strategies", nargs="+", choices=STRATEGIES, help="default: all but clustered and refined"
    ),
    flag("--report", metavar="FILE.html", help="also write a page of charts"),
    *(flags.hashing, flags.reading, flags.spark),
)
def compare(context: Context) -> Result:
    """Score the strategies, and write the report if asked to."""
    args = context.args
    options = context.fit_options
    check_k(args.k)
    if args.report and not args.report.lower().endswith((".html", ".htm")):
        raise BisError(f"--report must name an .html file, got {args.report}")
    if args.report and not os.path.isdir(os.path.dirname(args.report) or "."):
        raise BisError(f"the folder of {args.report} does not exist; make it first")
    if args.strategies:
        options["strategies"] = args.strategies
    edges = context.read(often=True).edges
    comparison = bis.compare(edges, args.k, progress=context.console.progress, **options)
    if args.report:
        comparison.save_report(args.report, title=args.input)
    # This command has no --strategy itself. The advice is for the commands that partition.
    text = re.sub(r'strategy="(\w+)"', r"--strategy \1", str(comparison))
    return comparison.to_dict(), replace_options_with_flags(text, args.parser)


@command(
    "save a plan for later use",
    "edges.csv -k 32 -o plan.json",
    flag("input", metavar="INPUT", nargs="?", help=f"{INPUT}; without one, the plan is bisp"),
    _K,
    flag("-o", "--output", metavar="FILE", required=True, help="the plan file"),
    flag("--overwrite", action="store_true", help="replace the plan at FILE"),
    *(flags.fitting, flags.hashing, flags.reading, flags.spark),
)
def plan(context: Context) -> Result:
    """Fit a plan to the input, or make a bisp plan if there is no input, and save it."""
    args = context.args
    options = context.fit_options
    check_k(args.k)
    if not args.input:
        tuning_options = options.keys() - {"seed", "system", "strategy"}
        if tuning_options or args.strategy not in (None, "bisp"):
            raise BisError("only plain bisp needs no data; name an INPUT to fit this plan to")
        context.warn_of_unused_flags(flags.reading, "there is no INPUT to read")
    if args.input or is_uri(args.output):
        context.spark  # noqa: B018 - start the session, because it decides what the path means.
    else:
        context.warn_of_unused_flags(flags.spark, "this plan is made and saved without Spark")
    _check_plan_output(args.output, args.overwrite)

    if args.input:
        edges = context.read(often=True).edges
        new_plan = bis.fit_plan(edges, args.k, progress=context.console.progress, **options)
    else:
        new_plan = bis.make_plan(args.k, **options)
    new_plan.save(args.output)
    facts = {
        "strategy": new_plan.strategy,
        "parts": new_plan.k,
        "max_rank": new_plan.system.max_rank,
        "heavy_vertices": len(new_plan.heavy),
        "imbalance": new_plan.fitted_imbalance,
    }
    return facts, format_facts({**facts, "saved_to": args.output})


def _check_plan_output(path: str, overwrite: bool) -> None:
    """Raise BisError unless the path is free, or holds a plan that may be replaced."""
    if not any(storage.stat(place) for storage, place in places_of(path)):
        return
    if not overwrite:
        raise BisError(f"{path} exists; replace it with --overwrite")
    try:
        bis.load_plan(path)
    except BisError:
        raise BisError(f"{path} is not a plan, so it is kept; write elsewhere") from None


@command(
    "show how the system for k parts is built",
    "-k 128",
    _K,
    flag("--system", choices=CONSTRUCTIONS, default="best", help="default: best"),
)
def system(context: Context) -> Result:
    """Show how a system is built, and compare its rank with the paper's, GraphX's and the bound."""
    k = context.args.k
    built = bis.build_system(k, construction=context.args.system)
    paper = bis.build_system(k, construction="paper")
    facts = {
        "k": k,
        "construction": built.name,
        "average_rank": built.average_rank,
        "max_rank": built.max_rank,
        "imbalance": built.imbalance,
        "lower_bound": bis.rank_lower_bound(k),
        "paper_average_rank": paper.average_rank,
        "paper_max_rank": paper.max_rank,
        "grid_2d_max_rank": grid_bound(k),
    }
    return facts, format_facts(facts)


@command(
    "partition a generated graph beside GraphX, and find its components",
    "-k 64",
    flag("-k", type=int, default=32, help="the number of parts (default: 32)"),
    flag("--edges", type=int, default=200_000, help="the number of edges (default: 200000)"),
    flags.spark,
)
def demo(context: Context) -> Result:
    """Compare the strategies on a generated graph, and find its components."""
    k = check_k(context.args.k)
    edge_count = check_int("--edges", context.args.edges, 1, 10**12)
    progress = context.console.progress
    edges = power_law(context.spark, edge_count, vertices=max(edge_count // 40, 10))
    comparison = bis.compare(edges, k, strategies=["balanced", "bisp"], progress=progress)
    facts = comparison.to_dict()
    text = f"A generated power-law graph: {comparison}\n\n"
    if not (find_spec("pandas") and find_spec("pyarrow")):
        return facts, text + "With the extra [algorithms], the demo also finds its components."
    try:
        components, _ = summarize_groups(bis.connected_components(edges, progress=progress))
    except BisError as error:  # For example, a cluster's executors may lack spark_bis.
        return facts, f"{text}Its components were not found: {error}"
    text += f"Its connected components, by spark-bis components:\n{format_facts(components)}"
    return facts | components, text


def _load_plan(context: Context, path: str) -> bis.Plan:
    if is_uri(path) or not os.path.exists(path):
        context.spark  # noqa: B018 - start the session, through which such a path is read.
    return bis.load_plan(path)


def _format_metrics(metrics: bis.Metrics) -> str:
    facts = metrics.to_dict()
    sizes = facts.pop("part_sizes")
    return format_facts({**facts, "part_sizes": f"{min(sizes):,} to {max(sizes):,}"})
