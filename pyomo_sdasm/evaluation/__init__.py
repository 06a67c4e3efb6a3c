"""Calling the true function, once for each point, here or on a worker."""
