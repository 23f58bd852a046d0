import pytest

from spark_bis.spark.internals.hadoop_storage import HadoopStorage


@pytest.mark.classic
@pytest.mark.parametrize("limit", [0, 70_000, 1 << 40])
def test_the_start_of_a_file_is_read_up_to_a_limit(spark, tmp_path, limit):
    data, file = bytes(range(256)) * 400, tmp_path / "file"
    file.write_bytes(data)
    assert HadoopStorage(spark, file.as_uri()).read(file.as_uri(), limit) == data[:limit]
