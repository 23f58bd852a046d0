"""The entry point of `spark-bis`, `python -m spark_bis` and the scripts in jobs/."""

import json
import logging
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from spark_bis.cli.arguments import build_parser
from spark_bis.cli.commands import COMMANDS
from spark_bis.cli.console import Console
from spark_bis.cli.context import Context
from spark_bis.errors import BisError, BisWarning
from spark_bis.spark.session import plain_errors


def main(argv: Sequence[str] | None = None, conf_dir: Path | None = None) -> int:
    """Run a command, and return its exit code: 2 for bad input, 1 for a failed job."""
    args = build_parser().parse_args(argv)
    console = Console(args.verbose)

    def show(message: Any, category: type[Warning], *_: Any, **__: Any) -> None:
        if args.verbose or issubclass(category, BisWarning):
            console.problem("warning", str(message))

    try:
        with warnings.catch_warnings(), plain_errors():
            warnings.showwarning = show
            warnings.simplefilter("always", BisWarning)
            # PySpark logs a query's stack trace before it raises the same error.
            logging.disable(logging.NOTSET if args.verbose else logging.CRITICAL)
            values, text = COMMANDS[args.command](Context(args, console, conf_dir))
    except BisError as error:
        console.problem("error", str(error))
        return 2
    except KeyboardInterrupt:
        console.note("spark-bis: interrupted")
        return 130
    except Exception as error:
        if args.verbose:
            raise
        console.problem("error", f"{_root_cause(error)}; --verbose shows the details")
        return 1
    finally:
        logging.disable(logging.NOTSET)
        console.finish()
    print(json.dumps(values) if args.json else text)
    return 0


def _root_cause(error: Exception) -> str:
    """Return the innermost message of a Java stack trace, or else the error's first line."""
    text = str(error)
    causes: list[str] = re.findall(r"(?m)^(?:Caused by)?: (?:[\w.$]+: )?(.+)", text)
    cause = causes[-1] if causes else text.partition("\n")[0]
    return cause[:500] or type(error).__name__
