"""The mathematics: families, constructions, rank and balance. Knows NumPy and SciPy only."""
