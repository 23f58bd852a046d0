"""The commands. Each stands beside its flags, and returns its result as JSON and as text."""

from spark_bis.cli.commands.algorithms import components, pagerank, paths
from spark_bis.cli.commands.partitioning import compare, demo, evaluate, partition, plan, system

COMMANDS = {
    command.run.__name__: command
    for command in (partition, evaluate, compare, plan, components, pagerank, paths, system, demo)
}
