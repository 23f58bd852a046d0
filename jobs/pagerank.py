"""Rank the vertices: spark-submit --py-files spark_bis.zip jobs/pagerank.py edges.csv ranks"""

import sys
from pathlib import Path

from spark_bis.cli.main import main

sys.exit(main(["pagerank", *sys.argv[1:]], Path(__file__).resolve().parents[1] / "conf"))
