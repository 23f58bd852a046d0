"""Spark's plumbing, which knows nothing of plans or graphs."""
