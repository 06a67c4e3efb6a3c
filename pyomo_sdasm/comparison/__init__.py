"""Comparing strategies over several seeds, against the solution with the true functions."""
