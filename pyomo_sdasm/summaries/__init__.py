"""Results and problems in a few lines, for the terminal, a notebook and the report."""
