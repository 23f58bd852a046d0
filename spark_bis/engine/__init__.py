"""Runs programs on workers that hold parts and exchange messages. Knows no plan or algorithm."""
