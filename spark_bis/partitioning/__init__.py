"""Fit a plan, place edges by it, and measure the parts."""
