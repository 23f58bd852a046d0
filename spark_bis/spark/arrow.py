"""Hand a table to Spark through Arrow, so that no executor needs Python to read it."""

from typing import Any

from pyspark.sql import DataFrame, SparkSession

from spark_bis.errors import require
from spark_bis.spark.session import is_connect, spark_version


def from_arrow(spark: SparkSession, table: Any) -> DataFrame:
    """Return an Arrow table as a frame, whatever the session says about Arrow."""
    if spark_version(spark) >= (4, 0):
        return spark.createDataFrame(table)
    require("pandas", "a plan with a table of vertices on Spark 3.5", "clustered")
    if is_connect(spark):
        return spark.createDataFrame(table.to_pandas())
    from pyspark.sql.pandas.types import from_arrow_schema

    # What createDataFrame calls if Arrow is switched on, which is not ours to do.
    session: Any = spark
    frame: DataFrame = session._create_from_pandas_with_arrow(
        table.to_pandas(), from_arrow_schema(table.schema), "UTC"
    )
    return frame
