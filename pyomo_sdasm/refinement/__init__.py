"""The loop: fit, solve, weigh, choose, stop. It evaluates nothing itself."""
