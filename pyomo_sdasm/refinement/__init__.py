"""The ask/tell loop, the run folder, and results."""
