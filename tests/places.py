"""Where the tests find the checkout, the jars and the optional real data."""

import subprocess
import sys
from functools import cache
from pathlib import Path

import pyspark
import pytest

ROOT = Path(__file__).resolve().parents[1]
GOLDEN = ROOT / "tests" / "golden"
SHARED = ROOT.parent / "shared"
SPARK_SUBMIT = str(Path(sys.executable).with_name("spark-submit"))
SCALA = "2.12" if pyspark.__version__.startswith("3.") else "2.13"

needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="no real data in ../shared")


@cache
def jars():
    subprocess.run(["make", "-s", "jars", f"SCALA={SCALA}"], cwd=ROOT, check=True)
    return sorted((ROOT / "build" / "jars" / SCALA).glob("*.jar"))


def storage_jars():
    """The class path of HDFS's mini cluster, S3A and Delta, which `make test-storage` fetches."""
    return str(ROOT / "build" / "jars" / "storage" / "*")
