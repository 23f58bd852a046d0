"""Score our strategies beside GraphX's: spark-submit jobs/compare.py edges.csv -k 32"""

import sys
from pathlib import Path

from spark_bis.cli.main import main

sys.exit(main(["compare", *sys.argv[1:]], Path(__file__).resolve().parents[1] / "conf"))
