"""Store edges as a layout: spark-submit jobs/partition.py edges.csv layout -k 32"""

import sys
from pathlib import Path

from spark_bis.cli.main import main

sys.exit(main(["partition", *sys.argv[1:]], Path(__file__).resolve().parents[1] / "conf"))
