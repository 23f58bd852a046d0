"""What Spark's scheduler knows about the cluster, and the properties that it gives to jobs."""

import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from pyspark.sql import SparkSession

from spark_bis.spark.internals.fallback import if_possible
from spark_bis.spark.internals.jvm import java_class
from spark_bis.spark.session import is_connect, spark_version

_PLANNED_REMOVAL = re.compile(
    r"Executor killed by driver|Executor decommission|Finished decommissioning"
)
_RECENT = 10


def count_slots(spark: SparkSession) -> int | None:
    """Return how many tasks a classic session can run at once now, or None if Spark hides that."""
    with if_possible():
        context = _scala_context(spark)
        profile = context.resourceProfileManager().defaultResourceProfile()
        return int(context.maxNumConcurrentTasks(profile))
    return None


def count_cores(spark: SparkSession) -> int:
    """Return the cluster's default parallelism, which is normally its number of cores."""
    if not is_connect(spark):
        return spark.sparkContext.defaultParallelism
    # Spark Connect does not tell its cores, but it cuts a range into that many splits.
    numbers: Any = spark.range(1)
    match = re.search(r"splits=(\d+)", numbers._explain_string())
    return int(match[1]) if match else 1


def count_executors(spark: SparkSession) -> int:
    """Return how many executors a classic session has now, besides its driver."""
    return int(_scala_context(spark).getExecutorIds().size())


def lost_executors(spark: SparkSession) -> dict[str, str]:
    """Return the reason for each executor that was removed, unless that was planned."""
    reasons = {}
    if not is_connect(spark):
        with if_possible():
            executors = _scala_context(spark).statusStore().executorList(False)
            # Py4J calls are slow, and a cluster may have hundreds of active executors.
            active = _scala_context(spark).statusStore().executorList(True).size()
            for i in range(executors.size() if executors.size() > active else 0):
                executor = executors.apply(i)
                reason = executor.removeReason()
                if reason.isDefined() and not _PLANNED_REMOVAL.match(reason.get()):
                    reasons[executor.id()] = reason.get()
    return reasons


def task_errors(spark: SparkSession, tag_prefix: str) -> dict[int, str]:
    """Return the stack traces of some failed tasks by their ids, from the latest tagged jobs."""
    errors = {}
    if not is_connect(spark):
        with if_possible():
            store = _scala_context(spark).statusStore()
            for job in _first_of(store.jobsList(None)):
                if job.numFailedTasks() and tag_prefix in job.jobTags().mkString(","):
                    for task in _failed_tasks(spark, store, job):
                        errors[task.taskId()] = task.errorMessage().get()
    return errors


def _failed_tasks(spark: SparkSession, store: Any, job: Any) -> Iterator[Any]:
    unsorted = java_class(spark, "scala.Option").empty()
    failed = [java_class(spark, "org.apache.spark.status.api.v1.TaskStatus").FAILED]
    for stage_id in _first_of(job.stageIds()):
        if stage := spark.sparkContext.statusTracker().getStageInfo(stage_id):
            attempt = stage.currentAttemptId
            yield from _first_of(
                store.taskList(stage_id, attempt, 0, _RECENT, unsorted, False, failed)
            )


def _first_of(sequence: Any) -> list[Any]:
    return [sequence.apply(i) for i in range(min(sequence.size(), _RECENT))]


def has_running_tasks(spark: SparkSession, tag: str) -> bool:
    """Tell whether a job with this tag has a running task. Spark's answer may lag by seconds."""
    tracker = spark.sparkContext.statusTracker()
    job_ids = _scala_context(spark).statusTracker().getJobIdsForTag(tag)
    jobs = filter(None, map(tracker.getJobInfo, job_ids))
    stage_ids = (stage for job in jobs if job.status == "RUNNING" for stage in job.stageIds)
    stages = filter(None, map(tracker.getStageInfo, stage_ids))
    return any(stage.numActiveTasks > 0 for stage in stages)


def copy_local_properties(spark: SparkSession) -> Any:
    """Return a copy of this thread's job group, pool, description and tags."""
    return _scala_context(spark).getLocalProperties().clone()


@contextmanager
def with_local_properties(spark: SparkSession, properties: Any) -> Iterator[None]:
    """Give a new thread the properties of another thread, until the block ends."""
    _scala_context(spark).setLocalProperties(properties)
    try:
        yield
    finally:
        _scala_context(spark).getLocalProperties().clear()
        with suppress(AttributeError):  # Otherwise this thread's twin in the JVM would stay.
            gateway: Any = spark.sparkContext._jvm
            gateway._gateway_client.get_thread_connection().close()


def session_job_tags(spark: SparkSession) -> list[str]:
    """Return the job tags by which `interruptAll` and `interruptTag` find this thread's jobs.

    Spark adds them only to the session's own queries, and not to RDD jobs or to a copy's queries.
    """
    if not is_connect(spark) and spark_version(spark) >= (4,):
        with if_possible():
            session = spark._jsparkSession
            users_tags = session.managedJobTags().get().values().mkString(",")
            return [session.sessionJobTag(), *filter(None, users_tags.split(","))]
    return []


def _scala_context(spark: SparkSession) -> Any:
    return spark.sparkContext._jsc.sc()
