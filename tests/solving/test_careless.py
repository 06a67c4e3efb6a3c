"""Models written in a hurry: an unbounded duration, poor guesses, states over many decades."""

import math

import pyomo.environ as pyo
import pytest
from pyomo.dae import DerivativeVar
from pytest import approx

import pyomo_sdasm as sd
from pyomo_sdasm.models import hypersonic
from pyomo_sdasm.models.flight import ode
from pyomo_sdasm.nlp.scaled import Point
from pyomo_sdasm.solving.ipopt_options import CAREFUL
from pyomo_sdasm.solving.other_starts import straight_lines
from pyomo_sdasm.solving.solver import Solver
from pyomo_sdasm.transcription.pipeline import transcribe
from tests.small_models import decay, integrated, law, problem, regulator, solve, timed, truths


def moving(m, duration, **states):
    """For each state: its start, its end or None, and its rate at a time."""
    for name, (start, end, _) in states.items():
        m.add_component(name, state := pyo.Var(m.t))
        m.add_component(f"d{name}", DerivativeVar(state))
        state[0].fix(start)
        if end is not None:
            state[m.t.last()].fix(end)

    @m.Constraint(list(states), m.t)
    def odes(m, name, t):
        return m.component(f"d{name}")[t] == duration * states[name][2](t)


@pytest.mark.parametrize("written", ["variable", "difference"])
def test_a_duration_without_bounds_stays_positive(written):
    m = timed()
    m.T, m.u = pyo.Var(), pyo.Var(m.t, bounds=(-1, 2))
    duration = m.T if written == "variable" else m.T - 3
    moving(m, duration, x=(0, 1, lambda t: m.u[t]))
    m.objective = pyo.Objective(expr=duration)
    assert sd.solve(sd.Problem(m, [], nfe=2, duration=duration)).qoi == approx(0.5)


def test_a_simulation_that_only_a_negative_duration_solves_has_failed():
    m = timed()
    m.T = pyo.Var()
    moving(m, m.T, x=(0, -1, lambda t: 1))
    result = sd.solve(sd.Problem(m, [], qoi=m.T, nfe=2, duration=m.T))
    assert result.status == "solve_failed" and "'x[1]', is never reached" in result.message


@pytest.mark.parametrize("guess", [1, 5])
def test_a_feasible_turn_is_found_from_any_guess_of_its_duration(guess):
    m = timed()
    m.T, m.u = pyo.Var(bounds=(0.1, 100), initialize=guess), pyo.Var(m.t, bounds=(-2, 2))
    east, north = (4, 0, lambda t: pyo.cos(m.a[t])), (0, 0, lambda t: pyo.sin(m.a[t]))
    moving(m, m.T, a=(math.pi / 2, None, lambda t: m.u[t]), x=east, y=north)
    m.objective = pyo.Objective(expr=m.T)
    arc_and_line = 0.5 * (math.pi - math.acos(1 / 7)) + math.sqrt(12)
    assert sd.solve(sd.Problem(m, [], nfe=10, duration=m.T)).qoi == approx(arc_and_line, rel=1e-3)


def test_the_better_of_two_optima_is_kept_and_the_other_is_named():
    m = decay(forcing=None)
    m.p = pyo.Var(bounds=(0.1, 4), initialize=1.2)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.p)
    m.objective = pyo.Objective(expr=(m.x[1] - 2) ** 2 * ((m.p - 3) ** 2 - 0.25) + 1)
    result = sd.solve(problem(m, [], nfe=2))
    p = 2.5 + math.sqrt(1.5) / 2  # where the slope of (p - 1)^2 ((p - 3)^2 - 1/4) vanishes
    assert result.parameters["p"] == approx(p, rel=1e-6)
    assert any("worse local optima, with objectives of 1." in w for w in result.warnings)


@pytest.mark.parametrize("nfe", [20, 50])
def test_a_simulation_does_not_jump_a_pole(nfe):
    def growth(x):
        return {"r": 0.5 * x / (0.05 + x)}

    m = timed(0, 12)
    m.r = pyo.Var(m.t)
    cells, food = (lambda t: (m.r[t] - 0.02) * m.X[t]), (lambda t: -2 * m.r[t] * m.X[t])
    moving(m, 1, X=(0.1, None, cells), x=(10, None, food))
    result = sd.solve(problem(m, [law(m, growth, domain={"x": (0, 10)})], qoi=m.X[12], nfe=nfe))
    assert result.qoi == approx(4.5368002, rel=1e-4)  # by SciPy's LSODA


def test_a_state_that_grows_by_decades():
    def rate(x):
        return {"r": 1.3 * x * (1.05 - x) / (1 + 2 * x)}

    m = timed(0, 12)
    m.r = pyo.Var(m.t)
    moving(m, 1, x=(1e-7, None, lambda t: m.r[t]))
    result = sd.solve(problem(m, [law(m, rate, domain={"x": (0, 1)})], nfe=20), rtol=1e-4)
    log_end = integrated(
        lambda t, y: [rate(math.exp(y[0]))["r"] / math.exp(y[0])], [-7 * math.log(10)], 12
    )
    assert result.qoi == approx(math.exp(log_end[0]), rel=1e-4)


def test_an_ignition_inside_one_element():
    def rates(c, T, k):
        return 1 - c - k * c, 350 - T + 210 * k * c + 2.1 * (305 - T)

    m = timed(0, 4)
    m.c, m.T = pyo.Var(m.t), pyo.Var(m.t)
    m.dc, m.dT = DerivativeVar(m.c), DerivativeVar(m.T)

    @m.Constraint(m.t, [0, 1])
    def odes(m, t, i):
        return (m.dc, m.dT)[i][t] == rates(m.c[t], m.T[t], 7e10 * pyo.exp(-8750 / m.T[t]))[i]

    m.c[0].fix(0.5)
    m.T[0].fix(350)
    end = integrated(lambda t, y: rates(*y, 7e10 * math.exp(-8750 / y[1])), [0.5, 350], 4)
    assert sd.solve(sd.Problem(m, [], m.T[4], nfe=5), rtol=1e-4).qoi == approx(end[1], rel=1e-4)


def test_a_bound_from_a_formula_that_is_level_at_the_listed_times_is_noted():
    computed, constant = regulator(), regulator()
    for t in computed.t:
        computed.x[t].setub(8 * (t - 0.5) ** 2 + 0.5)
        constant.x[t].setub(2.5)
    assert any("taken as constant" in warning for warning in solve(computed).warnings)
    assert not solve(constant).warnings


@pytest.mark.parametrize("offset", [0.0, 1e-15, 1e-13, 1e-12, 1e-6])
def test_a_guess_whose_output_is_round_off_in_place_of_zero(offset):
    """Particle steering. The linear tangent law takes 0.554571."""
    m = timed()
    m.T = pyo.Var(bounds=(0, None), initialize=1)
    m.u, m.r = pyo.Var(m.t, bounds=(-1.57, 1.57)), pyo.Var(m.t)
    m.x, m.vx, m.vy = pyo.Var(m.t), pyo.Var(m.t), pyo.Var(m.t)
    rates = lambda t: m.vy[t], lambda t: 100 * pyo.cos(m.u[t]), lambda t: m.r[t]
    for state, rate, end in zip((m.x, m.vx, m.vy), rates, (5, 45, 0)):
        ode(state, rate, m.T)
        state[0].fix(0)
        state[1].fix(end)
    m.objective = pyo.Objective(expr=m.T)
    lift = law(
        m, lambda x: {"r": 100 * math.sin(x) + offset}, inputs={"x": m.u}, domain={"x": (-2, 2)}
    )
    solver = Solver(transcribe(problem(m, [lift])))
    answer = solver.solve(truths(solver))
    assert answer.feasible and answer.solution.cost == approx(0.554571, rel=1e-4)


def test_ipopt_from_straight_lines_needs_few_iterations_on_a_long_mesh():
    solver = Solver(transcribe(hypersonic.simulation("nonlinear", nfe=550)))
    marched = solver.marched(truths(solver))
    lines = Point(straight_lines(solver.structure, solver.given))
    answer = solver._run("lines", "exact", lines, CAREFUL | {"max_iter": 30})
    assert answer.solved
    assert answer.solution.x == approx(marched.solution.x, rel=1e-5, abs=1e-5)
