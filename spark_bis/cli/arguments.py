"""Build the argument parser for all commands."""

import argparse
from typing import Any, NoReturn

from spark_bis import __version__
from spark_bis.checks import did_you_mean
from spark_bis.cli.commands import COMMANDS, COMMANDS_BY_JOB


class _Parser(argparse.ArgumentParser):
    """A parser that reports a mistake in one line, with a suggestion for a mistyped choice."""

    def __init__(self, **options: Any) -> None:
        # Abbreviations are off, because a flag added later would break scripts that rely on one.
        formatter = argparse.RawDescriptionHelpFormatter
        super().__init__(formatter_class=formatter, allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        separator = " See" if message.endswith("?") else "; see"
        self.exit(2, f"spark-bis: error: {message}{separator} {self.prog} --help\n")

    def _check_value(self, action: argparse.Action, value: Any) -> None:
        try:
            super()._check_value(action, value)
        except argparse.ArgumentError as error:
            suggestion = did_you_mean(value, action.choices or ())
            raise argparse.ArgumentError(action, error.message + suggestion) from None


def build_parser() -> argparse.ArgumentParser:
    """Return a parser with one subcommand for each entry of `COMMANDS`."""
    parser = _Parser(
        prog="spark-bis",
        description="Split a graph's edges into k even parts, and run graph algorithms on them.",
        epilog=f"{_list_commands()}\n\nexample:\n  spark-bis partition edges.csv layout -k 32",
    )
    parser.add_argument("--version", action="version", version=f"spark-bis {__version__}")
    subparsers = parser.add_subparsers(
        dest="command",
        required=True,
        metavar="COMMAND",
        help="one of those below; COMMAND --help describes it",
    )
    for name, command in COMMANDS.items():
        subparser = subparsers.add_parser(
            name,
            description=command.purpose,
            epilog=f"example:\n  spark-bis {name} {command.example}",
        )
        subparser.set_defaults(parser=subparser)
        subparser.add_argument("--json", action="store_true", help="print one JSON object")
        subparser.add_argument(
            "-v", "--verbose", action="store_true", help="show each step and Spark's log"
        )
        for add_flags in command.flags:
            add_flags(subparser)
    return parser


def _list_commands() -> str:
    """Return the commands under a heading for each job."""
    width = max(map(len, COMMANDS))
    sections = []
    for job, commands in COMMANDS_BY_JOB.items():
        lines = [f"  {name:<{width}}  {command.purpose}" for name, command in commands.items()]
        sections.append("\n".join([f"{job}:", *lines]))
    return "\n\n".join(sections)


def parse_arguments(argv: list[str] | None) -> argparse.Namespace:
    """Parse a command line. An unknown flag ends the program, with a suggestion if one fits."""
    args, unknown = build_parser().parse_known_args(argv)
    if unknown:
        flags = [flag for action in args.parser._actions for flag in action.option_strings]
        mistyped = unknown[0].partition("=")[0]
        suggestion = did_you_mean(mistyped, flags) if mistyped.startswith("--") else ""
        args.parser.error(f"unrecognized arguments: {' '.join(unknown)}{suggestion}")
    return args
