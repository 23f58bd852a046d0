"""The examples in docs/layouts.md and docs/own-programs.md run, and give the right results."""

import re
from collections import Counter

import pyarrow.parquet as pq
import pytest

import spark_bis as bis
from tests.oracle import frame, placed, rows, skewed
from tests.places import ROOT

pytestmark = pytest.mark.process
PAIRS = [tuple(pair) for pair in skewed(300, 40).tolist()]


def examples_of(page):
    return re.findall(r"```python\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL)


def run_examples(page, folder, **names):
    """Run a page's Python blocks in order, with the paths that start with /data/ under `folder`."""
    for block in examples_of(page):
        exec(block.replace('"/data/', f'"{folder}/'), names)
    return names


def test_the_examples_of_stored_layouts(spark, tmp_path):
    frame(spark, [(50, 51)]).write.parquet(str(tmp_path / "incoming"))
    edges, new_edges = frame(spark, PAIRS), frame(spark, [(60, 61)])
    names = run_examples("layouts.md", tmp_path, spark=spark, edges=edges, new_edges=new_edges)
    names["add_batch"](frame(spark, [(50, 51)]), 0)  # As Spark would after a failure.
    stored = bis.read_partitioned(spark, tmp_path / "layout")
    assert rows(stored) == sorted([*PAIRS, (50, 51), (60, 61)], key=repr)
    assert rows(names["with_parts"]) == sorted(placed(names["plan"], PAIRS), key=repr)


def test_the_examples_of_own_programs(spark, tmp_path):
    edges = frame(spark, PAIRS).selectExpr("*", "src / 4 AS weight")
    names = run_examples("own-programs.md", tmp_path, spark=spark, edges=edges)
    (job,) = [block for block in examples_of("own-programs.md") if "totals =" in block]
    for least in (0, 20):  # The second run filters the parts, and keeps the routing table.
        names["parts"] = names["parts"].where(f"src >= {least}")
        exec(job, names)
        expected = Counter()
        for src, dst in (pair for pair in PAIRS if pair[0] >= least):
            expected[src] += src / 4
            expected[dst] += src / 4
        assert sorted(map(tuple, names["totals"].collect())) == sorted(expected.items()) != []

    stored = pq.read_table(tmp_path / "layout" / "part=3").to_pylist()
    ends = names["global_ids"][names["edge_index"]]
    exported = zip(*ends.tolist(), names["edge_weight"].tolist(), strict=True)
    assert sorted(exported) == sorted((x["src"], x["dst"], x["weight"]) for x in stored) != []
    assert names["edge_index"].dtype == "int64"
    assert names["is_master"].sum() == names["description"]["part_masters"][3]
