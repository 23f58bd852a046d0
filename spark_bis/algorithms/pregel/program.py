"""The program that runs a user's functions in rounds."""

import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from spark_bis.algorithms.pregel import sharing
from spark_bis.algorithms.pregel.calls import PLAIN, UserFunctions, locating_errors
from spark_bis.algorithms.pregel.combining import sum_column
from spark_bis.algorithms.pregel.id_columns import check_indices, indices_or_zero
from spark_bis.algorithms.pregel.sending import Sending, check_message_names, read_messages
from spark_bis.algorithms.pregel.state import PregelState
from spark_bis.algorithms.pregel.stored_columns import (
    ColumnsOfBatch,
    StoredColumn,
    agree_on_types,
    batches_to_call,
    store_columns,
)
from spark_bis.algorithms.pregel.values import (
    END_OF_TIME,
    ColumnType,
    Values,
)
from spark_bis.algorithms.pregel.vertex_columns import deliver_vertex_columns
from spark_bis.algorithms.pregel.views import Columns, RoundFacts, any_in_row
from spark_bis.algorithms.steps.sums import count_edges
from spark_bis.engine.api import (
    ID,
    Array,
    EdgeMode,
    Graph,
    Needs,
    Phase,
    Program,
    VertexBatch,
    VertexValues,
    find_ids,
    format_id,
    run_together,
)
from spark_bis.errors import BisError

PREGEL_NEEDS = Needs(spills=True)
BUILT_IN_COLUMNS = ("index", "in_degree", "out_degree")


@dataclass(frozen=True)
class Pregel(Program[PregelState]):
    """Runs the user's functions in rounds: the edges send messages, and the vertices update.

    A function may return integers on one worker and floats on another. So the workers send their
    types along with their values. If the types differ, they convert the values and send again.
    """

    mode: EdgeMode
    functions: Mapping[str, Callable[..., Any]]
    """The user's functions by the name of their parameter. Those not given are left out."""
    combine: str | Mapping[str, str]
    rounds: int
    vertex_columns: Mapping[str, str] = field(default_factory=dict)
    """The name and the element type of each column that the user gives for the vertices."""
    default: Any = None
    edge_columns: Mapping[str, str] = field(default_factory=dict)
    """The name and the element type of each column of the edges, apart from the weight."""
    id_columns: Sequence[str] = ()
    stops_if_stuck: bool = False
    """Whether to end the run as soon as it is certain that `until` will never hold."""
    weight_factor: float = 1.0
    """The factor by which the weights were scaled in loading. `send` sees them without it."""

    @property
    def needs(self) -> Needs:
        if "until" in self.functions:
            return PREGEL_NEEDS
        return replace(PREGEL_NEEDS, exchanges=2 * self.rounds + 3)

    def columns(self, summary: Mapping[str, Any]) -> dict[str, str]:
        """Name the result's columns x0, x1 and so on: first the id, and then the user's columns.

        Each of `id_columns` takes two: an id, and a boolean that is false where it is null.
        """
        types = [ID]
        for name, (kind, width) in summary["types"].items():
            stored = "long" if kind in END_OF_TIME else kind
            if name in self.id_columns:
                types += [ID, "boolean"]
            else:
                types.append(stored if width is None else f"array<{stored}>")
        return {f"x{i}": sql for i, sql in enumerate(types)}

    def start(self, graph: Graph, state: PregelState) -> Phase:
        """Load the vertex columns that the user has given."""
        state.columns = {}
        if self.vertex_columns:
            state.columns = yield from deliver_vertex_columns(
                graph, self.vertex_columns, self.default
            )
        return self.run_start

    def run_start(self, graph: Graph, state: PregelState) -> Phase:
        """Add the built-in columns, and call `start`."""
        in_degrees, out_degrees = yield from run_together(
            count_edges(graph, self.mode.direction),
            count_edges(graph, self.mode.opposite_direction),
        )
        built_in = graph.map(lambda x: x.astype(np.int64), graph.numbers), in_degrees, out_degrees
        columns = (StoredColumn(ColumnType("long"), values) for values in built_in)
        state.columns = dict(zip(BUILT_IN_COLUMNS, columns, strict=True)) | state.columns
        state.is_receiver = {
            function: graph.map(np.greater, degrees, 0)
            for function, degrees in (("send", in_degrees), ("send_back", out_degrees))
        }
        state.at_ends = {}
        state.totals = {}
        state.result_names = []
        state.earlier_fingerprints = {}
        state.undone = sum(batch.size for batch in graph.batches())
        facts = RoundFacts(graph.vertices, 0, {})

        def call(batch: VertexBatch) -> dict[str, Values]:
            return self._call(state, "start", batch, [_view(state.columns, batch, facts)])

        with locating_errors("start", 0):
            _set_columns(graph, state, call)
        self._end_round(graph, state)
        return self.share_columns

    def share_columns(self, graph: Graph, state: PregelState) -> Phase:
        """Send the new values to the mirrors, add up the totals, and decide whether to go on."""
        with locating_errors("update" if state.round else "start", state.round):
            reports = yield from sharing.share_columns(graph, state, state.round < self.rounds)
        undone = sum(report["undone"] for report in reports)
        if state.round:
            remark = f": {undone:,} vertices are not done" if "until" in self.functions else ""
            graph.report_progress(f"round {state.round}{remark}")
        if "until" in self.functions:
            sharing.look_for_repetition(state, reports)
        is_stuck = self.stops_if_stuck and state.repeats_round is not None
        if state.round == self.rounds or not undone or is_stuck:
            state.summary = {
                "undone": undone,
                "undone_example": max(report["undone_example"] for report in reports),
                "overflow": next(filter(None, (report["overflow"] for report in reports)), ""),
                "rounds": state.round,
                "repeats_round": state.repeats_round,
            }
            del state.at_ends
            return self.fetch_ids

        state.round += 1
        with locating_errors("totals", state.round):
            state.totals = sharing.add_up_totals(reports)
        return self.run_round

    def run_round(self, graph: Graph, state: PregelState) -> Phase:
        """Send the messages, and call `update` and `until`."""
        facts = RoundFacts(graph.vertices, state.round, state.totals)
        functions = UserFunctions(self.functions)
        sending = Sending(
            functions,
            self.mode,
            self.combine,
            self.edge_columns,
            state.at_ends,
            facts,
            self.weight_factor,
        )

        inboxes, reports = yield from run_together(
            graph.reduce(sending, sending.direction), graph.gather_reports(sending.report)
        )
        state.overflow = next(filter(None, [state.overflow, *(x["overflow"] for x in reports)]), "")
        state.reads_round |= any(report["reads_round"] for report in reports)
        reports = sharing.reports_with_rows(reports)
        with locating_errors("send", state.round):
            types = agree_on_types([report["types"] for report in reports], "a message")
            check_message_names(self.combine, types)
        names = reports[0]["names"]
        old_columns = state.columns

        def call(batch: VertexBatch) -> dict[str, Values]:
            with locating_errors("send", state.round):
                messages = read_messages(graph, batch, batch.read(inboxes), sending, types)
            nobody = np.zeros(batch.size, bool)
            has_messages = [
                np.logical_or.reduce(
                    [batch.read(state.is_receiver[x]) for x in names if name in names[x]]
                )
                for name in types
            ]
            has_message = np.logical_or.reduce([nobody, *has_messages])
            views = [
                _view(old_columns, batch, facts, has_message),
                Columns(messages, np.arange(batch.size), facts),
            ]
            lacks_message = ~np.logical_and.reduce([has_message, *has_messages])
            return self._call(state, "update", batch, views, (lacks_message, graph.ids))

        with locating_errors("update", state.round):
            _set_columns(graph, state, call)
        if "until" in self.functions:
            with locating_errors("until", state.round):
                self._count_undone(graph, state, old_columns, facts)
        state.reads_round |= facts.round_was_read
        self._end_round(graph, state)
        return self.share_columns

    def fetch_ids(self, graph: Graph, state: PregelState) -> Phase:
        """Turn the indices in `id_columns` into ids."""
        has_vertex = {name: check_indices(graph, state, name) for name in self.id_columns}
        indices = [
            graph.map(indices_or_zero, marks, state.columns[name].values)
            for name, marks in has_vertex.items()
        ]
        ids = yield from run_together(*(find_ids(graph, x) for x in indices))
        id_columns = dict(zip(has_vertex, ids, strict=True))
        columns = {name: state.columns[name] for name in state.result_names}
        state.result = []
        for name, (_, values) in columns.items():
            state.result += [id_columns[name], has_vertex[name]] if name in has_vertex else [values]
        state.summary["types"] = {name: list(column.type) for name, column in columns.items()}
        del state.columns
        return None

    def summary(self, graph: Graph, state: PregelState) -> dict[str, Any]:
        return state.summary

    def result(self, graph: Graph, state: PregelState) -> Iterator[Sequence[Any]]:
        return graph.scan(graph.ids, *state.result)

    def _call(
        self,
        state: PregelState,
        name: str,
        batch: VertexBatch,
        views: list[Columns],
        silent_vertices: tuple[Array, VertexValues] | None = None,
    ) -> dict[str, Values]:
        """Call one of the user's functions for a batch of vertices, and report any overflow.

        `silent_vertices` has a mask of the vertices that lack a message, and the ids of all.
        """
        columns, overflow = UserFunctions(self.functions).call(name, views, batch.size)
        if overflow and silent_vertices and silent_vertices[0][overflow.row]:
            vertex = format_id(batch.read(silent_vertices[1]), overflow.row)
            raise BisError(
                f"for the vertex {vertex} {overflow}. That vertex has no message, and so gets "
                'the largest long for "min" and the smallest for "max". Keep its value with '
                "np.where(v.has_message, new, old), or send floats"
            )
        if overflow and not state.overflow:
            state.overflow = overflow.locate(name, state.round)
        return columns

    def _count_undone(
        self, graph: Graph, state: PregelState, old: dict[str, StoredColumn], facts: RoundFacts
    ) -> None:
        state.undone = 0
        state.undone_example = ""
        for batch in batches_to_call(graph):
            views = [_view(columns, batch, facts) for columns in (old, state.columns)]
            is_done = self._call(state, "until", batch, views)[PLAIN].array
            undone = np.flatnonzero(any_in_row(is_done == 0))
            if len(undone) and not state.undone:
                state.undone_example = _describe_vertex(graph, state, batch, undone[:1])
            state.undone += len(undone)

    def _end_round(self, graph: Graph, state: PregelState) -> None:
        """Compute this worker's partial totals, and the checksum that detects repeating values."""
        state.total_shares = []
        if "totals" in self.functions:
            facts = RoundFacts(graph.vertices, state.round, state.totals)
            with locating_errors("totals", state.round + 1):
                for batch in batches_to_call(graph):
                    terms = self._call(state, "totals", batch, [_view(state.columns, batch, facts)])
                    state.total_shares.append(
                        {name: sum_column(name, x) for name, x in terms.items()}
                    )
            state.reads_round |= facts.round_was_read
        if "until" in self.functions:
            names = sorted({*state.result_names, *state.changed})
            batches = graph.scan(*(state.columns[name].values for name in names))
            checksums = [zlib.crc32(array.tobytes()) for batch in batches for array in batch]
            estimates = (x for shares in state.total_shares for _, _, x in shares.values())
            state.fingerprint = hash((*checksums, *(zlib.crc32(x.tobytes()) for x in estimates)))


def _view(
    columns: Mapping[str, StoredColumn],
    batch: VertexBatch,
    facts: RoundFacts,
    has_message: Array | None = None,
) -> Columns:
    return Columns(ColumnsOfBatch(columns, batch), np.arange(batch.size), facts, has_message)


def _set_columns(
    graph: Graph, state: PregelState, call: Callable[[VertexBatch], dict[str, Values]]
) -> None:
    """Replace the columns that a function returns. `until` can still see the old ones."""
    new = store_columns(graph, ((batch, call(batch)) for batch in batches_to_call(graph)))
    state.columns = state.columns | new
    state.changed = list(new)


def _describe_vertex(graph: Graph, state: PregelState, batch: VertexBatch, row: Array) -> str:
    """Return a vertex's id and the values that were set last, for a warning."""
    columns = ColumnsOfBatch(state.columns, batch)
    values = [f"{name} = {columns[name].take(row)[0]}" for name in state.changed[:4]]
    return f"{format_id(batch.read(graph.ids), row[0])} ({', '.join(values)[:200]})"
