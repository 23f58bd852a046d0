import re

import spark_bis as bis
from tests.places import ROOT


def test_the_readmes_examples_run(spark, tmp_path, capsys):
    (tmp_path / "edges.csv").write_text("".join(f"{i % 40},{i // 40}\n" for i in range(1600)))
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)
    names = {"spark": spark}
    for block in blocks:
        exec(block.replace("edges.csv", str(tmp_path / "edges.csv")), names)
    assert "Metrics(edges=1600, vertices=40" in capsys.readouterr().out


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
