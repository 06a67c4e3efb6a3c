"""The loop: fit, solve, compute weights, choose a point, stop. It evaluates nothing itself."""
