"""Find components: spark-submit --py-files spark_bis.zip jobs/components.py edges.csv groups

Where the executors lack spark-bis or its extra [algorithms], and -k is given, it runs GraphFrames'
components on our layout instead, which needs only GraphFrames' jars.
"""

import sys
from importlib.util import find_spec
from pathlib import Path

import spark_bis as bis
from spark_bis.cli.arguments import build_parser
from spark_bis.cli.main import main
from spark_bis.cli.session import job_session

command, conf = ["components", *sys.argv[1:]], Path(__file__).resolve().parents[1] / "conf"
parser = build_parser()
args = parser.parse_args(command)
# The way through GraphFrames knows no other flag.
bare = parser.parse_args(["components", args.input, args.output])
plain = vars(args) | {"k": None, "strategy": None} == vars(bare)
if args.k is None or not plain or not find_spec("graphframes"):
    sys.exit(main(command, conf))

spark = job_session("components", conf)
needed = spark.sparkContext.parallelize(["spark_bis", "numpy", "scipy", "pandas", "pyarrow"], 1)
try:
    ready = all(needed.map(lambda name: find_spec(name) is not None).collect())
except Exception:  # The executors have no Python at all.
    ready = False
if ready and find_spec("pandas") and find_spec("pyarrow"):
    sys.exit(main(command, conf))

try:
    graph = bis.make_graph(bis.read_edges(spark, args.input))
    # String ids would lose the layout on the way to GraphX, so they travel as longs.
    ids = bis.index_ids(graph) if dict(graph.edges.dtypes)["src"] == "string" else None
    graph = bis.repartition(ids.graph if ids else graph, args.k, strategy=args.strategy)
except bis.BisError as error:
    sys.exit(f"error: {error}")
components = graph.connectedComponents(algorithm="graphx")
(ids.restore(components) if ids else components).write.parquet(args.output)
