"""The rules that widen an estimate."""

import math

from pyomo_sdasm.learning.calibration import after_shifted_solve


def test_a_shifted_solve_counts_if_it_moves_far_or_fails():
    assert after_shifted_solve(1.0, 1.1, tolerance=5.0) == 1.0
    assert after_shifted_solve(1.0, 3.0, tolerance=5.0) == 3.0
    assert after_shifted_solve(1.0, math.nan, tolerance=5.0) > 5.0
