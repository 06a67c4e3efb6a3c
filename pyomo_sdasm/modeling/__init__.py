"""What the user declares: a problem and its component functions."""
