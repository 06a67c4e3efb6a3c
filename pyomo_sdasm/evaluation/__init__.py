"""Calling the true function, here or on workers, and reading tables of its results."""
