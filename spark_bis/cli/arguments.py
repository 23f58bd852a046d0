"""The commands' arguments and help."""

import argparse
from typing import Any, NoReturn

from spark_bis import __version__
from spark_bis.partitioning.strategies import DEFAULT, STRATEGIES
from spark_bis.readers.reading import FORMATS
from spark_bis.systems.construct import CONSTRUCTIONS

_INPUT = "an edge file, a folder, a glob or a catalog table"


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # No abbreviations: a flag added later would break scripts that relied on one.
        formatter = argparse.RawDescriptionHelpFormatter
        super().__init__(formatter_class=formatter, allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"spark-bis: error: {message}; see {self.prog} --help\n")


def build_parser() -> argparse.ArgumentParser:
    """Return the parser of all commands."""
    parser = _Parser(
        prog="spark-bis",
        description="Split a graph's edges into k even parts, with few copies of each vertex.",
        epilog="example:\n  spark-bis partition edges.csv layout -k 32",
    )
    parser.add_argument("--version", action="version", version=f"spark-bis {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str, example: str) -> argparse.ArgumentParser:
        epilog = f"example:\n  spark-bis {name} {example}"
        sub = commands.add_parser(name, help=purpose, description=purpose, epilog=epilog)
        sub.add_argument("--json", action="store_true", help="print one JSON object")
        sub.add_argument(
            "-v", "--verbose", action="store_true", help="show each step and Spark's log"
        )
        return sub

    sub = command("partition", "store edges as a layout of k parts", "edges.csv layout -k 32")
    sub.add_argument("input", metavar="INPUT", help=_INPUT)
    sub.add_argument("output", metavar="OUTPUT", help="the layout's folder")
    sub.add_argument("-k", type=int, help="the number of parts")
    sub.add_argument("--plan", metavar="FILE", help="apply a saved plan instead of fitting one")
    mode = sub.add_mutually_exclusive_group()
    mode.add_argument("--overwrite", action="store_true", help="replace the layout at OUTPUT")
    mode.add_argument("--append", action="store_true", help="add to the layout, under its plan")
    _add(sub, _fitting, _hashing, _reading, _spark)

    sub = command("evaluate", "measure a stored layout", "layout --json")
    sub.add_argument("input", metavar="OUTPUT", help="a layout, or with --part any edges")
    sub.add_argument("--part", metavar="COLUMN", help="read the parts from this column")
    sub.add_argument("-k", type=int, help="with --part, the number of parts")
    _add(sub, _reading, _spark)

    sub = command(
        "compare", "score our strategies beside GraphX's", "edges.csv -k 32 --report r.html"
    )
    sub.add_argument("input", metavar="INPUT", help=_INPUT)
    sub.add_argument("-k", type=int, required=True, help="the number of parts")
    sub.add_argument(
        "--strategies", nargs="+", choices=STRATEGIES, help="default: all but clustered and refined"
    )
    sub.add_argument("--report", metavar="FILE.html", help="also write a page of charts")
    _add(sub, _hashing, _reading, _spark)

    sub = command("plan", "save a plan for later use", "edges.csv -k 32 -o plan.json")
    sub.add_argument("input", metavar="INPUT", nargs="?", help=f"{_INPUT}; none gives bisp")
    sub.add_argument("-k", type=int, required=True, help="the number of parts")
    sub.add_argument("-o", "--output", metavar="FILE", required=True, help="the plan file")
    sub.add_argument("--overwrite", action="store_true", help="replace the plan at FILE")
    _add(sub, _fitting, _hashing, _reading, _spark)

    sub = command("components", "find the connected components", "pairs.csv groups")
    _add(sub, _job, _fitting, _hashing, _reading, _spark)

    sub = command("pagerank", "rank the vertices by PageRank", "edges.csv ranks --iterations 10")
    sub.add_argument(
        "--iterations", type=int, metavar="N", help="so many rounds; at most, with a tolerance"
    )
    sub.add_argument(
        "--tolerance",
        type=float,
        metavar="X",
        help="the mean change at which to stop (default: 1e-6)",
    )
    sub.add_argument("--damping", type=float, default=0.85, metavar="X", help="default: 0.85")
    _add_ids(sub, "personalise: jump only to these vertices", required=False)
    _add(sub, _walking, _job, _fitting, _hashing, _reading, _spark)

    sub = command(
        "paths", "find the shortest paths from some sources", "edges.csv distances --sources 1 7"
    )
    _add_ids(sub, "the vertices to start from", required=True)
    _add(sub, _walking, _job, _fitting, _hashing, _reading, _spark)

    sub = command("system", "show how the system for k parts is built", "-k 128")
    sub.add_argument("-k", type=int, required=True, help="the number of parts")
    sub.add_argument("--system", choices=CONSTRUCTIONS, default="best", help="default: best")

    sub = command(
        "demo", "partition a generated graph beside GraphX, and find its components", "-k 64"
    )
    sub.add_argument("-k", type=int, default=32, help="the number of parts (default: 32)")
    sub.add_argument("--edges", type=int, default=200_000, help="default: 200000")
    _add(sub, _spark)
    return parser


def _add(parser: argparse.ArgumentParser, *groups: Any) -> None:
    for group in groups:
        group(parser)


def _job(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("input", metavar="INPUT", help=f"{_INPUT}, or a layout")
    add(
        "output",
        metavar="OUTPUT",
        help="a folder for the result: Parquet, or CSV if it ends in .csv",
    )
    add(
        "-k",
        type=int,
        help="the number of parts (default: 1 if the graph fits a task, else enough)",
    )
    add("--task-memory", metavar="SIZE", help="what a Python task may use (default: 1g)")
    add("--overwrite", action="store_true", help="replace the result at OUTPUT")


def _walking(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--weight", metavar="COLUMN", help="the edges' weights")
    parser.add_argument("--undirected", action="store_true", help="every edge leads both ways")


def _add_ids(parser: argparse.ArgumentParser, purpose: str, required: bool) -> None:
    parser.add_argument(
        "--sources",
        "--source",
        nargs="+",
        action="extend",
        metavar="ID",
        required=required,
        help=purpose,
    )


def _fitting(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("fitting").add_argument
    add("--strategy", choices=STRATEGIES, help=f"default: {DEFAULT}")
    add("--heavy-degree", type=int, metavar="D", help="the degree from which a vertex is heavy")
    add(
        "--no-heavy",
        dest="allow_heavy",
        action="store_false",
        default=None,
        help="keep the rank bound on hubs too",
    )
    add("--max-imbalance", type=float, metavar="X", help="search until the parts are this even")
    add("--effort", type=int, metavar="N", help="for clustered and refined, 1 to 10")


def _hashing(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--seed", type=int, help="the seed of the hash (default: 0)")
    parser.add_argument("--system", choices=CONSTRUCTIONS, help="default: best")


def _reading(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading (each is detected unless given)").add_argument
    add("--format", metavar="F", help=", ".join(FORMATS))
    add("--src", metavar="C", help="the source column; _c0, _c1, ... without a header")
    add("--dst", metavar="C", help="the destination column")
    add("--delimiter", metavar="D", help="up to 8 characters, tab or whitespace")
    add("--header", action=argparse.BooleanOptionalAction, help="the first row names the columns")
    add("--encoding", metavar="E", help="utf-8, utf-16, or a code page such as cp1251")
    add("--comment", metavar="CHARS", help="what starts a comment; '' for nothing")
    add("--skip", type=int, metavar="N", help="lines above the header or the data")
    add("--multiline", action=argparse.BooleanOptionalAction, help="quoted fields span lines")
    add("--bipartite", action=argparse.BooleanOptionalAction, help="keep the two ends' ids apart")
    add("--string-ids", action="store_true", help="read ids as strings, whatever they look like")
    add("--drop-malformed", "--drop-nulls", action="store_true", help="drop and count bad rows")


def _spark(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("Spark (under spark-submit, give these to it)").add_argument
    add("--master", metavar="URL", help="a master, or sc://host for Connect (default: local)")
    add("--conf", metavar="KEY=VALUE", action="append", default=[], help="a Spark setting")
