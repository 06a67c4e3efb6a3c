"""The functions that users call: open a run, evaluate its points, store its result."""
