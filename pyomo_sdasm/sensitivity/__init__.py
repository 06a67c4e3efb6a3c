"""KKT solves in the manner of sIPOPT: weights, costates, and changes of the solution."""
