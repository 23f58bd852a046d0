"""What differs between Spark sessions: version, classic or Connect, and how errors come back."""

import gc
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from pyspark.sql import Column, SparkSession
from pyspark.sql import functions as F

from spark_bis.errors import BisError, JobError, TaskTrace

_MARK = "spark-bis: "
# After an exception's name only: other errors may print the query plan, refusals and all.
_MARKED = re.compile(rf"(?:EXCEPTION\]|Exception:) {_MARK}(.*?)(?: SQLSTATE|$)", re.MULTILINE)
_FOREIGN = ("py4j", "pyspark", "pyarrow", "grpc")
_frozen_at: set[int] = set()


def is_connect(spark: SparkSession) -> bool:
    """Tell whether the session is a Spark Connect client, which has no JVM of its own."""
    return type(spark).__module__.startswith("pyspark.sql.connect")


def is_local(spark: SparkSession) -> bool:
    """Tell whether tasks run inside the driver."""
    return bool(re.fullmatch(r"local(\[.*\])?", spark.conf.get("spark.master", None) or ""))


def is_stopped(spark: SparkSession) -> bool:
    """Tell whether a session has ended."""
    own: Any = spark
    return bool(own.is_stopped) if is_connect(spark) else own._sc._jsc is None


def jvm_of(spark: SparkSession) -> Any:
    """Return the gateway to a classic session's JVM."""
    return spark.sparkContext._jvm


def spark_version(spark: SparkSession) -> tuple[int, ...]:
    """Return the major and minor version."""
    return tuple(map(int, re.findall(r"\d+", spark.version)[:2]))


def refusal(*message: str | Column) -> Column:
    """Return a column that fails the job with a message that `plain_errors` recognises."""
    return F.raise_error(F.concat(F.lit(_MARK), *map(F.lit, message)))


@contextmanager
def in_task() -> Iterator[None]:
    """Around a Python task's work: pass a BisError on in a form that `plain_errors` recognises."""
    try:
        yield
    except BisError as error:
        raise Exception(f"{_MARK}{error}") from None
    # Spark collects garbage after every task, which takes longer than a small task if it has to
    # walk the libraries. So set aside what is there, whenever more have been imported.
    if len(sys.modules) not in _frozen_at:
        _frozen_at.add(len(sys.modules))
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
        text = str(error)
        if isinstance(error.__cause__, TaskTrace):
            raise
        if refused := _MARKED.search(text):
            raise BisError(refused[1]) from None
        if not (isinstance(error, OSError) or type(error).__module__.startswith(_FOREIGN)):
            raise
        if missing := re.search(r"ModuleNotFoundError: No module named '(\w+)", text):
            raise BisError(
                f"the executors' Python lacks {missing[1]}; install it there. spark_bis itself can "
                "travel as a zip, with --py-files"
            ) from None
        raise JobError(root_cause(error)) from None


def _jvm_is_gone() -> bool:
    context = getattr(sys.modules["pyspark"], "SparkContext", None)
    if (jvm := getattr(context, "_jvm", None)) is None:
        return False
    try:
        jvm.java.lang.System.nanoTime()
    except Exception:
        return True
    return False


def root_cause(error: Exception) -> str:
    """Return the innermost message of a stack trace, after the file that it concerns."""
    if _jvm_is_gone():
        return (
            "Spark's JVM has died, most often for lack of memory; start again with a higher "
            "spark.driver.memory"
        )
    text = str(error).replace("\r", "")
    found = re.findall(
        r"(?m)^(?:Caused by)?: (?:[\w.$]+: )?(.+)|^([\w.]+(?:Error|Exception): .+)", text
    )
    cause = "".join(found[-1]) if found else text.strip().partition("\n")[0]
    file = re.search(r"while reading file (\S+?)\.?\s", text)
    where = f"cannot read {file[1]}: " if file and file[1] not in cause else ""
    return where + (cause[:500] or type(error).__name__)


def ship(spark: SparkSession, value: Any) -> tuple[Callable[[], Any], Callable[[], None]]:
    """Broadcast a value; return a function that fetches it on an executor and one that frees it."""
    if is_connect(spark):  # It has no broadcast variables, so the value travels with the task.
        return lambda: value, lambda: None
    broadcast = spark.sparkContext.broadcast(value)
    return lambda: broadcast.value, broadcast.destroy


@contextmanager
def shipped(spark: SparkSession, value: Any) -> Iterator[Callable[[], Any]]:
    """Broadcast a value for a while."""
    fetch, free = ship(spark, value)
    try:
        yield fetch
    finally:
        free()


def is_on(spark: SparkSession, key: str) -> bool:
    """Tell whether a setting that is true by default still is."""
    return str(spark.conf.get(key, None)).strip().lower() != "false"


def active_session() -> SparkSession | None:
    """Return this thread's session, or else the program's, if there is one."""
    try:
        return SparkSession.active()
    except Exception:
        return None
