"""A set of parts for each vertex, found by annealing. Only `strategy` knows Spark."""
