"""Topological levels."""
