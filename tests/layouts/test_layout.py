import json
import shutil
import warnings

import pyarrow.parquet as pq
import pytest

import spark_bis as bis
from spark_bis.spark.file_systems import storage_for
from tests.oracle import (
    configured,
    explained,
    figures,
    frame,
    holds_its_parts,
    placed,
    rows,
    skewed,
)

PLAN = bis.make_plan(4)
OLD, NEW = [(1, 2), (2, 3), (5, 9)], [(7, 8), (8, 9)]


@pytest.fixture(scope="module")
def original(spark, tmp_path_factory):
    path = tmp_path_factory.mktemp("original") / "layout"
    bis.write_partitioned(frame(spark, OLD), path, PLAN)
    return path


@pytest.fixture
def layout(original, tmp_path):
    return shutil.copytree(original, tmp_path / "home" / "layout")


def test_a_layout_comes_back_in_its_parts_without_a_shuffle(spark, tmp_path):
    pairs, plan, path = skewed(20), bis.make_plan(19), tmp_path / "a b [1]"
    edges = frame(spark, pairs, "u long, v long").selectExpr("u", "v", "array(u) AS `x y`")
    metrics = bis.write_partitioned(
        bis.assign(edges, plan, src="u", dst="v"), path, plan, src="u", dst="v"
    )
    assert metrics.to_dict() == figures(placed(plan, pairs), 19)
    assert 0 in metrics.part_sizes
    assert json.loads((path / "_spark_bis" / "metrics.json").read_text()) == metrics.to_dict()
    assert [pq.read_table(path / f"part={i}").num_rows for i in range(19)] == metrics.part_sizes
    with configured(spark, {"spark.sql.files.maxPartitionBytes": "500"}):
        back = bis.read_partitioned(spark, path)
        assert (back.plan, back.columns, rows(back)) == (plan, ["src", "dst", "x y"], rows(edges))
        assert "Exchange" not in explained(back)
        assert holds_its_parts(back, plan)
        assert bis.evaluate(back) == metrics
    assert back.groupBy("src").count().count() == len(set(pairs[:, 0]))


def test_a_layout_of_version_1_opens(spark, unpacked):
    back = bis.read_partitioned(spark, unpacked / "layout")
    assert rows(back) == sorted(map(tuple, skewed(200).tolist()), key=repr)
    assert holds_its_parts(back, back.plan)


def test_an_empty_graph_is_stored(spark, tmp_path):
    bis.write_partitioned(spark.createDataFrame([], "src long, dst long"), tmp_path, 3)
    assert bis.evaluate(bis.read_partitioned(spark, tmp_path)).part_sizes == [0, 0, 0]


def test_new_edges_are_appended_under_the_stored_plan(spark, layout):
    metrics = bis.write_partitioned(frame(spark, NEW, "src int, dst int"), layout, append=True)
    assert metrics.to_dict() == figures(placed(PLAN, OLD + NEW), 4)
    back = bis.read_partitioned(spark, layout)
    assert rows(back) == OLD + NEW
    assert holds_its_parts(back, PLAN)
    with pytest.raises(bis.BisError, match="another plan"):
        bis.write_partitioned(frame(spark, NEW), layout, bis.make_plan(4, seed=1), append=True)
    with pytest.raises(bis.BisError, match="has the columns"):
        bis.write_partitioned(frame(spark, NEW).selectExpr("*", "1 AS w"), layout, append=True)


def test_writes_that_could_lose_data_are_refused(spark, layout):
    edges, before = frame(spark, NEW), sorted(layout.parent.rglob("*"))
    link = layout.parent.with_name("link")
    link.symlink_to(layout)
    for source, path, overwrite, message in [
        (edges, layout, False, "overwrite=True"),
        (edges, layout.parent, True, "not a layout"),
        (edges, layout / "inner", True, "inside the file or layout"),
        (bis.read_partitioned(spark, layout), link, True, "overlaps the input"),
        (spark.read.parquet(str(layout)).drop("part"), layout, True, "overlaps the input"),
        (edges.selectExpr("*", "1 AS part"), layout, True, "rename or drop"),
        (edges.selectExpr("src", "nullif(dst, 9) AS dst"), layout, True, "'dst' holds a null"),
    ]:
        with pytest.raises(bis.BisError, match=message):
            bis.write_partitioned(source, path, PLAN, overwrite=overwrite)
    assert sorted(layout.parent.rglob("*")) == before
    (layout / "notes.txt").write_text("mine")
    with pytest.raises(bis.BisError, match=r"notes\.txt"):
        bis.write_partitioned(edges, layout, PLAN, overwrite=True)


def test_a_partial_or_newer_layout_is_never_read(spark, layout):
    next((layout / "part=2").glob("*.parquet")).unlink()
    with pytest.raises(bis.BisError, match=r"incomplete: part=2/"):
        bis.read_partitioned(spark, layout)
    (manifest,) = layout.glob("_spark_bis/layout-*")
    manifest.write_text(manifest.read_text().replace('"version": 1', '"version": 2'))
    with pytest.raises(bis.BisError, match="newer"):
        bis.read_partitioned(spark, layout)
    manifest.unlink()
    with pytest.raises(bis.BisError, match="no manifest"):
        bis.read_partitioned(spark, layout)


@pytest.mark.parametrize("mode", ["overwrite", "append"])
def test_between_any_two_steps_the_layout_is_the_old_or_the_new(spark, layout, monkeypatch, mode):
    snapshots, storage = [], type(storage_for(spark, str(layout)))

    def snapshot_before(step):
        def run(self, *args):
            snapshots.append(shutil.copytree(layout.parent, f"{layout.parent}-{len(snapshots)}"))
            return step(self, *args)

        return run

    with monkeypatch.context() as patch:
        for name in ("rename", "delete"):
            patch.setattr(storage, name, snapshot_before(getattr(storage, name)))
        bis.write_partitioned(frame(spark, NEW), layout, PLAN, **{mode: True})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bis.BisWarning)
        seen = [rows(bis.read_partitioned(spark, f"{home}/layout")) for home in snapshots]
    final = NEW if mode == "overwrite" else OLD + NEW
    assert 0 < seen.count(OLD) < len(seen)
    assert seen == [OLD] * seen.count(OLD) + [final] * seen.count(final)
