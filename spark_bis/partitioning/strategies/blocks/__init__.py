"""The blocks of vertices that both fitted strategies work on. Only `key_ranges` knows Spark."""
