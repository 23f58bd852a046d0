"""The program that runs a user's functions in rounds."""

import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from spark_bis.algorithms.pregel.calls import call_function, locating_errors
from spark_bis.algorithms.pregel.combining import Combined, add_up_total, sum_column
from spark_bis.algorithms.pregel.values import (
    END_OF_TIME,
    NOT_A_TIME,
    ColumnType,
    Values,
    check_same_names,
    to_values,
    widest_type,
)
from spark_bis.algorithms.pregel.views import Columns, RoundFacts, any_in_row
from spark_bis.algorithms.steps.sums import combine_degrees, count_local_degrees
from spark_bis.algorithms.steps.vertex_rows import check_one_row_each
from spark_bis.engine.api import (
    ID,
    Array,
    EdgeMode,
    Exchanges,
    Needs,
    Phase,
    Program,
    Role,
    State,
    Worker,
    format_id,
    run_together,
)
from spark_bis.errors import BisError

PREGEL_NEEDS = Needs()
BUILT_IN_COLUMNS = ("index", "in_degree", "out_degree")
_PLAIN = ""
"""The name of the only column of messages that are arrays and not dicts."""
_NO_VERTEX = (-1, -(2**63), 2**63 - 1)
"""The indices that stand for no vertex: -1, and the maximum and the minimum of no messages."""
_BATCH_EDGES = 1 << 17
Types = dict[str, ColumnType]


class PregelState(State):
    """The state of `Pregel`. Columns have a row for each copy."""

    local_degrees: list[Array]
    values: dict[str, Values]
    result_names: list[str]
    """The columns that `start` or `update` has set."""
    changed: list[str]
    """The columns that the mirrors have not been told yet."""
    totals: dict[str, Any]
    total_shares: dict[str, list[Any]]
    messages: dict[str, Combined]
    directions: dict[str, list[str]]
    """The names of the functions that have sent each column of messages."""
    is_receiver: dict[str, Array]
    """For `send` and for `send_back`, marks the masters that have an edge to receive along."""
    round: int = 0
    reads_round: bool = False
    undone: int = 0
    """The number of this worker's vertices for which `until` does not hold."""
    undone_example: str = ""
    fingerprint: int = 0
    earlier_fingerprints: dict[str, list[int]]
    """All workers' fingerprints after the last round, and after the last power of two."""
    repeats_round: int | None = None
    """An earlier round after which all values were exactly what they are now."""
    overflow: str = ""
    summary: dict[str, Any]
    result: list[Any]


@dataclass(frozen=True)
class Pregel(Program[PregelState]):
    """Masters run `start` and `update`, and mirrors receive the columns that those have set.

    A function may return integers on one worker and floats on another. So the workers send their
    types along with their values. If the types differ, they convert the values and send again.
    """

    mode: EdgeMode
    functions: Mapping[str, Callable[..., Any]]
    """The user's functions by the name of their parameter. Those not given are left out."""
    combine: str | Mapping[str, str]
    rounds: int
    vertex_columns: Mapping[str, str] = field(default_factory=dict)
    """The name and the kind of each column in the vertex rows."""
    default: Any = None
    edge_columns: Mapping[str, str] = field(default_factory=dict)
    """The name and the kind of each column of the edges after the weight."""
    id_columns: Sequence[str] = ()
    stops_if_stuck: bool = False
    """Whether to end the run as soon as it is certain that `until` will never hold."""
    weight_factor: float = 1.0
    """The workers' weights are this many times the user's."""

    @property
    def needs(self) -> Needs:
        if "until" in self.functions:
            return PREGEL_NEEDS
        return replace(PREGEL_NEEDS, exchanges=2 * self.rounds + 3)

    def columns(self, summary: Mapping[str, Any]) -> dict[str, str]:
        """Number the columns. One that holds ids is followed by one that says which are real."""
        types = [ID]
        for name, (kind, width) in summary["types"].items():
            stored = "long" if kind in END_OF_TIME else kind
            if name in self.id_columns:
                types += [ID, "boolean"]
            else:
                types.append(stored if width is None else f"array<{stored}>")
        return {f"x{i}": sql for i, sql in enumerate(types)}

    def start(self, worker: Worker, state: PregelState) -> Phase:
        """Bring the user's columns to the masters, and count this worker's edges."""
        state.values = {}
        if self.vertex_columns:
            state.values = yield from self._deliver_vertex_columns(worker)
        counting = EdgeMode(self.mode.directed)
        state.local_degrees = [
            count_local_degrees(worker.graph, counting, outgoing) for outgoing in (False, True)
        ]
        return self.run_start

    def run_start(self, worker: Worker, state: PregelState) -> Phase:
        """Add the built-in columns, and call `start`."""
        counting = EdgeMode(self.mode.directed)
        in_degrees, out_degrees = yield from run_together(
            *(
                combine_degrees(worker, local, counting, outgoing, to_mirrors=False)
                for local, outgoing in zip(state.local_degrees, (False, True), strict=True)
            )
        )
        del state.local_degrees
        arrays = worker.routes.numbers, in_degrees.total, out_degrees.total
        built_in = [Values("long", array.astype(np.int64)) for array in arrays]
        state.values = dict(zip(BUILT_IN_COLUMNS, built_in, strict=True)) | state.values
        state.is_receiver = {"send": in_degrees.total > 0, "send_back": out_degrees.total > 0}
        state.totals = {}
        state.result_names = []
        state.earlier_fingerprints = {}
        state.undone = len(worker.masters)
        facts = RoundFacts(worker.vertices, 0, {})
        vertices = Columns(state.values, worker.masters, facts)
        with locating_errors("start", 0):
            _set_columns(worker, state, self._call(worker, state, "start", [vertices]))
        self._end_round(worker, state)
        return self.send_messages

    def send_messages(self, worker: Worker, state: PregelState) -> Phase:
        """Bring the mirrors and the totals up to date. Then stop, or call `send` on the edges."""
        with locating_errors("update" if state.round else "start", state.round):
            reports = yield from self._share_values(worker, state)
        undone = sum(report["undone"] for report in reports)
        if state.round:
            remark = f": {undone:,} vertices are not done" if "until" in self.functions else ""
            worker.report_progress(f"round {state.round}{remark}")
        if "until" in self.functions:
            _look_for_repetition(state, reports)
        is_stuck = self.stops_if_stuck and state.repeats_round is not None
        if state.round == self.rounds or not undone or is_stuck:
            state.summary = {
                "undone": undone,
                "undone_example": max(report["undone_example"] for report in reports),
                "overflow": next(filter(None, (report["overflow"] for report in reports)), ""),
                "rounds": state.round,
                "repeats_round": state.repeats_round,
            }
            return self.fetch_ids

        state.round += 1
        with locating_errors("totals", state.round):
            state.totals = _add_up_totals(reports)
        self._combine_local_messages(worker, state)
        return self.run_update

    def run_update(self, worker: Worker, state: PregelState) -> Phase:
        """Combine the messages at the masters, and call `update` and `until`."""
        with locating_errors("send", state.round):
            yield from self._gather_messages(worker, state)
        masters = worker.masters
        facts = RoundFacts(worker.vertices, state.round, state.totals)
        messages = {name: column.to_values() for name, column in state.messages.items()}
        del state.messages
        has_messages = [
            np.logical_or.reduce([state.is_receiver[function] for function in functions])
            for functions in state.directions.values()
        ]
        has_message = np.logical_or.reduce([np.zeros(worker.size, bool), *has_messages])
        old_values = state.values
        views = [
            Columns(old_values, masters, facts, has_message),
            Columns(messages, masters, facts),
        ]
        with locating_errors("update", state.round):
            lacks_message = ~np.logical_and.reduce([has_message, *has_messages])[masters]
            _set_columns(worker, state, self._call(worker, state, "update", views, lacks_message))

        if "until" in self.functions:
            views = [Columns(values, masters, facts) for values in (old_values, state.values)]
            with locating_errors("until", state.round):
                is_done = self._call(worker, state, "until", views)[_PLAIN].array
            undone = masters[any_in_row(is_done == 0)]
            state.undone = len(undone)
            state.undone_example = _describe_vertex(worker, state, undone[0]) if len(undone) else ""
        state.reads_round |= facts.round_was_read
        self._end_round(worker, state)
        return self.send_messages

    def fetch_ids(self, worker: Worker, state: PregelState) -> Phase:
        """Turn the indices in `id_columns` into ids."""
        columns = {name: state.values[name].array[worker.masters] for name in state.result_names}
        has_vertex = {name: _check_indices(worker, state, name) for name in self.id_columns}
        indices = [np.where(has_vertex[name], columns[name], 0) for name in has_vertex]
        ids = yield from run_together(*(worker.labels_of(x.astype(np.int64)) for x in indices))
        id_columns = dict(zip(has_vertex, ids, strict=True))
        state.result = [worker.graph.ids.take(worker.masters)]
        for name, column in columns.items():
            state.result += [id_columns[name], has_vertex[name]] if name in has_vertex else [column]
        state.summary["types"] = {name: list(state.values[name].type) for name in columns}
        del state.values
        return None

    def summary(self, worker: Worker, state: PregelState) -> dict[str, Any]:
        return state.summary

    def result(self, worker: Worker, state: PregelState) -> Sequence[Any]:
        return state.result

    @property
    def _given_columns(self) -> list[str]:
        return [*BUILT_IN_COLUMNS, *self.vertex_columns]

    def _deliver_vertex_columns(self, worker: Worker) -> Exchanges[dict[str, Values]]:
        delivery = yield from worker.deliver(worker.vertex_rows)
        fix = "give it a row, or pass default=0" if self.default is None else None
        check_one_row_each(worker, delivery, "vertex columns", fix)
        if len(delivery.unknown_ids):
            raise BisError(
                f"the vertex {format_id(delivery.unknown_ids, 0)} is not in the packed graph; "
                "leave its row out, or give vertices= to pack"
            )
        values = {}
        for (name, kind), rows in zip(self.vertex_columns.items(), delivery.columns, strict=True):
            if kind in END_OF_TIME:
                column = Values(kind, np.full(worker.size, NOT_A_TIME))
            else:
                column = to_values(self.default or False, worker.size)
                column = column.convert(widest_type(name, [ColumnType(kind), column.type]).kind)
            column.array[delivery.positions] = Values(kind, rows).convert(column.kind).array
            values[name] = column
        return values

    def _call(
        self,
        worker: Worker,
        state: PregelState,
        name: str,
        views: list[Columns],
        lacks_message: Array | None = None,
        rows: int | None = None,
    ) -> dict[str, Values]:
        """Call a function for the masters, or for some rows of edges, and report any overflow."""

        def function(*arguments: Columns) -> Any:
            if name == "update" and _PLAIN in arguments[1]:
                return self.functions[name](arguments[0], arguments[1][_PLAIN])
            returned = self.functions[name](*arguments)
            may_be_plain = name in ("send", "send_back") and not isinstance(returned, Mapping)
            return {_PLAIN: returned} if may_be_plain or name == "until" else returned

        rows = len(worker.masters) if rows is None else rows
        columns, overflow = call_function(function, views, rows)
        if overflow:
            row, returned, exact = overflow
            problem = f"an integer overflowed, so that it returned {returned} instead of {exact}"
            if lacks_message is not None and lacks_message[row]:
                vertex = format_id(worker.graph.ids, worker.masters[row])
                raise BisError(
                    f"for the vertex {vertex} {problem}. That vertex has no message, and so gets "
                    'the largest long for "min" and the smallest for "max". Keep its value with '
                    "np.where(v.has_message, new, old), or send floats"
                )
            state.overflow = state.overflow or f"in {name}, round {state.round}, {problem}"
        return columns

    def _end_round(self, worker: Worker, state: PregelState) -> None:
        """Compute what this worker tells the others about its new values."""
        state.total_shares = {}
        if "totals" in self.functions:
            facts = RoundFacts(worker.vertices, state.round, state.totals)
            vertices = Columns(state.values, worker.masters, facts)
            with locating_errors("totals", state.round + 1):
                terms = self._call(worker, state, "totals", [vertices])
                state.total_shares = {name: sum_column(name, x) for name, x in terms.items()}
            state.reads_round |= facts.round_was_read
        if "until" in self.functions:
            names = sorted({*state.result_names, *state.changed})
            arrays = [state.values[name].array[worker.masters] for name in names]
            arrays += [estimate for _, _, estimate in state.total_shares.values()]
            state.fingerprint = hash(tuple(zlib.crc32(array.tobytes()) for array in arrays))

    def _share_values(self, worker: Worker, state: PregelState) -> Exchanges[list[dict[str, Any]]]:
        """Copy the changed columns to the mirrors, and return every worker's report."""

        def scatter() -> Exchanges[Any]:
            names = state.changed if state.round else [*state.changed, *self._given_columns]
            names = sorted(set(names)) if state.round < self.rounds else []
            return run_together(*(worker.scatter(state.values[x].array, "all") for x in names))

        report = {
            "has_rows": len(worker.masters) > 0,
            "types": {name: state.values[name].type for name in state.changed},
            "totals": state.total_shares,
            "undone": state.undone,
            "undone_example": state.undone_example,
            "fingerprint": state.fingerprint,
            "reads_round": state.reads_round,
            "overflow": state.overflow,
        }
        reports, was_sent = yield from _exchange_if(worker, report, _have_equal_types, scatter())
        types = _agree_on_types(reports, "the column {!r}")
        state.changed = list(types)
        state.result_names = list(dict.fromkeys([*state.result_names, *types]))
        if not was_sent:
            for name, column_type in types.items():
                if len(worker.masters):
                    state.values[name] = state.values[name].convert(column_type.kind)
                else:
                    array = np.zeros(column_type.shape(worker.size), column_type.dtype)
                    state.values[name] = Values(column_type.kind, array)
            yield from scatter()
        return reports

    def _combine_local_messages(self, worker: Worker, state: PregelState) -> None:
        """Call `send` and `send_back` on this worker's edges, and combine what they return."""
        graph = worker.graph
        arrays = graph.values[len(graph.values) - len(self.edge_columns) :]
        edge_values = {
            name: Values(kind, array)
            for (name, kind), array in zip(self.edge_columns.items(), arrays, strict=True)
        }
        if self.mode.weighted:
            weights, factor = graph.values[0], self.weight_factor
            edge_values["weight"] = Values("double", weights if factor == 1 else weights / factor)
        facts = RoundFacts(worker.vertices, state.round, state.totals)
        state.messages = {}
        first_columns: dict[str, list[str]] = {}
        for sources, targets, edges in self._list_edges(worker):
            for function, receivers in (("send", targets), ("send_back", sources)):
                if function not in self.functions:
                    continue
                views = [Columns(state.values, ends, facts) for ends in (sources, targets)]
                views.append(Columns(edge_values, edges, facts))
                with locating_errors(function, state.round):
                    columns = self._call(worker, state, function, views, rows=len(edges))
                    check_same_names(first_columns.setdefault(function, list(columns)), columns)
                    for name, messages in columns.items():
                        if name not in state.messages:
                            state.messages[name] = self._start_column(worker, name, messages.type)
                        state.messages[name].add(receivers, messages)
        state.directions = {
            name: [function for function, names in first_columns.items() if name in names]
            for name in state.messages
        }
        state.reads_round |= facts.round_was_read

    def _list_edges(self, worker: Worker) -> Iterator[tuple[Array, Array, Array]]:
        """Yield the sources, targets and indices of batches of edges, or else one empty batch."""
        graph = worker.graph
        all_sources = worker.cached("sources", lambda: graph.sources)
        for first in range(0, max(len(all_sources), 1), _BATCH_EDGES):
            end = min(first + _BATCH_EDGES, len(all_sources))
            sources = all_sources[first:end].astype(np.intp)
            targets = graph.targets[first:end].astype(np.intp)
            edges = np.arange(first, end)
            yield sources, targets, edges
            if not self.mode.directed and (is_link := sources != targets).any():
                # A loop is one edge, whichever way it is walked.
                yield targets[is_link], sources[is_link], edges[is_link]

    def _start_column(self, worker: Worker, name: str, column_type: ColumnType) -> Combined:
        if isinstance(self.combine, str):
            return Combined(_describe_message(name), self.combine, column_type, worker.size)
        if name not in self.combine:
            raise ValueError(
                f"combine has the columns {sorted(self.combine)}, and no combiner for "
                f"{_describe_message(name)}; return a dict with those columns"
            )
        return Combined(_describe_message(name), self.combine[name], column_type, worker.size)

    def _gather_messages(self, worker: Worker, state: PregelState) -> Exchanges[None]:
        role: Role = "all" if "send_back" in self.functions else self.mode.receivers

        def gather(may_overflow: Sequence[str] = ()) -> Exchanges[Any]:
            columns = sorted(state.messages.items())
            return run_together(
                *(x.gather(worker, role, name in may_overflow) for name, x in columns)
            )

        def find_large_sums(reports: list[dict[str, Any]]) -> list[str]:
            return [
                name
                for name in state.messages
                if sum(report["magnitudes"].get(name, 0) for report in reports) >= 2**63
            ]

        def is_simple(reports: list[dict[str, Any]]) -> bool:
            return _have_equal_types(reports) and not find_large_sums(reports)

        report = {
            "has_rows": len(worker.graph.targets) > 0,
            "types": {name: column.type for name, column in state.messages.items()},
            "magnitudes": {name: column.magnitude for name, column in state.messages.items()},
            "directions": state.directions,
        }
        reports, was_sent = yield from _exchange_if(worker, report, is_simple, gather())
        state.directions = _reports_with_rows(reports)[0]["directions"]
        _check_message_names(self.combine, state.directions)
        if was_sent:
            return
        types = _agree_on_types(reports, "a message")
        if not report["has_rows"]:
            state.messages = {
                name: self._start_column(worker, name, x) for name, x in types.items()
            }
        for name, column_type in types.items():
            state.messages[name].widen(column_type)
        yield from gather([x for x in find_large_sums(reports) if types[x].kind != "double"])
        for column in state.messages.values():
            if len(wrapped := worker.masters[column.find_overflows()[worker.masters]]):
                raise OverflowError(
                    f"the sum of {column.name} at the vertex "
                    f"{format_id(worker.graph.ids, wrapped[0])} is too large for a long; send "
                    "floats instead, as with astype(float)"
                )


def _exchange_if(
    worker: Worker,
    report: dict[str, Any],
    accepts: Callable[[list[dict[str, Any]]], bool],
    exchange: Exchanges[Any],
) -> Exchanges[tuple[list[dict[str, Any]], bool]]:
    """Send a report to all workers together with one exchange, which saves a round trip.

    The messages of that exchange are read only if `accepts` holds for the reports. Returns the
    reports, and whether it did.
    """
    outbox = next(exchange, None)
    inbox = yield {
        receiver: [report, (outbox or {}).get(receiver)] for receiver in range(worker.count)
    }
    reports = [theirs for theirs, _ in inbox.values()]
    is_accepted = accepts(reports)
    if is_accepted and outbox is not None:
        with suppress(StopIteration):
            exchange.send({sender: x for sender, (_, x) in inbox.items() if x is not None})
    return reports, is_accepted


def _have_equal_types(reports: list[dict[str, Any]]) -> bool:
    return all(report["types"] == reports[0]["types"] for report in reports)


def _reports_with_rows(reports: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Drop the workers whose function saw no rows, because an empty array has no telling type."""
    return [report for report in reports if report["has_rows"]] or reports


def _agree_on_types(reports: list[dict[str, Any]], description: str) -> Types:
    first, *others = all_types = [report["types"] for report in _reports_with_rows(reports)]
    for types in others:
        check_same_names(first, types)
    return {
        name: widest_type(description.format(name), (types[name] for types in all_types))
        for name in first
    }


def _add_up_totals(reports: list[dict[str, Any]]) -> dict[str, Any]:
    first, *others = all_shares = [report["totals"] for report in _reports_with_rows(reports)]
    for shares in others:
        check_same_names(first, shares)
    return {name: add_up_total(name, [shares[name] for shares in all_shares]) for name in first}


def _look_for_repetition(state: PregelState, reports: list[dict[str, Any]]) -> None:
    """Notice values that have been there before, by Brent's method. They will repeat for ever."""
    if state.repeats_round is not None or any(report["reads_round"] for report in reports):
        return
    fingerprints = [report["fingerprint"] for report in reports]
    for earlier_round, earlier in state.earlier_fingerprints.items():
        if earlier == fingerprints:
            state.repeats_round = int(earlier_round)
    power_of_two = str(1 << state.round.bit_length() >> 1)
    kept = {name: x for name, x in state.earlier_fingerprints.items() if name == power_of_two}
    state.earlier_fingerprints = kept | {str(state.round): fingerprints}


def _set_columns(worker: Worker, state: PregelState, columns: dict[str, Values]) -> None:
    """Write the masters' new rows to new arrays, so that `until` can still see the old ones."""
    state.values = dict(state.values)
    for name, (kind, rows) in columns.items():
        if name.lower() == "id":
            raise ValueError("a column cannot be named id")
        array = np.zeros((worker.size, *rows.shape[1:]), rows.dtype)
        array[worker.masters] = rows
        state.values[name] = Values(kind, array)
    state.changed = list(columns)


def _check_message_names(combine: str | Mapping[str, str], names: Mapping[str, Any]) -> None:
    if _PLAIN in names and len(names) > 1:
        raise TypeError("send and send_back must both return dicts, or both return arrays")
    if not isinstance(combine, str) and (unused := sorted(combine.keys() - names.keys())):
        raise ValueError(f"combine names the column {unused[0]!r}, which no message has")


def _check_indices(worker: Worker, state: PregelState, name: str) -> Array:
    """Mark the masters at which a column names a vertex. Raise BisError if it holds no indices."""
    problem = f"id_columns names {name!r}, which must hold an index in every row, or -1 for null"
    if name not in state.result_names:
        raise BisError(f"{problem}, but neither start nor update has returned that column")
    column = state.values[name]
    if column.type != ColumnType("long") and worker.vertices:
        raise BisError(f"{problem}, but its type is {column.type}")
    indices = column.array[worker.masters]
    has_vertex = ~np.isin(indices, _NO_VERTEX)
    if len(wrong := indices[has_vertex & ((indices < 0) | (indices >= worker.vertices))]):
        raise BisError(f"{problem}, but it holds {wrong[0]}")
    return has_vertex


def _describe_message(name: str) -> str:
    return "the messages" if name == _PLAIN else f"the message column {name!r}"


def _describe_vertex(worker: Worker, state: PregelState, position: int) -> str:
    """Return a vertex's id and the values that were set last, for a warning."""
    rows = np.array([position])
    values = [f"{name} = {state.values[name].take(rows)[0]}" for name in state.changed[:4]]
    return f"{format_id(worker.graph.ids, position)} ({', '.join(values)[:200]})"
