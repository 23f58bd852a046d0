"""Run a program in one stage, whose tasks keep their graphs and exchange messages directly.

The tasks of an ordinary stage meet at the driver, which works under dynamic allocation too. Where
they cannot reach the driver, as on Spark Connect, they are a barrier stage and meet through Spark.
If there is a folder for checkpoints, a long run is several stages, each of which saves its state.
"""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

from spark_bis.engine.failures import DriverUnreachable, TooFewSlots, Unreachable, WorkerLost
from spark_bis.engine.memory_failures import find_memory_failure
from spark_bis.engine.runners.interface import Attempt, Finished
from spark_bis.engine.runners.job_monitor import BackgroundJob, ProgressRelay, open_rendezvous
from spark_bis.engine.runners.network_settings import NetworkSettings
from spark_bis.engine.runners.rendezvous import Rendezvous
from spark_bis.engine.runners.resident_task import ResidentTask
from spark_bis.engine.runners.transport import allow_more_open_files
from spark_bis.engine.storage.persistence import is_lost_checkpoint
from spark_bis.engine.storage.task_reports import collect_reports
from spark_bis.errors import BisError, JobError, TaskTrace
from spark_bis.spark.causes import causes_of
from spark_bis.spark.jobs import job_step
from spark_bis.spark.session import is_cancellation, is_local, plain_errors, root_cause
from spark_bis.spark.settings import get_setting

CHECKPOINT_SECONDS = 15.0
"""The least time between two checkpoints."""
_GRACE_SECONDS = 3.0
"""How long dismissed tasks get to end by themselves, so that their own errors can be read."""
_gathering = threading.Lock()
"""Held while a run gathers its workers, so that two runs never each hold half of the slots."""


def run(attempt: Attempt) -> Finished:
    """Run all phases, or those that are left after the attempt's checkpoint."""
    recovery = attempt.recovery
    store = recovery.store
    allow_more_open_files()
    started = time.monotonic()
    seconds = CHECKPOINT_SECONDS
    while True:
        with job_step(f"running on {attempt.code.workers:,} resident workers"):
            stage = _run_stage(attempt, seconds)
        recovery.count(stage.reports)
        if stage.reports[0].status == "done":
            return stage
        with job_step("saving a checkpoint"):
            checkpoint = store.checkpoint(stage.rows.by_key, attempt.code.workers)
        store.free(stage.rows, recovery.checkpoint)
        recovery.checkpoint = checkpoint
        # A checkpoint holds the edges too. If each stage is as long as all before it, their cost
        # grows only with the logarithm of the rounds, and a failure loses at most half the work.
        seconds = CHECKPOINT_SECONDS and time.monotonic() - started


def _run_stage(attempt: Attempt, checkpoint_seconds: float) -> Finished:
    spark = attempt.spark
    store = attempt.recovery.store
    uses_barrier = attempt.plan.uses_barrier
    settings = NetworkSettings.of(spark)
    if checkpoint := attempt.recovery.checkpoint:
        graphs = replace(attempt.graphs, edges=checkpoint)
    else:
        graphs = attempt.graphs.with_vertex_rows(store, attempt.vertex_rows)
    code = attempt.code
    if store.checkpoint_folder:
        # A checkpoint is made of the stage's output, and must have a partition for each worker.
        code = replace(code, result_partitions=1)

    with _open_rendezvous(attempt, settings) as rendezvous:
        task = ResidentTask(
            loader=graphs.loader,
            code=code,
            settings=settings,
            invitation=rendezvous.invitation if rendezvous else None,
            uses_barrier=uses_barrier,
            is_local=is_local(spark),
            driver_host=get_setting(spark, "spark.driver.host"),
            checkpoint_seconds=checkpoint_seconds if store.checkpoint_folder else None,
        )

        def work() -> Finished:
            partitions = code.workers * code.result_partitions
            rows = store.shuffle(graphs.map(task, barrier=uses_barrier), partitions)
            return Finished(rows, collect_reports(rows.by_key, code.workers), is_recomputable=False)

        relay = ProgressRelay(rendezvous, attempt.progress)
        if uses_barrier:
            stage = _watch_barrier(BackgroundJob(spark, work), relay, settings)
        else:
            assert rendezvous
            stage = _watch_rendezvous(BackgroundJob(spark, work), relay, settings, rendezvous)
    if any(report.status == "left" for report in stage.reports):
        raise (rendezvous and rendezvous.failure) or WorkerLost(
            "a worker left before the run had ended"
        )
    relay.show_rest(stage.reports[0].lines)
    return stage


@contextmanager
def _open_rendezvous(attempt: Attempt, settings: NetworkSettings) -> Iterator[Rendezvous | None]:
    is_open = False
    try:
        with open_rendezvous(
            attempt.spark,
            attempt.code.workers,
            settings,
            is_required=not attempt.plan.uses_barrier,
        ) as rendezvous:
            is_open = True
            yield rendezvous
    except Unreachable as error:
        if is_open:
            raise
        raise DriverUnreachable(f"on the driver, {error}") from None


def _watch_rendezvous(
    job: BackgroundJob[Finished],
    relay: ProgressRelay,
    settings: NetworkSettings,
    rendezvous: Rendezvous,
) -> Finished:
    with _turn_to_gather(settings.start_timeout) as end_turn, job:
        while not job.wait(0.02):
            relay.show_new_lines()
            if rendezvous.has_started:
                end_turn()
            grace = 0 if isinstance(rendezvous.failure, WorkerLost) else _GRACE_SECONDS
            if rendezvous.failure and not job.wait(grace):
                raise rendezvous.failure
    return job.result()


@contextmanager
def _turn_to_gather(timeout: float) -> Iterator[Callable[[], None]]:
    """Wait for other runs to gather their workers. Yield a function that lets the next one go."""
    is_held = _gathering.acquire(timeout=timeout)

    def end_turn() -> None:
        nonlocal is_held
        if is_held:
            is_held = False
            _gathering.release()

    try:
        yield end_turn
    finally:
        end_turn()


def _watch_barrier(
    job: BackgroundJob[Finished], relay: ProgressRelay, settings: NetworkSettings
) -> Finished:
    with job:
        last_check = last_activity = time.monotonic()
        while not job.wait(0.02):
            relay.show_new_lines()
            if (now := time.monotonic()) - last_check > 1:
                last_check = now
                if job.has_running_tasks():
                    last_activity = now
                elif now - last_activity > settings.start_timeout:
                    raise TooFewSlots(0)
    try:
        return job.result()
    except Exception as error:
        if _may_be_barriers_fault(error):
            raise Unreachable(f"the barrier stage failed: {root_cause(error)}") from None
        raise


def _may_be_barriers_fault(error: Exception) -> bool:
    """Tell whether Spark itself has refused or failed the stage, and not our tasks or the user."""
    is_from_task = isinstance(error.__cause__, TaskTrace) or isinstance(error, BisError)
    if is_from_task or is_cancellation(error) or is_lost_checkpoint(error):
        return False
    if find_memory_failure(causes_of(error), limits_address_space=False):
        return False
    try:
        with plain_errors():
            raise error
    except Exception as plain:
        return isinstance(plain, JobError) or not isinstance(plain, BisError)
