"""Find shortest paths: spark-submit --py-files spark_bis.zip jobs/paths.py in out --sources 1"""

import sys
from pathlib import Path

from spark_bis.cli.main import main

sys.exit(main(["paths", *sys.argv[1:]], Path(__file__).resolve().parents[1] / "conf"))
