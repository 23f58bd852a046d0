"""What the workers of `pregel` tell each other between rounds: columns, types and totals."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

from spark_bis.algorithms.pregel.combining import add_up_total
from spark_bis.algorithms.pregel.state import PregelState
from spark_bis.algorithms.pregel.stored_columns import StoredColumn, agree_on_types, convert_column
from spark_bis.algorithms.pregel.values import check_same_names
from spark_bis.engine.api import Exchanges, Graph, run_together

Reports = list[dict[str, Any]]


def share_columns(graph: Graph, state: PregelState, has_next_round: bool) -> Exchanges[Reports]:
    """Send the changed columns to the mirrors, agree on their types, and gather all reports."""

    def share() -> Exchanges[None]:
        names = sorted(state.changed if state.round else state.columns)
        names = names if has_next_round else []
        shared = yield from run_together(
            *(graph.share(state.columns[name].values, "both") for name in names)
        )
        for name, values in zip(names, shared, strict=True):
            state.at_ends[name] = StoredColumn(state.columns[name].type, values)

    report = {
        "has_rows": any(batch.size for batch in graph.batches()),
        "types": {name: state.columns[name].type for name in state.changed},
        "totals": state.total_shares,
        "undone": state.undone,
        "undone_example": state.undone_example,
        "fingerprint": state.fingerprint,
        "reads_round": state.reads_round,
        "overflow": state.overflow,
    }
    reports, was_sent = yield from _exchange_if(graph, report, _have_equal_types, share())
    all_types = [report["types"] for report in reports_with_rows(reports)]
    types = agree_on_types(all_types, "the column {!r}")
    if not was_sent:
        kept = {x: y for x, y in state.columns.items() if x not in state.changed or x in types}
        state.columns = kept | {x: convert_column(graph, kept.get(x), types[x]) for x in types}
    state.changed = list(types)
    state.result_names = list(dict.fromkeys([*state.result_names, *types]))
    if not was_sent:
        yield from share()
    return reports


def _exchange_if(
    graph: Graph,
    report: dict[str, Any],
    accepts: Callable[[Reports], bool],
    exchange: Exchanges[Any],
) -> Exchanges[tuple[Reports, bool]]:
    """Send a report to all workers together with one exchange, which saves a round trip.

    The messages of that exchange are read only if `accepts(reports)` is true. Returns the reports
    and that answer.
    """
    outbox = next(exchange, None)
    inbox = yield {
        receiver: [report, (outbox or {}).get(receiver)] for receiver in range(graph.workers)
    }
    reports = [theirs for theirs, _ in inbox.values()]
    is_accepted = accepts(reports)
    if is_accepted and outbox is not None:
        with suppress(StopIteration):
            exchange.send({sender: x for sender, (_, x) in inbox.items() if x is not None})
    return reports, is_accepted


def _have_equal_types(reports: Reports) -> bool:
    return all(report["types"] == reports[0]["types"] for report in reports)


def reports_with_rows(reports: Reports) -> Reports:
    """Return the reports of the workers that have rows, or all reports if none has any.

    A worker without rows has called the user's function on empty arrays, so its types may be wrong.
    """
    return [report for report in reports if report["has_rows"]] or reports


def add_up_totals(reports: Reports) -> dict[str, Any]:
    """Add up the workers' partial sums of the columns that the user's `totals` has returned."""
    first, *others = all_shares = [
        x for report in reports_with_rows(reports) for x in report["totals"]
    ] or [{}]
    for shares in others:
        check_same_names(first, shares)
    return {name: add_up_total(name, [shares[name] for shares in all_shares]) for name in first}


def look_for_repetition(state: PregelState, reports: Reports) -> None:
    """Set `state.repeats_round` if all vertices have the same values as in an earlier round.

    As in Brent's method, only the last round and the last power of two are compared.
    """
    if state.repeats_round is not None or any(report["reads_round"] for report in reports):
        return
    fingerprints = [report["fingerprint"] for report in reports]
    for earlier_round, earlier in state.earlier_fingerprints.items():
        if earlier == fingerprints:
            state.repeats_round = int(earlier_round)
    power_of_two = str(1 << state.round.bit_length() >> 1)
    kept = {name: x for name, x in state.earlier_fingerprints.items() if name == power_of_two}
    state.earlier_fingerprints = kept | {str(state.round): fingerprints}
