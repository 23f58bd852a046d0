"""Check Java before Spark starts, because PySpark's own failure does not name the cause."""

import os
import re
import shutil
import subprocess
import sys

from pyspark import __version__ as pyspark_version

from spark_bis.errors import BisError


def check_java() -> None:
    """Refuse a missing Java, or one that this PySpark cannot run on."""
    spark = tuple(map(int, re.findall(r"\d+", pyspark_version)[:2]))
    oldest, newest = (8, 21) if spark < (4, 0) else (17, 23) if spark < (4, 2) else (17, 99)
    fix = "install Java 17, and put it on PATH or point JAVA_HOME at it"
    home = os.environ.get("JAVA_HOME")
    java = shutil.which(os.path.join(home, "bin", "java") if home else "java")
    if java is None:
        raise BisError(f"there is no Java {f'in JAVA_HOME ({home})' if home else 'on PATH'}; {fix}")
    banner = subprocess.run([java, "-version"], capture_output=True, text=True, check=False).stderr
    found = re.search(r'version "(?:1\.)?(\d+)', banner)
    if found is None:
        raise BisError(f"{java} does not run; {fix}")
    if not oldest <= int(found[1]) <= newest:
        raise BisError(f"Spark {pyspark_version} does not run on Java {found[1]}; {fix}")


def main() -> None:
    """Do the check for the Makefile."""
    try:
        check_java()
    except BisError as error:
        sys.exit(f"spark-bis: {error}")
