"""Fitting the explanations of an output's samples. The most probable one is the surrogate."""
