"""What the tasks of every runner do to start a program on a worker, and to end it."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from typing import Any

import numpy as np

from spark_bis.engine.api.graph import Graph
from spark_bis.engine.api.program import Program
from spark_bis.engine.api.worker import Worker
from spark_bis.engine.local.arrays import factorize, take_rows
from spark_bis.engine.local.graph import LocalGraph
from spark_bis.engine.local.serialization import Stored
from spark_bis.engine.planning.memory import format_bytes
from spark_bis.engine.spilling.batches import merge
from spark_bis.engine.spilling.grid import Grid
from spark_bis.engine.spilling.peers import Peers
from spark_bis.engine.spilling.store import Store
from spark_bis.engine.storage.rows import Row


def open_worker(
    program: Program[Any],
    peers: Peers,
    memory: int,
    data: LocalGraph | Grid,
    routes: Any,
    vertex_rows: Sequence[Stored],
    report_progress: Callable[[str], object],
) -> Worker | Graph:
    """Return what the phases of a program receive."""
    worker: Worker | Graph
    if program.needs.spills:
        worker = Graph(peers, data, routes)
        worker.vertex_rows = vertex_rows
    else:
        assert isinstance(data, LocalGraph)
        worker = Worker(peers.index, peers.count, data, routes, memory)
        if vertex_rows:
            columns = merge([piece.load() for piece in vertex_rows])
            order = np.argsort(factorize(columns[0])[1], kind="stable")
            worker.vertex_rows = [take_rows(column, order) for column in columns]
    worker.report_progress = report_progress
    return worker


def describe_spill(task_memory: int, disk_bytes: int) -> str:
    """Return the line of progress for a graph that has gone to disk."""
    return (
        f"the graph does not fit the {format_bytes(task_memory)} that a task has, so each worker "
        f"spills about {format_bytes(disk_bytes)} to its executor's local disk"
    )


def close_after(store: Store, rows: Iterator[Row]) -> Iterator[Row]:
    """Yield a task's rows, and then free its disk. Spark keeps the process for later tasks."""
    with closing(store):
        yield from rows
