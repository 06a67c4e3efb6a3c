"""Which point to evaluate next, and with which code."""
