"""Give a stream of edges their parts under a saved plan; run it again to go on from the checkpoint.

example:
  spark-submit jobs/stream.py plan.json incoming/ assigned/ checkpoint/ --once
"""

import argparse
import sys
from pathlib import Path

import spark_bis as bis
from spark_bis.cli.session import job_session

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("plan", help="a plan file, or a layout")
parser.add_argument("input", help="a folder in which Parquet files of edges arrive")
parser.add_argument("output", help="a folder for the edges, by part")
parser.add_argument("checkpoint", help="a folder for Spark's progress")
parser.add_argument("--schema", default="src long, dst long", help="default: %(default)s")
parser.add_argument("--once", action="store_true", help="stop when no file is left")
args = parser.parse_args()

spark = job_session("stream", Path(__file__).resolve().parents[1] / "conf")
try:
    edges = bis.assign(
        spark.readStream.schema(args.schema).parquet(args.input), bis.load_plan(args.plan)
    )
except bis.BisError as error:
    sys.exit(f"error: {error}")
writer = edges.writeStream.partitionBy("part").option("checkpointLocation", args.checkpoint)
(writer.trigger(availableNow=True) if args.once else writer).start(args.output).awaitTermination()
