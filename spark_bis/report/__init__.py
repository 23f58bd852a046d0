"""Strategies side by side: scores, tables and the HTML report."""
