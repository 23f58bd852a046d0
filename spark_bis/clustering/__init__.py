"""Labels that follow a graph's communities: the work of one task, and the loop that drives tasks.

Knows NumPy and Numba, not Spark. Edges stay in blocks; only arrays by vertex leave them.
"""
