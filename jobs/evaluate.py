"""Measure a stored layout: spark-submit jobs/evaluate.py layout --json"""

import sys
from pathlib import Path

from spark_bis.cli.main import main

sys.exit(main(["evaluate", *sys.argv[1:]], Path(__file__).resolve().parents[1] / "conf"))
