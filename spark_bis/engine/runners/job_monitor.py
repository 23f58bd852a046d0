"""Run a Spark job in a thread, so that the caller can show its progress and cancel it."""

import threading
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, Generic, TypeVar

from pyspark.sql import SparkSession

from spark_bis.engine.progress import Progress
from spark_bis.engine.runners.network_settings import NetworkSettings
from spark_bis.engine.runners.rendezvous import Rendezvous
from spark_bis.engine.runners.sockets import own_address_towards
from spark_bis.spark.internals.scheduler import (
    copy_local_properties,
    has_running_tasks,
    with_local_properties,
)
from spark_bis.spark.session import is_connect, is_local
from spark_bis.spark.settings import get_setting, get_switch

_T = TypeVar("_T")
JOB_TAG_PREFIX = "spark-bis-"
MONITORED = "spark.bis.monitored"
"""A local property of a monitored job's tasks. Tasks that Spark reruns for a later job lack it."""


class BackgroundJob(Generic[_T]):
    """Work on Spark that starts with a `with` block. However the block ends, no task goes on."""

    def __init__(self, spark: SparkSession, work: Callable[[], _T]) -> None:
        self._spark: Any = spark
        self._work = work
        self._tag = JOB_TAG_PREFIX + uuid.uuid4().hex
        self._error: BaseException | None = None
        self._has_tasks_on_connect = False
        # The thread takes over the caller's job group, scheduler pool and tags.
        self._inherited = spark.getTags() if is_connect(spark) else copy_local_properties(spark)
        self._thread = threading.Thread(target=self._run, daemon=True)

    def __enter__(self) -> "BackgroundJob[_T]":
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        for _attempt in range(20):  # The thread may be just about to start a job.
            if not self._thread.is_alive():
                return
            with suppress(Exception):
                if is_connect(self._spark):
                    self._spark.interruptTag(self._tag)
                else:
                    self._spark.sparkContext.cancelJobsWithTag(self._tag)
            self._thread.join(0.5)

    def wait(self, seconds: float) -> bool:
        """Wait for at most this long, and tell whether the work has ended."""
        self._thread.join(seconds)
        return not self._thread.is_alive()

    def result(self) -> _T:
        """Return what the work has returned, or raise what it has raised."""
        if self._error:
            raise self._error
        return self._result

    def has_running_tasks(self) -> bool:
        """Tell whether any of the job's tasks has a slot."""
        if is_connect(self._spark):
            return self._has_tasks_on_connect
        return has_running_tasks(self._spark, self._tag)

    def _run(self) -> None:
        try:
            with self._on_connect() if is_connect(self._spark) else self._on_classic():
                self._result = self._work()
        except BaseException as error:
            self._error = error

    @contextmanager
    def _on_classic(self) -> Iterator[None]:
        context = self._spark.sparkContext
        with with_local_properties(self._spark, self._inherited):
            context.addJobTag(self._tag)
            context.setInterruptOnCancel(True)
            context.setLocalProperty(MONITORED, "true")
            yield

    @contextmanager
    def _on_connect(self) -> Iterator[None]:
        def note_progress(stages: Any, inflight_tasks: int, operation_id: Any, done: bool) -> None:
            if threading.current_thread() is self._thread:
                self._has_tasks_on_connect = inflight_tasks > 0

        for tag in (*self._inherited, self._tag):
            self._spark.addTag(tag)
        self._spark.registerProgressHandler(note_progress)
        try:
            yield
        finally:
            self._spark.removeProgressHandler(note_progress)


class ProgressRelay:
    """Shows each line of worker 0 once: when it reaches the driver, or else with the report."""

    def __init__(self, rendezvous: Rendezvous | None, progress: Progress) -> None:
        self._rendezvous = rendezvous
        self._progress = progress
        self._shown = 0

    def show_new_lines(self) -> None:
        """Show the lines that have arrived since the last call."""
        while self._rendezvous and not self._rendezvous.lines.empty():
            number, line = self._rendezvous.lines.get()
            if number >= self._shown:
                self._shown = number + 1
                self._progress(line)

    def show_rest(self, lines: Sequence[str]) -> None:
        """Show those of a finished task's lines that have not been shown."""
        for line in lines[self._shown :]:
            self._progress(line)


@contextmanager
def open_rendezvous(
    spark: SparkSession, workers: int, settings: NetworkSettings, *, is_required: bool
) -> Iterator[Rendezvous | None]:
    """Open the driver's port. If it is only for progress lines, do without it where that fails."""
    try:
        host, bind_host = _driver_hosts(spark)
        has_speculation = get_switch(spark, "spark.speculation")
        rendezvous = Rendezvous(workers, bind_host, host, settings, has_speculation)
    except OSError:
        if is_required:
            raise
        rendezvous = None
    try:
        yield rendezvous
    finally:
        if rendezvous:
            rendezvous.close()


def _driver_hosts(spark: Any) -> tuple[str, str]:
    """Return the address by which executors know this process, and the one that it binds to."""
    if is_connect(spark):
        address = own_address_towards(spark.client.host)
        return address, address
    if is_local(spark):
        return "127.0.0.1", "127.0.0.1"
    host = str(get_setting(spark, "spark.driver.host"))
    return host, get_setting(spark, "spark.driver.bindAddress") or host
