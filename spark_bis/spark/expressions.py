"""Ask Spark what an expression reads. The printed text of a Column cannot tell. No job runs."""

import logging
import threading
import uuid
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress

from pyspark.errors import AnalysisException
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from spark_bis.spark.internals.frames import planned_text

_ERROR_LOGS = ("DataFrameQueryContextLogger", "SQLQueryContextLogger")
"""PySpark 4 writes every analysis error to these logs, even if the error is caught."""


def can_select(frame: DataFrame, expressions: Sequence[Column]) -> bool:
    """Tell whether a DataFrame has all the columns and fields that the expressions name."""
    with _without_error_logs():
        try:
            frame.select(*expressions).schema  # noqa: B018 - Spark Connect analyses only now.
        except AnalysisException:
            return False
    return True


def reads_whole_struct(frame: DataFrame, name: str, expressions: Sequence[Column]) -> bool:
    """Tell whether the expressions use a struct as a whole, and not only its fields by name.

    We add a field to the struct, and see whether Spark's optimiser drops it. The answer is True
    if Spark does not show its plan in full.
    """
    added, control = (f"_{uuid.uuid4().hex}" for _ in range(2))
    # Spark cannot fold random values into constants, so their names stay if they are needed.
    probe = frame.select("*", F.rand().alias(added), F.rand().alias(control))
    probe = probe.withColumn(name, F.struct(f"{name}.*", added))
    plan = planned_text(probe.select(*expressions, control))
    return added in plan or control not in plan


@contextmanager
def _without_error_logs() -> Iterator[None]:
    thread = threading.get_ident()

    def is_from_other_thread(record: logging.LogRecord) -> bool:
        return record.thread != thread

    with ExitStack() as filters:
        with suppress(ImportError):
            from pyspark.logger import PySparkLogger

            for log in map(PySparkLogger.getLogger, _ERROR_LOGS):
                log.addFilter(is_from_other_thread)
                filters.callback(log.removeFilter, is_from_other_thread)
        yield
