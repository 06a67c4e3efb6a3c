"""The rules that widen an estimate."""

import math

from pytest import approx

from pyomo_sdasm.learning.calibration import after_shifted_solve, checked_bound


def checked(*changes, forecasts=()):
    return checked_bound([1e-3] * (len(changes) + 1), [math.nan, *changes], forecasts, 1e-9)


def test_a_bound_that_an_evaluation_disproved_is_widened_for_a_while():
    assert checked(1e-4) == 1e-3
    assert checked(8e-3) == approx(16e-3)
    assert checked(8e-3, 1e-4, 1e-4) == approx(4e-3)
    assert checked(8.0, 1e-4, 1e-4, 1e-4, 1e-4) == 1e-3


def test_a_bound_far_below_its_forecast_is_raised():
    assert checked(1e-4, forecasts=[0.1, 0.2]) == approx(0.03)


def test_a_shifted_solve_counts_if_it_moves_far_or_fails():
    assert after_shifted_solve(1.0, 1.1, tolerance=5.0) == 1.0
    assert after_shifted_solve(1.0, 3.0, tolerance=5.0) == 3.0
    assert after_shifted_solve(1.0, math.nan, tolerance=5.0) > 5.0
