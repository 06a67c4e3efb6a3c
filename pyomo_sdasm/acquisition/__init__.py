"""Where to evaluate next: candidates and strategies, in NumPy on a trajectory's weights."""
