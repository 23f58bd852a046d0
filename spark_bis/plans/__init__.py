"""A system, a hash and fitted tables: their file format and their NumPy evaluator."""
