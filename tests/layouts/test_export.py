import json
import shutil
from itertools import count, groupby
from pathlib import Path

import pyarrow.parquet as pq
import pytest

import spark_bis as bis
from spark_bis.cli.main import main
from spark_bis.layouts import export, export_folder
from spark_bis.layouts.locking import Writer
from spark_bis.layouts.output import Output
from spark_bis.layouts.staging import StagedFiles
from spark_bis.spark.file_systems import DISK
from tests.oracle import configured, frame, placed

PLAN = bis.make_plan(7)
PAIRS = [("b", "a"), ("a", "b"), ("c", "c"), ("a", "d"), ("e", "a"), ("a", "d")]


def test_pyarrow_alone_gets_the_graph_back_from_an_export(spark, tmp_path):
    layout, output = tmp_path / "layout", tmp_path / "a b [1]"
    attributes = "concat(src, dst) AS id", "timestamp_micros(7) AS `local.id`"
    stored = frame(spark, PAIRS, "src string, dst string").selectExpr("*", *attributes)
    bis.write_partitioned(stored, layout, PLAN)
    with configured(spark, {"spark.sql.files.maxRecordsPerFile": "1"}):
        description = bis.export_parts(spark, layout, output)
    assert json.loads((output / "export.json").read_text()) == description
    assert set(tmp_path.iterdir()) == {layout, output}

    triples, masters, sizes = [], {}, []
    for part in range(7):
        vertices = pq.read_table(output / f"part-{part:05}" / "vertices.parquet")
        edges = pq.read_table(output / f"part-{part:05}" / "edges.parquet")
        assert vertices.column_names == ["local_id", "id", "master"]
        assert edges.column_names == ["src", "dst", "id", "local.id"]
        ids = vertices["id"].to_pylist()
        assert ids == sorted(ids) and vertices["local_id"].to_pylist() == list(range(len(ids)))
        for edge in edges.to_pylist():
            triples.append((ids[edge["src"]], ids[edge["dst"]], part))
            assert edge["id"] == ids[edge["src"]] + ids[edge["dst"]]
            assert edge["local.id"].microsecond == 7
        owned = [x for x, y in zip(ids, vertices["master"].to_pylist(), strict=True) if y == part]
        masters |= dict.fromkeys(owned, part)
        sizes.append((len(edges), len(ids), len(owned)))
    assert sorted(triples) == sorted(placed(PLAN, PAIRS))
    assert sorted(masters) == list("abcde") and (0, 0, 0) in sizes
    part_edges, part_vertices, part_masters = map(list, zip(*sizes, strict=True))
    assert description == {
        "format": "spark-bis export",
        "version": 1,
        "parts": 7,
        "edges": 6,
        "vertices": 5,
        "part_edges": part_edges,
        "part_vertices": part_vertices,
        "part_masters": part_masters,
    }


@pytest.mark.process
def test_the_command_exports_an_empty_layout_and_refuses_to_lose_data(
    spark, tmp_path, monkeypatch, capsys
):
    monkeypatch.setattr("spark_bis.cli.context.own_session", lambda *_: spark)
    monkeypatch.chdir(tmp_path)
    empty = spark.range(0).selectExpr("id AS src", "id AS dst", "1 AS a", "2 AS b")
    bis.write_partitioned(empty, "layout", bis.make_plan(2))
    assert main(["export", "layout", "parts", "--columns", "b", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["part_edges"] == [0, 0]
    assert pq.read_table("parts/part-00001/edges.parquet").column_names == ["src", "dst", "b"]

    Path("parts/part-00001/features.npy").write_text("mine")
    shutil.copytree("layout", "other")
    before = sorted(tmp_path.rglob("*"))
    for arguments, message in [
        ("parts", "replace it with --overwrite"),
        ("parts --overwrite", "features.npy is not part of the export"),
        ("other --overwrite", "is not an export"),
        ("layout --overwrite", "overlaps the input"),
        ("layout/parts", "overlaps the input"),
    ]:
        assert main(["export", "layout", *arguments.split()]) == 2
        assert message in capsys.readouterr().err
    assert sorted(tmp_path.rglob("*")) == before


@pytest.mark.process
def test_an_export_that_loses_a_file_writes_nothing(spark, tmp_path, monkeypatch):
    layout = tmp_path / "layout"
    bis.write_partitioned(frame(spark, [(i, i + 1) for i in range(20)]), layout, bis.make_plan(2))
    stage_parts = export.stage_parts

    def lose_a_file(*arguments, **options):
        staged = stage_parts(*arguments, **options)
        if "src" in arguments[0].columns:
            next(files for files in staged.files if files).clear()
        return staged

    monkeypatch.setattr(export, "stage_parts", lose_a_file)
    with pytest.raises(bis.BisError, match=r"rows where \d+ were written"):
        bis.export_parts(spark, layout, tmp_path / "parts")
    assert list(tmp_path.iterdir()) == [layout]


def commit(path, k, content, overwrite=True):
    """Commit an export of k parts whose files all hold `content`, without Spark."""
    output = Output(DISK, f"file:{path}")
    staged = StagedFiles("", [[] for _ in range(k)], 0, content.encode(), None)
    tables = {"edges.parquet": staged, "vertices.parquet": staged}
    with Writer(DISK, output.root) as writer, writer.lock():
        export_folder.prepare(output, writer, overwrite)
        export_folder.commit(output, writer, tables, {"format": "spark-bis export", "x": content})


def contents(path):
    """Return None if the export is not marked as complete, and else what it holds."""
    if not (path / "export.json").exists():
        return None
    files = [file.read_text() for file in path.glob("*/*.parquet")]
    return [json.loads((path / "export.json").read_text())["x"], *files]


@pytest.mark.parametrize("is_atomic", [True, False])
def test_between_any_two_steps_an_export_is_whole_or_not_there(tmp_path, monkeypatch, is_atomic):
    monkeypatch.setattr(export_folder, "has_atomic_rename", lambda _: is_atomic)
    monkeypatch.setattr("spark_bis.layouts.locking._has_died", lambda _: True)
    monkeypatch.setattr("time.sleep", lambda _: None)
    home, snapshots = tmp_path / "home", []
    commit(home / "parts", 3, "old")

    def snapshot_before(step):
        def run(*arguments):
            snapshots.append(shutil.copytree(home, tmp_path / str(len(snapshots))))
            return step(*arguments)

        return run

    with monkeypatch.context() as patch:
        for name in ("write", "rename", "delete"):
            patch.setattr(type(DISK), name, snapshot_before(getattr(type(DISK), name)))
        commit(home / "parts", 2, "new")
    states = [contents(snapshot / "parts") for snapshot in snapshots]
    assert [state for state, _ in groupby(states)] == [["old"] * 7, None, ["new"] * 5]
    for snapshot in snapshots:
        commit(snapshot / "parts", 1, "next")
        assert contents(snapshot / "parts") == ["next"] * 3
        assert not list(snapshot.glob(".parts.bis-[np]*"))


@pytest.mark.parametrize("is_atomic", [True, False])
def test_an_overwrite_that_fails_at_any_step_keeps_the_earlier_export(
    tmp_path, monkeypatch, is_atomic
):
    monkeypatch.setattr(export_folder, "has_atomic_rename", lambda _: is_atomic)
    path = tmp_path / "parts"
    commit(path, 2, "old")
    before = sorted(path.rglob("*"))

    def failing_once(step):
        def run(storage, target, *arguments):
            if next(steps) == failing_step:
                raise OSError("the disk is away")
            return step(storage, target, *arguments)

        return run

    for name in ("write", "rename"):
        monkeypatch.setattr(type(DISK), name, failing_once(getattr(type(DISK), name)))
    for failing_step in count():
        steps = count()
        try:
            commit(path, 3, "new")
        except OSError:
            assert (contents(path), sorted(path.rglob("*"))) == (["old"] * 5, before), failing_step
        else:
            break
    assert failing_step > 8 and contents(path) == ["new"] * 7
