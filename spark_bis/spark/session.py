"""What differs between Spark sessions: the version, classic or Connect, and how errors return."""

import gc
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any
from weakref import WeakKeyDictionary

from pyspark.sql import Column, SparkSession
from pyspark.sql import functions as F

from spark_bis.errors import BisError, JobError, TaskTrace
from spark_bis.spark.causes import causes_of
from spark_bis.spark.internals.jvm import has_jvm_died, is_context_stopped
from spark_bis.spark.settings import get_setting

_PREFIX = "spark-bis: "
_WHILE_READING = r"(?:\[[\w.]+\] )?Encountered error while reading file (\S+?)\.?(?:\s|$)"
_SPARK_PACKAGES = ("py4j", "pyspark", "pyarrow", "grpc")
_module_counts_at_freeze: set[int] = set()
_versions: "WeakKeyDictionary[SparkSession, tuple[int, ...]]" = WeakKeyDictionary()


def is_connect(spark: SparkSession) -> bool:
    """Tell whether the session is a Spark Connect client, which has no JVM of its own."""
    return type(spark).__module__.startswith("pyspark.sql.connect")


def is_local(spark: SparkSession) -> bool:
    """Tell whether tasks run inside the driver."""
    return bool(re.fullmatch(r"local(\[.*\])?", get_setting(spark, "spark.master") or ""))


def is_stopped(spark: SparkSession) -> bool:
    """Tell whether a session has ended."""
    session: Any = spark
    return bool(session.is_stopped) if is_connect(spark) else is_context_stopped(spark)


def spark_version(spark: SparkSession) -> tuple[int, ...]:
    """Return the major and minor version."""
    if spark not in _versions:  # Asking is a round trip to the JVM or to the server.
        _versions[spark] = tuple(map(int, re.findall(r"\d+", spark.version)[:2]))
    return _versions[spark]


def refusal(*message: str | Column) -> Column:
    """Return a column that fails the job with a message that `plain_errors` recognises."""
    return F.raise_error(F.concat(F.lit(_PREFIX), *map(F.lit, message)))


@contextmanager
def in_task() -> Iterator[None]:
    """Wrap a Python task's work, so that `plain_errors` recognises a BisError that it raises."""
    try:
        yield
    except BisError as error:
        raise Exception(f"{_PREFIX}{error}") from None
    # Spark collects garbage after every task, and walking the libraries' objects takes longer than
    # a small task. So we exempt all objects that exist whenever more modules have been imported.
    if len(sys.modules) not in _module_counts_at_freeze:
        _module_counts_at_freeze.add(len(sys.modules))
        gc.collect()
        gc.freeze()


@contextmanager
def plain_errors() -> Iterator[None]:
    """Turn what Spark or a file system raises into a BisError, without the stack traces."""
    try:
        yield
    except BisError:
        raise
    except Exception as error:
        if isinstance(error.__cause__, TaskTrace):
            raise
        if not (isinstance(error, OSError) or type(error).__module__.startswith(_SPARK_PACKAGES)):
            raise
        if ours := our_message_in(error):
            raise BisError(ours) from None
        cause = causes_of(error)[-1]
        missing = re.match(r"No module named '(\w+)", cause.message)
        if cause.name == "ModuleNotFoundError" and missing:
            raise BisError(
                f"the executors' Python lacks {missing[1]}; install it there. spark_bis itself can "
                "travel as a zip, with --py-files"
            ) from None
        raise JobError(root_cause(error)) from None


def our_message_in(error: Exception) -> str | None:
    """Return the message of the `refusal`, or of the task's BisError, that made a job fail."""
    for cause in causes_of(error):
        message = cause.message.removeprefix("[USER_RAISED_EXCEPTION] ")
        if message.startswith(_PREFIX) and cause.name.endswith("Exception"):
            return message.removeprefix(_PREFIX)
    return None


def is_cancellation(error: Exception) -> bool:
    """Tell whether a job has failed because somebody cancelled it."""
    return any(
        cause.condition in ("SPARK_JOB_CANCELLED", "OPERATION_CANCELED")
        or cause.is_sparks(r"Job \d+ cancelled")  # Spark 3.5 has no condition for it.
        for cause in causes_of(error)
    )


def is_unreadable_parquet(error: Exception) -> bool:
    """Tell whether a job has failed because Spark could not read one of its Parquet files."""
    readers = "org.apache.parquet.", "org.apache.spark.sql.execution.datasources.parquet."
    return any(
        cause.condition == "FAILED_READ_FILE"
        or cause.is_sparks(_WHILE_READING)
        or any(method.startswith(readers) for method in cause.methods)
        for cause in causes_of(error)
    )


def root_cause(error: Exception) -> str:
    """Return the innermost message of a stack trace, after the file that it concerns."""
    if has_jvm_died():
        return (
            "Spark's JVM has died, most often for lack of memory; start again with a higher "
            "spark.driver.memory"
        )
    causes = causes_of(error)[: 1 if isinstance(error, BisError) else None]
    cause = next((cause for cause in reversed(causes) if cause.message), causes[-1])
    text = cause.message.strip().partition("\n")[0][:500] or cause.name
    if cause.is_python and cause.message and cause.name != type(error).__name__:
        text = f"{cause.name}: {text}"
    file = next(filter(None, (re.match(_WHILE_READING, x.message) for x in causes)), None)
    return f"cannot read {file[1]}: {text}" if file and file[1] not in text else text


def ship(spark: SparkSession, value: Any) -> tuple[Callable[[], Any], Callable[[], None]]:
    """Broadcast a value. Return a function that fetches it in a task, and one that frees it."""
    if is_connect(spark):  # Connect has no broadcast variables, so the value travels with the task.
        return lambda: value, lambda: None
    broadcast = spark.sparkContext.broadcast(value)
    return lambda: broadcast.value, broadcast.destroy


def active_session() -> SparkSession | None:
    """Return this thread's session, or else the program's, if there is one."""
    try:
        return SparkSession.active()
    except Exception:
        return None
