"""Give long rows to Python in batches of a bounded size, without changing a setting.

Spark 3.5 fills a batch with 10,000 rows however long they are, and Spark 4 stops only at 64 MiB or
more. So each row is followed by empty rows in proportion to its length, which the task drops.
"""

from collections.abc import Callable, Iterator
from typing import Any

from pyspark.sql import DataFrame

from spark_bis.spark.internals.frames import setting_of_query

BATCH_BYTES = 8 << 20
_FEW_ROWS = 4
"""A batch of this many rows needs no other bound."""
_MOST_ROWS = 100_000
"""If the user allows more rows than this in a batch, the batches grow and the padding does not."""


def map_long_rows(
    frame: DataFrame,
    task: Callable[[Iterator[Any]], Iterator[Any]],
    schema: str,
    barrier: bool = False,
) -> DataFrame:
    """Do what `mapInArrow` does, in batches of at most `BATCH_BYTES` and one more row.

    The rows' bytes must be in the column `data`, which holds no null.
    """
    rows = int(setting_of_query(frame, "spark.sql.execution.arrow.maxRecordsPerBatch") or 10_000)
    if rows <= _FEW_ROWS:  # Zero or less means no limit on the rows, and then padding cannot help.
        return frame.mapInArrow(task, schema, barrier)
    empty_rows = f"int((length(data) - 1) div {BATCH_BYTES // min(rows, _MOST_ROWS)})"
    padded = frame.selectExpr(
        f"inline_outer(concat(array(struct(*)), array_repeat(NULL, {empty_rows})))"
    )

    def drop_padding(batches: Iterator[Any]) -> Iterator[Any]:
        kept = (batch.filter(batch["data"].is_valid()) for batch in batches)
        return task(batch for batch in kept if len(batch))

    return padded.mapInArrow(drop_padding, schema, barrier)
