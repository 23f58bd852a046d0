"""The commands. Each stands beside its flags, and returns its result as JSON and as text."""

from spark_bis.cli.commands import algorithms, partitioning, structure
from spark_bis.cli.flags import Command

COMMANDS = {
    name.replace("_", "-"): command
    for module in (partitioning, algorithms, structure)
    for name, command in vars(module).items()
    if isinstance(command, Command)
}
