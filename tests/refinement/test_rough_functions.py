"""`converged` is true for functions that are rough without notice, and the run says so."""

import dataclasses
import math
import re
import zlib

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar
from scipy.integrate import solve_ivp

import pyomo_sdasm as sd
from tests.refinement.test_method import AFTER_SINE, decay, sine

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

KNOTS = [0, 0.2, 0.35, 0.5, 0.8, 1.2]
ROUGH = {
    "table": lambda x: float(np.interp(x, KNOTS, [0, 0.25, 0.3, 0.5, 0.7, 0.75])),
    "kink": lambda x: math.sin(x) - 0.6 * max(x - 0.55, 0),
    "jump": lambda x: math.sin(x) * (1.04 if x > 0.5 else 1),
}


def scattered(x, level=0.005):
    return {
        "f": math.sin(x)
        * (1 + np.random.default_rng(zlib.crc32(repr(x).encode())).normal(0, level))
    }


def warning(result, pattern):
    (found,) = filter(None, (re.search(pattern, text) for text in result.warnings))
    return found


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("kind", ROUGH)
def test_a_rough_law_converges_within_its_tolerance(kind, seed):
    problem = decay(lambda x: {"f": ROUGH[kind](x)}, nfe=20)
    result = sd.refine(problem, 60, seed=seed, rtol=1e-3, mesh_check=False)
    assert result.status == "converged"
    assert result.qoi == pytest.approx(sd.solve(problem, mesh_check=False).qoi, rel=1e-3)
    if kind != "table":
        assert float(warning(result, r"kink, a jump .* x = ([\d.]+)\.")[1]) == pytest.approx(
            {"kink": 0.55, "jump": 0.5}[kind], abs=0.04
        )


@pytest.mark.parametrize("seed", range(3))
def test_scatter_is_allowed_for(seed):
    result = sd.refine(decay(scattered), 40, seed=seed, rtol=1.5e-2, mesh_check=False)
    assert result.status == "converged"
    assert result.qoi == pytest.approx(AFTER_SINE, rel=1.5e-2)


def test_scatter_that_puts_the_tolerance_out_of_reach_is_measured_and_named():
    result = sd.refine(decay(scattered), 25, rtol=1e-4, mesh_check=False)
    assert result.status == "budget_spent"
    assert abs(result.qoi - AFTER_SINE) < result.error_estimate < 0.02 * AFTER_SINE
    assert 0.25 <= float(warning(result, r"'f' of 'law' has .*scatter .*about ([\d.]+)%")[1]) <= 1
    assert 1e-3 <= float(warning(result, r"this budget allows .*rtol=([\d.e-]+)\)")[1]) < 2e-2


def test_rounding_is_not_taken_for_accuracy():
    result = sd.refine(
        decay(lambda x: {"f": round(math.sin(x), 3)}), 14, rtol=1e-5, mesh_check=False
    )
    assert result.status != "converged"
    assert abs(result.qoi - AFTER_SINE) < result.error_estimate < 0.005 * AFTER_SINE
    assert warning(result, "rounding of f")


def test_a_typo_in_a_table_is_named_by_its_row():
    x = np.linspace(0.05, 1.15, 12)
    table = pd.DataFrame({"x": x, "f": np.sin(x) * np.where(np.arange(12) == 4, 10, 1)})
    result = sd.refine(decay(sine), 0, initial=table, mesh_check=False)
    assert warning(result, r"row 4 of samples.* typo")
    assert abs(result.qoi - AFTER_SINE) < min(result.error_estimate, 1e-4)


def growth(truth, start, horizon, domain):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, horizon))
    m.x, m.f = pyo.Var(m.t), pyo.Var(m.t)
    m.dx = DerivativeVar(m.x)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.f[t])
    m.x[0].fix(start)
    law = sd.ComponentFunction(
        "law", {"x": m.x}, {"f": m.f}, {"x": domain}, lambda x: {"f": truth(x)}
    )
    return sd.Problem(m, [law], qoi=m.x[horizon], nfe=30)


@pytest.mark.parametrize("seed", range(3))
def test_growth_from_a_tiny_start(seed):
    def rate(x):
        return 0.2 * x / (1 + 5e-7 * x)

    result = sd.refine(growth(rate, 1.0, 80, (0, 1e7)), seed=seed, rtol=1e-3, mesh_check=False)
    exact = solve_ivp(lambda t, x: rate(x), (0, 80), [1.0], rtol=1e-10).y[0, -1]
    assert (result.status, result.qoi) == ("converged", pytest.approx(exact, rel=1e-3))


def test_a_tank_that_nearly_drains():
    result = sd.refine(growth(lambda x: -math.sqrt(x), 1.0, 1.9, (0, 1)), rtol=1e-4)
    assert (result.status, result.qoi) == ("converged", pytest.approx(0.0025, rel=1e-4))


def test_an_error_that_first_order_misses_is_found_by_solving_again():
    """A square has no weights where it is zero, though the surrogate's error can move it."""
    plain, x = decay(sine), np.array([0.2, 0.5, 0.8, 1.1])
    options = {"initial": pd.DataFrame({"x": x, "f": np.sin(x)}), "mesh_check": False}
    linear = sd.refine(plain, 0, **options)
    squared = dataclasses.replace(plain, qoi=1 + (plain.model.x[2] - linear.qoi - 1e-11) ** 2 * 1e4)
    assert sd.refine(squared, 0, **options).error_estimate < 1e-8
    assert sd.refine(squared, 0, atol=1e-6, **options).error_estimate > 1e-3


def test_a_qoi_of_zero_gets_the_advice_to_use_atol():
    problem = decay(sine)
    at_zero = sd.Problem(problem.model, problem.functions, problem.model.x[2] - AFTER_SINE, nfe=20)
    assert warning(sd.refine(at_zero, 6, rtol=1e-4, mesh_check=False), "give atol")


@pytest.mark.parametrize("seed", range(3))
def test_a_smooth_law_is_accused_of_nothing_and_gets_no_close_pair(seed):
    result = sd.refine(decay(sine), seed=seed, rtol=1e-5, mesh_check=False)
    assert (result.status, result.warnings) == ("converged", ())
    assert np.diff(np.sort(result.samples.x)).min() > 2e-3
