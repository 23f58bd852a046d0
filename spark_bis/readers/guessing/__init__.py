"""Guess from a sample what a file means: its format, its header and its ends."""
