"""Labels that follow a graph's communities. Only `strategy` knows Spark."""
