"""Run a program on workers in this process, as the resident runner or the shuffle runner would."""

import itertools
import pickle
from collections import defaultdict

import numpy as np

from spark_bis.engine.api import EdgeBatch, Worker, build_routes, run_in_process, run_to_end
from spark_bis.engine.local.graph import build_local_graph
from spark_bis.engine.local.serialization import deserialize, serialize
from spark_bis.engine.runners.interface import TaskCode
from spark_bis.engine.runners.shuffle_task import ShuffleTask, checkpoint_rows
from spark_bis.engine.storage.graph_rows import graph_rows
from spark_bis.engine.storage.loading import Loader
from spark_bis.engine.storage.rows import Kind, Row, partition_key, rows_for_self
from spark_bis.engine.storage.task_reports import read_report


def workers_of(edges, count, lone=(), where=None, memory=1 << 30):
    """Edges are rows of two ids and any values; by default each goes to a random worker."""
    table = edges if isinstance(edges, np.ndarray) else None
    columns = table.T if table is not None else list(map(np.array, zip(*edges, strict=True)))
    u, v, *values = columns if len(columns) else [np.empty(0, np.int64)] * 2
    where = np.random.default_rng(count).integers(count, size=len(u)) if where is None else where
    lone = np.array(lone, np.int64)
    parts = [
        build_local_graph(
            [EdgeBatch(u[where == w], v[where == w], [x[where == w] for x in values])],
            [lone[lone % count == w]],
            [x.dtype for x in values],
        )
        for w in range(count)
    ]
    routes = run_in_process([build_routes(w, count, part) for w, part in enumerate(parts)])
    return [Worker(w, count, parts[w], routes[w], memory) for w in range(count)]


def run(program, workers, given=(), replay=False, traffic=None, lines=None, facts=None):
    """Return the result's columns as lists. `given` has ids, and then columns of numbers."""
    given = [np.asarray(column) for column in given]
    order = np.argsort(given[0], kind="stable") if given else None
    shares = [[x[order][w :: len(workers)] for x in given] for w in range(len(workers))]
    say = (lines if lines is not None else []).append
    if replay:
        results, found = replayed(program, workers, shares, say)
    else:
        fresh = [
            Worker(x.index, x.count, x.graph, x.routes, x.memory, shares[x.index]) for x in workers
        ]
        fresh[0].report_progress, states = say, [program.new_state() for _ in workers]
        steps = [run_to_end(program, *pair) for pair in zip(fresh, states, strict=True)]
        results, found = run_in_process(steps, traffic), program.summary(fresh[0], states[0])
    (facts if facts is not None else {}).update(found)
    columns = zip(*results, strict=True)
    return [[value for piece in column for value in piece.tolist()] for column in columns]


def mapping(columns):
    """Two columns as a dict; no key may come twice."""
    found = dict(zip(*columns, strict=True)) if columns else {}
    assert len(found) == len(columns[0] if columns else ())
    return found


def messages_in(rows):
    return [row for row in rows if row.kind in (Kind.MESSAGE, Kind.RESULT)]


def replayed(program, workers, shares, say, checkpoint_every=5, finish_after=None, traffic=None):
    """Run the shuffle runner's tasks. Return the results and the summary.

    `traffic` receives the bytes of each kind of row that an exchange shuffles.
    """
    code = TaskCode(program, len(workers), [column[:0] for column in shares[0][1:]])
    task = ShuffleTask(Loader(True, (), workers[0].memory), code)
    cached, moved = [], []
    for worker, share in zip(workers, shares, strict=True):
        cached += graph_rows(worker.index, worker.graph)
        cached += rows_for_self(Kind.ROUTES, worker.index, worker.routes)
        moved.append(Row(Kind.VERTEX_ROWS, partition_key(worker.index), 0, 0, serialize(share)))

    def run_tasks(function, left_out=None):
        by_key = defaultdict(list)
        for row in cached + moved:
            if row.kind != left_out:
                by_key[row.key].append(row)
        return [row for w in range(len(workers)) for row in function(w, by_key[partition_key(w)])]

    def advance(paused_at):
        """The first time at each exchange, check that a task without edges fails or agrees."""
        output = run_tasks(task.advance)
        if paused_at not in checked:
            checked.add(paused_at)
            without_edges = run_tasks(task.advance, Kind.EDGE_COLUMNS)
            reports = [pickle.loads(row.data) for row in without_edges if row.kind == Kind.REPORT]
            if all(report.status != "failed" for report in reports):
                assert messages_in(without_edges) == messages_in(output)
                return without_edges
        return output

    checked, paused_at = {""}, ""
    for exchange in itertools.count(1):
        if finish_after is not None and exchange > finish_after:
            moved = list(task.finish_together(cached + moved))
        else:
            moved = advance(paused_at)
        reports = [read_report(row.data) for row in moved if row.kind == Kind.REPORT]
        assert len({report.status for report in reports}) == 1
        paused_at = reports[0].exchange
        for line in reports[0].lines:
            say(line)
        if reports[0].status == "done":
            results = [deserialize(row.data) for row in moved if row.kind == Kind.RESULT]
            return results, reports[0].summary
        if traffic is not None:
            traffic.append(
                {kind: sum(len(x.data) for x in moved if x.kind == kind) for kind in Kind}
            )
        if exchange % checkpoint_every == 0:
            saved = run_tasks(checkpoint_rows)
            graph_kinds = Kind.GRAPH, Kind.EDGE_COLUMNS, Kind.ROUTES, Kind.CONSTANTS
            cached = [row for row in saved if row.kind in graph_kinds]
            moved = [row for row in saved if row.kind not in graph_kinds]
