"""Connected components with GraphFrames: read, repartition, run, write.

example:
  spark-submit --packages io.graphframes:graphframes-spark4_2.13:0.12.3 \\
      jobs/components.py edges.csv components -k 32
"""

import argparse
import sys
from pathlib import Path

import spark_bis as bis
from spark_bis.cli.session import job_session

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("input", help="an edge file, a folder, a glob or a table")
parser.add_argument("output", help="a new folder for the Parquet result: id, component")
parser.add_argument("-k", type=int, required=True, help="the number of parts")
parser.add_argument("--strategy", help="default: balanced")
args = parser.parse_args()

spark = job_session("components", Path(__file__).resolve().parents[1] / "conf")
try:
    graph = bis.make_graph(bis.read_edges(spark, args.input))
    # String ids would lose the layout on the way to GraphX, so they travel as longs.
    ids = bis.index_ids(graph) if dict(graph.edges.dtypes)["src"] == "string" else None
    graph = bis.repartition(ids.graph if ids else graph, args.k, strategy=args.strategy)
except bis.BisError as error:
    sys.exit(f"error: {error}")
components = graph.connectedComponents(algorithm="graphx")
(ids.restore(components) if ids else components).write.parquet(args.output)
