"""A tolerance covers the mesh: layers, switches, stiff starts, and what no mesh can mend."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import DerivativeVar, Integral
from pytest import approx
from scipy.integrate import quad

import pyomo_sdasm as sd
from pyomo_sdasm.adaptation.adapter import Adapter, Goal
from pyomo_sdasm.adaptation.interpolation import carried
from pyomo_sdasm.adaptation.mesh_error import pieces_for_error
from pyomo_sdasm.adaptation.mesh_solution import MeshSolution
from pyomo_sdasm.adaptation.planning import halved, split
from tests.small_models import decay, law, problem, regulator, timed, truths


def linear(m, rate=1.0):
    return [law(m, lambda x: {"r": rate * x})]


def elements(result):
    return (len(result.trajectory) - 1) // 3


def long_regulator(horizon=200):
    """x = exp(-t) and u = -x, at a cost of 1."""
    m = decay((0, horizon), forcing=None)
    m.u = pyo.Var(m.t)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t])
    m.cost = Integral(m.t, wrt=m.t, rule=lambda m, t: m.r[t] + m.u[t] ** 2)
    m.objective = pyo.Objective(expr=m.cost)
    return m


def solved(solver):
    return MeshSolution(solver, solver.solve(truths(solver)))


def solved_on_own_mesh(given):
    adapter = Adapter(given)
    return adapter, solved(adapter.first)


def test_a_layer_is_resolved_before_a_run_converges():
    result = sd.refine(problem(long_regulator(), nfe=4), rtol=1e-4)
    assert (result.status, result.qoi) == ("converged", approx(1, rel=1e-4))
    assert result.error_estimate + result.mesh_error <= 1e-4
    assert 4 < result.history.elements.iloc[-1] == elements(result) < 30


def test_a_qoi_that_is_not_the_objective():
    m = long_regulator(20)
    result = sd.solve(problem(m, qoi=m.u[0], nfe=4), rtol=1e-2)
    assert (result.status, result.qoi) == ("solved", approx(-1, rel=2e-3))
    assert elements(result) < 25


def test_a_switch_takes_few_elements():
    m = timed()
    m.T, m.u = pyo.Var(), pyo.Var(m.t, bounds=(-2.3, 1))
    m.x, m.v = pyo.Var(m.t), pyo.Var(m.t)
    m.dx, m.dv = DerivativeVar(m.x), DerivativeVar(m.v)
    m.move = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.T * m.v[t])
    m.push = pyo.Constraint(m.t, rule=lambda m, t: m.dv[t] == m.T * m.u[t])
    for variable, value in ((m.x[0], 0), (m.v[0], 0), (m.x[1], 1), (m.v[1], 0)):
        variable.fix(value)
    m.objective = pyo.Objective(expr=m.T)
    result = sd.solve(sd.Problem(m, [], nfe=4, duration=m.T), rtol=1e-6)
    assert result.qoi == approx(math.sqrt(2 * (1 + 1 / 2.3)), rel=1e-6)
    assert elements(result) < 25  # a uniform mesh needs hundreds


def test_a_layer_thinner_than_pyomos_six_decimals_and_a_listed_time():
    m = decay((0, 0.37, 1))
    m.area = Integral(m.t, wrt=m.t, rule=lambda m, t: m.x[t] ** 2)
    result = sd.solve(problem(m, linear(m, 1e7), qoi=m.area, nfe=2), rtol=1e-4)
    assert result.qoi == approx(0.5e-7, rel=1e-4)
    assert 0.37 in result.trajectory.t[::3].tolist()


def test_a_peak_in_an_integrand_alone():
    def peak(t):
        return 1 / (1e-4 + (t - 0.437) ** 2)

    m = decay()
    m.area = Integral(m.t, wrt=m.t, rule=lambda m, t: m.x[t] * peak(t))
    result = sd.solve(problem(m, qoi=m.area, nfe=4), rtol=1e-4)
    assert result.qoi == approx(quad(lambda t: peak(t) / (1 + t), 0, 1, points=[0.437])[0], 1e-4)
    assert elements(result) < 40


@pytest.mark.parametrize("switch", [0.51, 0.6, 0.74])
def test_a_jump_that_is_not_listed_even_just_after_an_elements_start(switch):
    m = decay(forcing=lambda m, t: float(t > switch))
    result = sd.solve(problem(m, linear(m), nfe=4), rtol=1e-3)
    assert result.qoi == approx(math.exp(-1) + 1 - math.exp(switch - 1), rel=1e-3)


def test_a_listed_jump_needs_no_finer_mesh():
    m = decay((0, 0.5, 1), forcing=lambda m, t: float(t > 0.5))
    assert elements(sd.solve(problem(m, linear(m), nfe=4), rtol=1e-3)) == 4


def spring(horizon, damping=0, run=sd.solve):
    m = decay((0, horizon), forcing=None)
    m.v = pyo.Var(m.t)
    m.dv = DerivativeVar(m.v)
    m.move = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.v[t])
    m.pull = pyo.Constraint(m.t, rule=lambda m, t: m.dv[t] == -m.r[t] - damping * m.v[t])
    m.v[0].fix(0)
    return run(problem(m, linear(m), qoi=10 + m.x[horizon], nfe=1), rtol=0.05)


def test_an_oscillation_that_two_coarse_meshes_both_damp():
    assert spring(60).qoi == approx(10 + math.cos(60), rel=0.01)


def test_an_oscillation_that_no_mesh_can_follow_is_given_up_at_once_unless_it_dies_out():
    endless, damped = spring(20_000), spring(20_000, damping=0.5)
    assert endless.status == "mesh_limit" and len(endless.trajectory) < 100
    assert f"oscillate about {20_000 / (2 * math.pi):.0f} times" in endless.message
    assert (damped.status, damped.qoi) == ("solved", approx(10))


def test_a_run_that_ends_on_an_unresolved_mesh_says_so():
    result = spring(20_000, run=lambda given, rtol: sd.refine(given, 2, rtol=rtol))
    assert result.status == "budget_spent"
    assert any(warning.startswith("The mesh's error is unknown") for warning in result.warnings)


def test_a_held_control_keeps_one_value_on_each_of_the_users_elements():
    m = decay((0, 10), forcing=None)
    m.u = pyo.Var(m.t)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t] - m.r[t])
    m.cost = Integral(m.t, wrt=m.t, rule=lambda m, t: (m.x[t] - t / 10) ** 2)
    m.objective = pyo.Objective(expr=m.cost)
    path = sd.solve(problem(m, linear(m, 5), held=[m.u], nfe=2), rtol=1e-3).trajectory
    assert len(path) > 7
    assert path.groupby(path.t > 5).u.nunique().tolist() == [1, 1]


@pytest.mark.parametrize(
    "options", [{}, {"rtol": 1e-6, "mesh_check": False}, {"rtol": 1e-6, "preset": "paper"}], ids=str
)
def test_the_mesh_stays_as_given(options):
    result = sd.refine(problem(decay((0, 3)), nfe=2), 6, **options)
    assert elements(result) == 2 and result.history.mesh_error.isna().all()


def test_solve_refuses_a_tolerance_that_it_is_told_not_to_check():
    with pytest.raises(sd.InputError, match="needs the mesh"):
        sd.solve(problem(decay()), rtol=1e-3, mesh_check=False)


def divergent():
    m = decay()
    m.area = Integral(m.t, wrt=m.t, rule=lambda m, t: m.x[t] / (1 - t or 1))
    return problem(m, qoi=m.area, nfe=2)


def test_a_mesh_that_cannot_meet_the_tolerance_says_where_and_stops_the_run():
    for result in sd.solve(divergent(), rtol=1e-3), sd.refine(divergent(), 20, rtol=1e-3):
        assert result.status == "mesh_limit"
        assert "near t = 0.99" in result.message or "near t = 1" in result.message
        assert result.message in result.warnings
    assert result.evaluations < 8


def feasible_only_on_a_coarse_mesh():
    """x' = x + u stays above x = exp(t), which one element of two points puts at 2.667."""
    m = decay(forcing=None)
    m.u = pyo.Var(m.t, bounds=(0, 1))
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.r[t] + m.u[t])
    m.limit = pyo.Constraint(expr=m.x[1] <= 2.7)
    m.objective = pyo.Objective(expr=-m.x[1])
    return problem(m, linear(m), nfe=1, ncp=2)


@pytest.mark.parametrize("run", [sd.solve, sd.refine])
def test_an_answer_stays_when_a_finer_mesh_is_infeasible(run):
    result = run(feasible_only_on_a_coarse_mesh(), rtol=1e-3)
    assert (result.status, result.qoi) == ("mesh_limit", approx(-2.7))
    assert "on a finer mesh" in result.message and "constraint 'limit'" in result.message
    assert math.isnan(result.mesh_error) and result.message in result.warnings


def test_an_infeasible_adapted_mesh_gives_way_to_the_users_own():
    """As when a later surrogate admits no trajectory on the mesh that an earlier one needed."""
    adapter, own = solved_on_own_mesh(feasible_only_on_a_coarse_mesh())
    solver = adapter.solver(halved(own.structure))
    fine = solved(solver)
    adapted = adapter.adapt(fine, Goal(lambda qois: 1e-4))
    assert fine.answer.relaxed and adapted.answer.feasible and adapted.qois[0] == approx(-2.7)


def test_a_state_that_grows_without_limit_is_located():
    m = decay((0, 2), forcing=None)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.x[t] ** 2)
    result = sd.solve(problem(m, [], nfe=3))
    assert result.status == "solve_failed" and "stalls near t = 0.666667" in result.message


def test_a_resumed_run_ends_on_the_same_mesh(tmp_path):
    def coarse():
        m = decay((0, 3))
        return problem(m, [law(m, lambda x: {"r": math.sin(x)}, domain={"x": (0, 1)})], nfe=1)

    whole = sd.refine(coarse(), 20, rtol=1e-4)
    sd.refine(coarse(), whole.evaluations - 2, rtol=1e-4, out=tmp_path)
    resumed = sd.resume(coarse(), tmp_path, 20)
    assert whole.status == "converged" and elements(whole) > 2
    assert resumed.history.equals(whole.history) and resumed.trajectory.equals(whole.trajectory)


def test_a_perfect_fit_has_no_mesh_error_to_warn_of():
    m = decay((0, 0.5, 1))
    m.x[0].unfix()
    m.x[0].value = 1.5
    m.objective = pyo.Objective(expr=sum((m.x[t] - 1 / (1 + t)) ** 2 for t in (0.5, 1)))
    assert not any("mesh" in warning for warning in sd.solve(problem(m)).warnings)


def test_each_elements_defect_is_its_effect_on_the_qoi():
    """The reference halves one element at a time."""
    adapter, coarse = solved_on_own_mesh(problem(decay((0, 4)), nfe=4, ncp=2))
    effects = []
    for pieces in 1 + np.eye(4, dtype=int):
        solver = adapter.solver(split(coarse.structure, pieces))
        effects.append(abs(solved(solver).qois - coarse.qois)[0])
    shares = adapter.measure(coarse).errors[0].shares
    assert shares / shares.sum() == approx(effects / np.sum(effects), rel=0.15)


def test_a_carried_solution_has_the_finer_meshs_values_and_multipliers():
    adapter, coarse = solved_on_own_mesh(problem(regulator()))
    solver = adapter.solver(halved(coarse.structure))
    start, fine = (
        carried(coarse.answer.solution.point, coarse.structure, solver),
        solved(solver).answer,
    )
    later = solver.program.free[solver.structure.position[solver.program.free] > 0]
    rows = solver.program.rows
    assert start.x[later] == approx(fine.solution.x[later], abs=1e-4)
    assert start.multipliers[rows] == approx(fine.solution.multipliers[rows], abs=1e-5)


def test_ends_that_the_solution_does_not_need_are_dropped():
    adapter, coarse = solved_on_own_mesh(problem(decay(), nfe=2))
    solver = adapter.solver(split(coarse.structure, np.array([16, 16])))
    adapted = adapter.adapt(solved(solver), Goal(lambda qois: 1e-6))
    assert len(adapted.structure.spans) < 10 and abs(adapted.qois[0] - 0.5) < 1e-6


def test_only_the_elements_that_count_are_split():
    assert pieces_for_error(np.array([1.0, 0.1, 1e-4]), 0.02, 4).tolist() == [4, 2, 1]


def test_the_reason_why_a_finer_mesh_cannot_be_built_is_given(monkeypatch):
    monkeypatch.setattr("pyomo_sdasm.transcription.discretisation.MAX_POINTS", 10)
    result = sd.solve(problem(decay(), nfe=2), rtol=1e-9)
    assert result.status == "mesh_limit"
    assert "cannot be built (The mesh would have" in result.message
