"""Strategies by seeds, measured against the solution with the true functions."""
