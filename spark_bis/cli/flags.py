"""How a command declares its flags, and the groups of flags that several commands share."""

from argparse import ArgumentParser, BooleanOptionalAction
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from spark_bis.cli.context import Context
from spark_bis.cli.printing import Result
from spark_bis.engine.runners.choosing import RUNNERS
from spark_bis.partitioning.strategies import DEFAULT, STRATEGIES
from spark_bis.readers.reading import FORMATS
from spark_bis.systems.construct import CONSTRUCTIONS

Flags = Callable[[ArgumentParser], object]
Run = Callable[[Context], Result]
INPUT = "an edge file, a folder, a glob or a catalog table"


@dataclass(frozen=True)
class Command:
    """A command, with what its help says."""

    run: Run
    purpose: str
    example: str
    flags: tuple[Flags, ...]


def command(purpose: str, example: str, *flags: Flags) -> Callable[[Run], Command]:
    """Make a function a command of the same name. `example` is what follows that name."""
    return lambda run: Command(run, purpose, example, flags)


def flag(*names: str, **options: Any) -> Flags:
    """Declare one flag or positional argument, as `add_argument` takes it."""
    return lambda parser: parser.add_argument(*names, **options)


def fitting(parser: ArgumentParser) -> None:
    """Add the flags of the strategies."""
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
    add = parser.add_argument_group("workers (of algorithms, clustered and refined)").add_argument
    add("--task-memory", metavar="SIZE", help="what a Python task may use, such as 4g")
    add("--runner", choices=RUNNERS, help="how workers exchange messages (default: the best)")


def hashing(parser: ArgumentParser) -> None:
    """Add the flags of the hash and the system."""
    parser.add_argument("--seed", type=int, help="the seed of the hash (default: 0)")
    parser.add_argument("--system", choices=CONSTRUCTIONS, help="default: best")


def reading(parser: ArgumentParser) -> None:
    """Add the flags of `read_edges`."""
    add = parser.add_argument_group("reading (each is detected unless given)").add_argument
    add("--format", metavar="F", help=", ".join(FORMATS))
    add("--src", metavar="C", help="the source column; _c0, _c1, ... without a header")
    add("--dst", metavar="C", help="the destination column")
    add("--delimiter", metavar="D", help="up to 8 characters, tab or whitespace")
    add("--header", action=BooleanOptionalAction, help="the first row names the columns")
    add("--encoding", metavar="E", help="utf-8, utf-16, or a code page such as cp1251")
    add("--comment", metavar="CHARS", help="what starts a comment; '' for nothing")
    add("--skip", type=int, metavar="N", help="lines above the header or the data")
    add("--multiline", action=BooleanOptionalAction, help="quoted fields span lines")
    add("--bipartite", action=BooleanOptionalAction, help="keep the two ends' ids apart")
    add("--null", metavar="TEXT", help="what stands for a missing id; '' for nothing")
    add("--string-ids", action="store_true", help="read ids as strings, whatever they look like")
    add("--drop-malformed", "--drop-nulls", action="store_true", help="drop and count bad rows")


def spark(parser: ArgumentParser) -> None:
    """Add the flags of the session."""
    add = parser.add_argument_group("Spark (under spark-submit, give these to it)").add_argument
    add("--master", metavar="URL", help="a master, or sc://host for Connect (default: local)")
    add("--conf", metavar="KEY=VALUE", action="append", default=[], help="a Spark setting")
