"""From the user's Pyomo.DAE model to a checked, discretised program, and its solution."""
