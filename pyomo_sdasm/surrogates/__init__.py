"""Kernels, the interpolant and its error bounds, in NumPy and SciPy alone."""
