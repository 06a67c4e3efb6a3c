"""A problem that has no answer is named for what it is, and one that has an answer keeps it."""

import math

import pyomo.environ as pyo
import pytest
from pyomo.dae import Integral
from pytest import approx
from scipy.special import lambertw

import pyomo_sdasm as sd
from pyomo_sdasm.models.flight import ode
from tests.refinement.test_method import decay
from tests.refinement.test_rough_functions import warning
from tests.small_models import integrated, law, timed


@pytest.mark.parametrize(("steepness", "guess"), [(0.5, 0), (0.2, 390), (0.3, 200)])
def test_a_limit_holds_in_its_own_units_whatever_the_size_at_a_start(steepness, guess):
    """Full heating would give a pressure of up to 1e37, against a limit of 20."""
    m = timed()
    m.T, m.q = pyo.Var(m.t, initialize=300), pyo.Var(m.t, bounds=(0, 400), initialize=guess)
    m.p = pyo.Var(m.t, bounds=(None, 20), initialize=1)
    m.vapour = pyo.Constraint(m.t, rule=lambda m, t: m.p[t] == pyo.exp(steepness * (m.T[t] - 300)))
    ode(m.T, lambda t: m.q[t] - 2 * (m.T[t] - 300))
    m.T[0].fix(300)
    m.hot = pyo.Objective(expr=m.T[1] - 300, sense=pyo.maximize)
    result = sd.solve(sd.Problem(m, [], nfe=8), mesh_check=False)
    assert (result.status, result.qoi) == ("solved", approx(math.log(20) / steepness, 1e-5))


@pytest.mark.parametrize("reward", [lambda y: y, pyo.sqrt, pyo.log], ids=["linear", "root", "log"])
def test_an_unbounded_problem_is_named_with_the_control_that_grows(reward):
    m = timed()
    m.x, m.y, m.r = pyo.Var(m.t, initialize=1), pyo.Var(m.t, initialize=1), pyo.Var(m.t)
    m.feed = pyo.Var(m.t, bounds=(0, None), initialize=1)
    ode(m.x, lambda t: -m.r[t])
    ode(m.y, lambda t: m.feed[t])
    m.x[0].fix(1)
    m.y[0].fix(1)
    m.gain = pyo.Objective(expr=m.x[1] + reward(m.y[1]), sense=pyo.maximize)
    result = sd.refine(sd.Problem(m, [law(m)], nfe=3), rtol=1e-2, mesh_check=False)
    assert (result.status, "'feed'" in result.message) == ("unbounded", True)
    assert math.isnan(result.qoi) and result.evaluations < 10


def test_an_end_condition_beyond_the_equilibrium_is_named():
    """x' = 1 - x^2 from 2 tends to 1, and so never reaches 0.5."""
    m = timed()
    m.x, m.r, m.T = pyo.Var(m.t, initialize=2), pyo.Var(m.t), pyo.Var(initialize=1)
    ode(m.x, lambda t: m.T * (1 - m.r[t]))
    m.x[0].fix(2)
    m.x[1].fix(0.5)
    result = sd.solve(sd.Problem(m, [law(m)], qoi=m.T, duration=m.T, nfe=8))
    assert result.status == "solve_failed"
    assert "'x[1]', is never reached" in result.message and "at least 0.5" in result.message


@pytest.mark.parametrize("power", [3, 5])
def test_many_samples_of_a_polynomial_do_not_drown_the_solve_in_round_off(power):
    problem = decay(lambda x: {"f": x**power}, domain=(-2, 2))
    result = sd.refine(problem, 22, mesh_check=False)
    assert set(result.history.solve[4:]) == {"solved"}
    assert result.qoi == approx(integrated(lambda t, x: -(x**power), [1.0], 2)[0], 1e-4)


def test_the_last_answer_is_kept_when_later_solves_fail(tmp_path):
    """From the seventh evaluation on, the code gives values whose root is undefined."""
    calls = iter(range(99))
    problem = decay(
        lambda x: {"f": 0.1 + math.sin(x) ** 2 if next(calls) < 6 else -50 - x}, nfe=2, ncp=2
    )
    m = problem.model
    m.del_component(m.ode)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == -pyo.sqrt(m.f[t]) / 2)
    result = sd.refine(problem, 9, out=tmp_path, mesh_check=False)
    assert result.history.solve.iloc[-1] == "failed"
    step = int(warning(result, r"The solves after step (\d+) failed")[1])
    assert result.status in ("budget_spent", "no_information")
    assert result.qoi == approx(result.history.qoi[step]) == sd.load(tmp_path).qoi
    assert result.error_estimate > abs(result.qoi)  # the later samples contradict it
    assert len(result.trajectory) and len(result.samples) == result.evaluations


@pytest.mark.parametrize("limit", [3.0, 30.0])
def test_a_function_that_serves_only_a_limit(limit):
    """The speed rises at 1 until the load x exp(x / 2) reaches the limit, if it does by t = 2."""
    m = timed(0, 2)
    m.x, m.r, m.u = pyo.Var(m.t), pyo.Var(m.t, bounds=(None, limit)), pyo.Var(m.t, bounds=(0, 1))
    ode(m.x, lambda t: m.u[t])
    m.x[0].fix(0.2)
    m.distance = Integral(m.t, wrt=m.t, rule=lambda m, t: m.x[t])
    m.far = pyo.Objective(expr=m.distance, sense=pyo.maximize)
    load = law(m, lambda x: {"r": x * math.exp(x / 2)}, domain={"x": (0, 8)})
    result = sd.refine(sd.Problem(m, [load], nfe=8), 30, rtol=1e-3)
    top = min(2 * lambertw(limit / 2).real, 2.2)
    assert (result.status, result.qoi) == (
        "converged",
        approx(2 * top - (top - 0.2) ** 2 / 2, 1e-3),
    )
