import json
import os
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

from tests.places import ROOT


def run(*command, cwd):
    env = {
        key: value
        for key, value in os.environ.items()
        if key not in ("PYTHONPATH", "PYSPARK_PYTHON")
    }
    done = subprocess.run(command, cwd=cwd, env=env, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout + done.stderr
    return done


@pytest.mark.process
@pytest.mark.parametrize("route", ["wheel", "git"])
def test_an_installed_copy_runs_outside_the_checkout(tmp_path, route):
    source, python = tmp_path / "source", tmp_path / "env" / "bin" / "python"
    shutil.copytree(
        ROOT / "spark_bis", source / "spark_bis", ignore=shutil.ignore_patterns("__pycache__")
    )
    for name in ("setup.cfg", "pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    if route == "wheel":
        run(sys.executable, "-m", "build", "--wheel", "--no-isolation", cwd=source)
        (package,) = source.glob("dist/*.whl")
    else:
        identity = "-c", "user.name=test", "-c", "user.email=test@example.invalid"
        for step in (["init"], ["add", "."], ["commit", "-m", "Copy"]):
            run("git", *identity, *step, cwd=source)
        package = f"git+{source.as_uri()}"

    # As on a managed cluster, PySpark is there already and must stay.
    run(sys.executable, "-m", "venv", "--without-pip", "env", cwd=tmp_path)
    (site,) = tmp_path.glob("env/lib/python*/site-packages")
    (site / "platform.pth").write_text(sysconfig.get_path("purelib"))
    run(
        python,
        "-m",
        "pip",
        "install",
        "-I",
        "--no-deps",
        "--no-build-isolation",
        package,
        cwd=tmp_path,
    )
    shutil.rmtree(source)
    found = run(python, "-c", "import spark_bis; print(spark_bis.__file__)", cwd=tmp_path).stdout
    assert Path(found.strip()).parent == site / "spark_bis"
    assert (site / "spark_bis" / "py.typed").exists()

    command = python.with_name("spark-bis")
    if route == "wheel":  # Both routes install the same files, so each starts one Spark.
        demo = run(command, "demo", "--edges", "5000", "-k", "7", cwd=tmp_path)
        assert "EdgePartition2D" in demo.stdout and "largest size" in demo.stdout
        assert demo.stderr == ""
        return
    (tmp_path / "g.txt").write_text("1 2\n2 3\n")
    done = run(command, "partition", "g.txt", "out", "-k", "2", "--json", cwd=tmp_path)
    assert (json.loads(done.stdout)["edges"], done.stderr.count("\n")) == (2, 1)
