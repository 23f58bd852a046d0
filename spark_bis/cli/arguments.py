"""The parser of all commands."""

import argparse
from typing import Any, NoReturn

from spark_bis import __version__
from spark_bis.cli.commands import COMMANDS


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
    for name, command in COMMANDS.items():
        purpose, epilog = command.purpose, f"example:\n  spark-bis {name} {command.example}"
        sub = commands.add_parser(name, help=purpose, description=purpose, epilog=epilog)
        sub.set_defaults(parser=sub)
        sub.add_argument("--json", action="store_true", help="print one JSON object")
        sub.add_argument(
            "-v", "--verbose", action="store_true", help="show each step and Spark's log"
        )
        for add in command.flags:
            add(sub)
    return parser
