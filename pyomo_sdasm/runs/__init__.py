"""The record of a run, its options, and its folder on disk."""
