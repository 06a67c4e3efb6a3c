"""Several quantities in one run, and a change of quantity in a run that has begun."""

import math

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pytest import approx

import pyomo_sdasm as sd
from pyomo_sdasm.models.flight import ode
from tests.small_models import integrated, law, problem, regulator, timed


def wavy(x):
    return {"r": 1 + 0.5 * math.sin(3 * x)}


def two_tanks(*names):
    """Each feels its own part of the function, and the clock feels none."""
    m = timed()
    m.x, m.r = pyo.Var(m.t, ["low", "high"]), pyo.Var(m.t, ["low", "high"])
    m.clock = pyo.Var(m.t)
    ode(m.x, lambda t, i: m.r[t, i])
    ode(m.clock, lambda t: pyo.cos(9 * t))
    for variable, start in ((m.x[0, "low"], -0.9), (m.x[0, "high"], 1.5), (m.clock[0], 0)):
        variable.fix(start)
    known = {"low": 1 + m.x[1, "low"], "high": 1000 * m.x[1, "high"], "clock": m.clock[1]}
    qoi = {name: known[name] for name in names} if names[1:] else known[names[0]]
    return sd.Problem(m, [law(m, wavy)], qoi, nfe=3)


ENDS = integrated(lambda t, x: 1 + 0.5 * np.sin(3 * x), [-0.9, 1.5])
TRUE = {"low": 1 + ENDS[0], "high": 1000 * ENDS[1], "clock": math.sin(9) / 9}


def assert_meets(result, rtol):
    for name, (value, estimate, mesh_error) in result.quantities.iterrows():
        assert value == approx(TRUE[name], rel=rtol)
        assert estimate + mesh_error <= rtol * abs(value)


def test_each_quantity_meets_the_tolerance(tmp_path):
    result = sd.refine(two_tanks(*TRUE), 30, rtol=1e-4, out=tmp_path)
    assert (result.status, list(result.quantities.index)) == ("converged", list(TRUE))
    assert_meets(result, 1e-4)
    assert result.qoi == result.quantities.loc["low", "value"]
    assert result.history["qoi[high]"].iloc[-1] == result.quantities.loc["high", "value"]
    assert sd.load(tmp_path).quantities.equals(result.quantities)


def test_solve_adapts_the_mesh_to_each():
    assert_meets(sd.solve(two_tanks(*TRUE), rtol=1e-7), 1e-7)
    assert "in 'clock'" in sd.solve(two_tanks("low", "clock")).warnings[-1]


@pytest.mark.parametrize("order", [1, -1])
def test_an_estimate_is_that_of_a_run_for_this_quantity_alone(order):
    m = regulator()
    samples = pd.DataFrame({"x": x, "r": math.cosh(x)} for x in (-1, 0, 0.7, 1.5, 3))
    quantities = dict([("cost", m.objective), ("end", m.x[1])][::order])

    def run(qoi):
        return sd.refine(problem(m, qoi=qoi, nfe=3), 0, initial=samples, mesh_check=False)

    together = run(quantities).quantities
    for name, qoi in quantities.items():
        assert together.error_estimate[name] == approx(run(qoi).error_estimate, rel=1e-4)


def test_a_quantity_added_on_resume_reuses_every_sample(tmp_path):
    first = sd.refine(two_tanks("low"), 30, rtol=1e-4, out=tmp_path)
    result = sd.resume(two_tanks("low", "high"), tmp_path)
    assert result.status == "converged"
    assert_meets(result, 1e-4)
    assert result.samples[: len(first.samples)].equals(first.samples)
    assert result.history.qoi[0] == first.history.qoi[0]


def test_a_changed_quantity_starts_a_new_history(tmp_path):
    old = sd.refine(two_tanks("high"), 8, out=tmp_path)
    resumed = sd.resume(two_tanks("low"), tmp_path)
    fresh = sd.refine(two_tanks("low"), 0, initial=old.samples)
    assert resumed.error_estimate == approx(fresh.error_estimate, rel=1e-6)
    assert list(resumed.history.qoi) == [approx(fresh.qoi)]


def test_the_shortfall_names_its_quantity():
    result = sd.refine(two_tanks("clock", "high"), 4, rtol=1e-5)
    assert [w for w in result.warnings if "tolerance" in w] == [
        "For 'high': The tolerance was not met."
    ]


@pytest.mark.parametrize(
    ("qoi", "message"),
    [
        (lambda m: {}, "need a name each"),
        (lambda m: {1: m.x[1]}, "need a name each"),
        (lambda m: {"a": m.x[1], "b": m.x}, "qoi 'b' must be a scalar"),
        (lambda m: m.x[:], "qoi must be a scalar"),
    ],
)
def test_bad_quantities_are_refused(qoi, message):
    m = regulator()
    with pytest.raises(sd.ModelError, match=message):
        sd.check(problem(m, qoi=qoi(m)))
