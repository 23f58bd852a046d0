"""What the engine learns about its input before it plans a run."""

import pytest

from spark_bis.engine.storage.edge_source import EdgeSource, measure_graph, splits_evenly


@pytest.mark.parametrize(
    ("kept", "edges", "even_partitions"),
    [("true", 900, 3), ("id < 310 OR id >= 890", 320, 0), ("id >= 600", 300, 0), ("false", 0, 0)],
)
def test_counting_the_edges_tells_whether_their_partitions_are_even(
    spark, kept, edges, even_partitions
):
    source = EdgeSource(spark.range(0, 900, 1, 3).where(kept).selectExpr("id u", "id v"), True)
    size = measure_graph(source)
    assert (size.edges, size.even_partitions) == (edges, even_partitions)
    assert splits_evenly(source, edges, 3) == bool(even_partitions)
