"""The rules that widen an estimate."""

import math

from pytest import approx

from pyomo_sdasm.learning.calibration import after_shifted_solve, learned_scale


def scale(*changes):
    return learned_scale([1e-3] * len(changes), changes)


def test_a_bound_that_an_evaluation_disproved_is_widened_for_a_while():
    assert scale() == scale(1e-4) == scale(math.nan) == 1
    assert scale(8e-3) == approx(16)
    assert scale(8e-3, 1e-4, 1e-4) == approx(4)
    assert scale(8.0, *[1e-4] * 5) == 1


def test_a_shifted_solve_counts_if_it_moves_far_or_fails():
    assert after_shifted_solve(1.0, 1.1, tolerance=5.0) == 1.0
    assert after_shifted_solve(1.0, 3.0, tolerance=5.0) == 3.0
    assert after_shifted_solve(1.0, math.nan, tolerance=5.0) > 5.0
