"""Run a program on a graph that has a single worker, whose messages are all to itself."""

from collections.abc import Iterator

from pyspark.sql import DataFrame

from spark_bis.engine.program import State, driven, to_end
from spark_bis.engine.runners.job import Job, Stop
from spark_bis.engine.store.graph import Store, note_of
from spark_bis.engine.store.notes import failure, notes_in, result_rows
from spark_bis.engine.store.pins import Pins
from spark_bis.engine.store.rows import Row
from spark_bis.engine.worker import Worker


def run(store: Store, job: Job, given: DataFrame | None, pins: Pins) -> Stop:
    """Run all phases in one task."""
    loader = store.loader

    def task(index: int, own: Iterator[Row]) -> Iterator[Row]:
        try:
            loaded = loader.load(index, own, job.blanks)
            note, state = note_of(index, loaded), State.new()
            worker = Worker.alone(loaded.part, loader.memory)
            worker.given = loaded.given
            del loaded
            columns = driven(to_end(job.program, worker, state), dict)
            note = note._replace(facts=state.facts)
        except Exception as error:
            note, columns = failure(index, error), ()
        return result_rows(note, columns, job.shares)

    pin = pins.shuffled(store.mapped(task, more=store.with_rows(pins, given)), job.shares)
    return Stop(pin, notes_in(pin.by_key(store.session)))
