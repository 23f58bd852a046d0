"""Triangle counts and clustering coefficients."""
