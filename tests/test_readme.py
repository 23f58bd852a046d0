import re

import numpy as np
import pytest
from pyspark.sql import functions as F

import spark_bis as bis
from tests.algorithms.answers import keyed
from tests.places import ROOT


def test_the_readmes_examples_run(spark, tmp_path, capsys):
    (tmp_path / "edges.csv").write_text("".join(f"{i % 40},{i // 40}\n" for i in range(1600)))
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)
    edges = spark.sql("SELECT 0 AS src, 1 AS dst")
    names = {"spark": spark, "vertices": spark.range(2), "edges": edges}
    for block in blocks:
        exec(block.replace("edges.csv", str(tmp_path / "edges.csv")), names)
    assert "Metrics(edges=1600, vertices=40" in capsys.readouterr().out


def test_the_algorithms_examples_run(spark, tmp_path):
    (tmp_path / "pairs.csv").write_text("left_id,right_id,score\na,b,1\nb,c,0.2\n")
    edges = spark.range(9).selectExpr("id AS src", "id div 2 AS dst")
    features = edges.selectExpr("src AS id", "array(1.0D) AS x")
    names = {"spark": spark, "bis": bis, "F": F, "edges": edges, "features": features, "np": np}
    text = (ROOT / "docs" / "algorithms.md").read_text()
    for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(block.replace("pairs.csv", str(tmp_path / "pairs.csv")), names)
    assert (names["smooth"].count(), names["entities"].count()) == (9, 1)
    assert keyed(names["updated"]) == dict.fromkeys("abx", "a")
    assert [keyed(x) for x in names["levels"].values()] == [
        dict.fromkeys(ids, "a") for ids in ("ab", "ab", "abc")
    ]
    assert keyed(names["scores"]) == pytest.approx({"ann": 1, "bob": 0.72, "di": 0.576, "cy": 0})


def test_the_reference_lists_every_public_name():
    reference = (ROOT / "docs" / "reference.md").read_text()
    assert [name for name in bis.__all__ if f"`{name}" not in reference] == []


def test_the_methods_examples_run():
    (block,) = re.findall(
        r"```python\n(.*?)```", (ROOT / "docs" / "method.md").read_text(), re.DOTALL
    )
    names = {"bis": bis}
    exec(block, names)
    assert names["run"].rounds == 1
