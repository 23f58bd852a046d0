"""How the commands write a result."""

import pytest

from spark_bis.cli.results import write_result
from spark_bis.layouts.output import Output
from tests.oracle import rows


def test_an_overwrite_that_fails_keeps_the_earlier_result(spark, tmp_path):
    output = Output.at(spark, str(tmp_path / "result"))
    for size in (1, 2):
        write_result(spark.range(size), output, exact_ids=False)
    broken = spark.range(1).selectExpr("cast(raise_error('no luck') AS long) AS id")
    with pytest.raises(Exception, match="no luck"):
        write_result(broken, output, exact_ids=False)
    assert rows(spark.read.parquet(output.root)) == [(0,), (1,)]
    assert [path.name for path in tmp_path.iterdir()] == ["result"]
