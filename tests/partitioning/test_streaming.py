import numpy as np
import pytest

import spark_bis as bis
from tests.oracle import frame, placed, rows, skewed


@pytest.mark.parametrize("name", ["balanced", "clustered"])
def test_a_restarted_stream_gives_the_parts_of_a_batch(spark, unpacked, tmp_path, name):
    plan, pairs = bis.load_plan(unpacked / f"{name}.json"), skewed(400)
    source, output, checkpoint = (str(tmp_path / step) for step in ("in", "out", "checkpoint"))
    for half in np.split(pairs, 2):
        frame(spark, half).write.mode("append").parquet(source)
        stream = bis.assign(spark.readStream.schema("src long, dst long").parquet(source), plan)
        writer = stream.writeStream.option("checkpointLocation", checkpoint)
        writer.trigger(availableNow=True).start(output).awaitTermination()
    assert rows(spark.read.parquet(output)) == sorted(placed(plan, pairs), key=repr)


def test_a_stream_is_told_to_fit_a_plan_first(spark):
    stream = spark.readStream.format("rate").load().selectExpr("value AS src", "value AS dst")
    assert bis.assign(stream, 8, strategy="bisp").isStreaming
    with pytest.raises(bis.BisError, match="fit a plan first"):
        bis.assign(stream, 8)
