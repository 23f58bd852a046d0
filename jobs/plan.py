"""Fit a plan and save it: spark-submit jobs/plan.py edges.csv -k 32 -o plan.json"""

import sys
from pathlib import Path

from spark_bis.cli.main import main

sys.exit(main(["plan", *sys.argv[1:]], Path(__file__).resolve().parents[1] / "conf"))
