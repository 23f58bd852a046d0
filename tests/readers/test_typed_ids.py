"""Ids that arrive as floats, decimals or structs."""

from decimal import Decimal

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import spark_bis as bis
from tests.oracle import frame, rows


def test_typed_floats_are_ids_only_while_they_are_exact(spark, tmp_path):
    for name, value in (("small", 2.0), ("large", 2.0**53)):
        frame(spark, [(1, value)], "src long, dst double").write.parquet(str(tmp_path / name))
    assert bis.read_edges(spark, tmp_path / "small").dtypes == [
        ("src", "bigint"),
        ("dst", "bigint"),
    ]
    with pytest.raises(bis.BisError, match="too large to be exact"):
        bis.read_edges(spark, tmp_path / "large")


def test_a_whole_decimal_is_the_vertex_of_the_equal_long(spark):
    pairs, plan = [(0, 2**63 - 1), (-7, 0), (10, 11)], bis.make_plan(50)
    edges = frame(spark, pairs).selectExpr(
        "cast(src AS decimal(38,10)) src", "cast(dst AS decimal(38,0)) dst"
    )
    found = bis.assign(edges, plan).select("*", plan.column(), plan.udf()("src", "dst")).collect()
    parts = plan.parts(*zip(*pairs, strict=True))
    assert [tuple(row) for row in found] == [
        (u, v, p, p, p) for (u, v), p in zip(pairs, parts, strict=True)
    ]
    assert isinstance(found[0].src, Decimal)
    assert rows(bis.connected_components(edges))[0] == (-7, -7)
    for broken in ("0.5", "1e19"):
        wrong = edges.selectExpr(f"cast({broken} AS decimal(38,10)) AS src", "dst")
        with pytest.raises(bis.BisError, match="not a whole number of 64 bits"):
            bis.evaluate(wrong)
        with pytest.raises(Exception, match="not a whole number of 64 bits"):
            wrong.select(plan.column()).collect()


def test_the_advice_for_struct_ids_keeps_them_apart(spark):
    edges = spark.sql(
        "SELECT named_struct('x', 'a, b', 'y', 'c') src, named_struct('x', 'a', 'y', 'b, c') dst"
    )
    with pytest.raises(bis.BisError, match="to_json"):
        bis.evaluate(edges)
    assert bis.evaluate(edges.selectExpr("to_json(src) src", "to_json(dst) dst")).vertices == 2


def write_parts(folder, *parts):
    for number, (src, dst) in enumerate(parts):
        (folder / f"day={number}").mkdir()
        pq.write_table(pa.table({"src": src, "dst": dst}), folder / f"day={number}" / "a.parquet")
    return folder


HUGE = pa.array([2**63 + 5], pa.uint64())
NARROW = pa.array([1], pa.int32())


@pytest.mark.parametrize(
    ("parts", "expected"),
    [
        ([([1], HUGE)], [("1", str(2**63 + 5), 0)]),
        ([(HUGE, [2.0])], [(str(2**63 + 5), "2", 0)]),
        ([([], []), ([1], [2**40]), (NARROW, NARROW)], [(1, 1, 2), (1, 2**40, 1)]),
        ([(["a"], ["b"]), (pa.array([], pa.float64()),) * 2], [("a", "b", 0)]),
        ([([1], [2]), ([2], HUGE)], [("1", "2", 0), ("2", str(2**63 + 5), 1)]),
    ],
    ids=["unsigned", "float", "empty and narrow", "empty beside strings", "unsigned in one part"],
)
def test_the_ends_get_one_type_across_columns_and_files(spark, tmp_path, parts, expected):
    assert rows(bis.read_edges(spark, write_parts(tmp_path, *parts))) == expected


def test_files_with_numbers_and_strings_in_one_column_are_refused(spark, tmp_path):
    with pytest.raises(bis.BisError, match=r"'src' is bigint in \S+day=0\S+ and string in"):
        bis.read_edges(spark, write_parts(tmp_path, ([1], [2]), (["a"], [2])))
