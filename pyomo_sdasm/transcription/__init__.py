"""From the user's Pyomo.DAE model to a nonlinear program."""
