"""Run a program on Spark: in one task if the graph is one part, and otherwise round by round."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from pyspark.sql import DataFrame

from spark_bis.engine import messages
from spark_bis.engine.graph import Stations, posted_home
from spark_bis.engine.messages import Kind
from spark_bis.engine.parts import Home, Part
from spark_bis.engine.payloads import Parcel
from spark_bis.engine.pins import Pin, Pins, surviving
from spark_bis.engine.program import Program, Round, added, run_in_process

CUT_EVERY = 20
"""Rounds between checkpoints. Spark's scheduler walks all the lineage since the last, each job."""
_VALUE_COPIES = 5
"""How many times over a task holds the values of its vertices."""


def run(
    graph: Stations, program: Program, schema: str, given: DataFrame | None = None
) -> DataFrame:
    """Return a program's rows. `given` has an id and an array of numbers, for `Program.start`."""
    letters = None if given is None else posted_home(given, graph.spread.homes)

    def solve(part: Part, home: Home, parcels: list[Parcel]) -> Sequence[Any]:
        return run_in_process(program, {0: part}, [home], {0: parcels})[0]

    if graph.homes is None:
        graph.progress("running all rounds in one task")
        with Pins() as pins:
            return graph.result(pins, graph.in_one_task(solve, letters, schema))
    return surviving(partial(_spread, graph, program, schema, letters), graph.progress)


def values_at_once(graph: Stations, value_bytes: int) -> int:
    """Return how many values for each vertex fit a task; more take several runs."""
    return max(graph.facts.memory // (_VALUE_COPIES * value_bytes * max(graph.facts.widest, 1)), 1)


def _spread(
    graph: Stations, program: Program, schema: str, given: DataFrame | None, pins: Pins
) -> DataFrame:
    mail = given
    if program.parts_open:
        opening = graph.at_parts(lambda part, *_: program.open(part), None)
        mail = opening if given is None else opening.union(given)
    homes = pins.pin(
        graph.at_homes(
            lambda home, _, box: program.start(home, box.mail, box.parcels(Kind.GIVEN)),
            mail,
            ids=True,
        )
    )
    last = Round(0, added(messages.totals_of(homes.rows)))
    parts: Pin | None = None
    checkpoint: tuple[Pin | None, ...] = ()
    while not program.is_done(last):
        cut = (last.number + 1) % CUT_EVERY == 0
        parts, homes = _round(graph, program, pins, parts, homes, last, cut)
        last = Round(last.number + 1, added(messages.totals_of(homes.rows)))
        checkpoint = (parts, homes) if cut else checkpoint
        pins.free_all_but(parts, homes, *checkpoint)
        graph.progress(program.describe(last))
    nothing = messages.only(homes.rows, Kind.TOTALS)
    rows = graph.from_homes(
        lambda home, state, _: program.result(home, state, last), nothing, homes, schema
    )
    return graph.result(pins, rows)


def _round(
    graph: Stations,
    program: Program,
    pins: Pins,
    parts: Pin | None,
    homes: Pin,
    last: Round,
    cut: bool,
) -> tuple[Pin | None, Pin]:
    mail = messages.only(homes.rows, Kind.MAIL)
    mail = graph.at_parts(
        lambda part, state, box: program.at_part(part, state, box.mail), mail, parts
    )
    if program.parts_remember:
        parts = pins.pin(mail, cut=cut)
        mail = messages.only(parts.rows, Kind.MAIL)
    rows = graph.at_homes(
        lambda home, state, box: program.at_home(home, state, box.mail, last), mail, homes
    )
    return parts, pins.pin(rows, cut=cut)
