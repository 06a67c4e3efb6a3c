"""Where Pyomo.DAE alone would solve another problem than the one meant, without a warning."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock
from pyomo.dae import DerivativeVar, Integral
from pytest import approx

from pyomo_sdasm.transcription.pipeline import transcribe
from tests.small_models import (
    REGULATOR,
    decay,
    force,
    forced,
    law,
    problem,
    refused,
    regulator,
    solve,
)


def test_our_collocation_equations_are_pyomos():
    m = decay((0, 0.25, 1))
    ours = transcribe(problem(m, nfe=2, ncp=4)).model
    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=2, ncp=4)
    assert list(ours.t) == list(m.t)
    for model in (m, ours):
        for t in m.t:
            model.x[t].value, model.dx[t].value = math.exp(3 * t), 0
    residuals = [[c.body() for c in model.dx_disc_eq.values()] for model in (m, ours)]
    assert residuals[0] == approx(residuals[1], rel=1e-12)


def test_integrals_use_radau_weights():
    """With the trapezoid rule two elements are off by 2%."""
    assert solve(regulator(), nfe=2).qoi == approx(REGULATOR, rel=1e-5)


def test_the_first_control_is_tied_and_has_no_weight():
    result = solve(regulator())
    assert result.trajectory.u[0] == approx(result.trajectory.u[1])
    assert result.sensitivity.t.min() > 0
    assert result.warnings == ()


@pytest.mark.parametrize("fixed", [True, False])
def test_a_state_may_start_on_its_bound(fixed):
    m = regulator()
    m.x.setub(1)
    if not fixed:
        m.x[0].unfix()
        m.start = pyo.Constraint(expr=m.x[0] == 1)
    result = solve(m)
    assert result.costates.x[0] == approx(2 * REGULATOR, rel=1e-5)
    assert result.warnings == ()


def test_a_held_control_may_lie_on_its_bound():
    m = regulator(bounds=(-0.1, 0))
    result = solve(m, nfe=2, held=[m.u])
    assert result.qoi == approx(1 - 0.1 + 0.04 / 3, rel=1e-6)
    assert result.warnings == ()


def _by_hand(m):
    param = pyo.Param(m.t, default=0, mutable=True)
    param.construct()
    param[:] = 2
    return param


@pytest.mark.parametrize(
    ("declare", "course"),
    [
        (lambda m: pyo.Param(m.t, initialize=lambda m, t: t * t), lambda t: t * t),
        (lambda m: pyo.Param(m.t, initialize=lambda m, t: t, mutable=True), lambda t: t),
        (lambda m: pyo.Param(m.t, default=lambda m, t: -t), lambda t: -t),
        (lambda m: pyo.Param(m.t, initialize=2), lambda t: 2),
        (lambda m: pyo.Param(m.t, default=2), lambda t: 2),
        (lambda m: pyo.Param(m.t, initialize={0: 2, 1: 2}), lambda t: 2),
        (_by_hand, lambda t: 2),
    ],
)
def test_time_indexed_params_are_filled_in(declare, course):
    m = decay(forcing=None)
    m.p = declare(m)
    force(m, lambda m, t: m.p[t])
    assert solve(m).qoi == approx(forced(course), rel=1e-5)


@pytest.mark.parametrize("default", [pyo.Param.NoValue, 0])
def test_a_table_has_no_values_between_its_times(default):
    m = decay(forcing=None)
    m.p = pyo.Param(m.t, initialize={0: 1, 1: 2}, default=default)
    force(m, lambda m, t: m.p[t])
    refused(m, "Param 'p' has no values between")


def test_a_table_may_be_read_at_its_own_times():
    m = decay()
    m.p = pyo.Param(m.t, initialize={0: 1, 1: 2})
    result = solve(m, qoi=m.p[1] * m.x[1])
    assert result.qoi == approx(1)
    assert dict(result.model().p.items()) == {0: 1, 1: 2}


def test_a_rule_with_prev_sees_the_fine_mesh():
    m = decay()
    m.step = pyo.Expression(m.t, rule=lambda m, t: t - m.t.prev(t) if t else 0)
    trajectory = solve(m).trajectory
    assert trajectory.step[1:].to_numpy() == approx(np.diff(trajectory.t))


def test_a_rule_that_sums_over_time_is_refused():
    m = regulator()
    m.del_component("objective")
    m.objective = pyo.Objective(rule=lambda m: sum(m.r[t] + m.u[t] ** 2 for t in m.t))
    refused(m, "'objective' sums over the points of 't'.*Integral")


def test_a_sum_written_out_is_noted():
    m = regulator()
    m.objective.set_value(m.cost + sum(m.u[t] ** 2 for t in m.t))
    assert "uses 'u' at the 2 listed times only" in solve(m).warnings[0]


def test_a_second_derivative_is_refused():
    m = decay()
    m.ddx = DerivativeVar(m.x, wrt=(m.t, m.t))
    refused(m, "'ddx' is a second derivative")


def test_a_time_indexed_grey_box_is_refused():
    m = decay()
    m.box = ExternalGreyBoxBlock(m.t)
    refused(m, "Grey box 'box' is indexed by time")


def test_a_horizon_lost_in_rounding_is_refused():
    refused(decay((0, 1e-4)), "rounds times to six decimals")


def test_a_rule_that_looks_up_its_time_is_refused():
    m, ceiling = regulator(), {0: 1, 1: 2}
    m.limit = pyo.Constraint(m.t, rule=lambda m, t: m.u[t] <= ceiling[t])
    refused(m, "rule of 'limit' failed at a new time point")


def test_a_rule_that_raises_is_named():
    refused(decay(forcing=lambda m, t: [1, 2][t]), "rule of 'ode' failed.*TypeError")


def test_a_rule_that_reads_a_loop_variable_is_refused():
    m = regulator()
    for name, most in (("tight", 1), ("loose", 2)):
        m.add_component(name, pyo.Constraint(m.t, rule=lambda m, t: m.u[t] <= most))  # noqa: B023
    refused(m, "rule of 'tight' no longer gives")


def test_an_expression_edited_by_hand_is_refused():
    m = decay(forcing=None)
    m.feed = pyo.Expression(m.t, initialize=0)
    force(m, lambda m, t: m.feed[t])
    for t in m.t:
        m.feed[t] += m.x[t]
    refused(m, "rule of 'feed' no longer gives")


def test_a_constraint_scaled_by_hand_is_the_same_constraint():
    m = decay()
    for ode in m.ode.values():
        ode.set_value(-1e3 * ode.body == 0)
    assert solve(m).qoi == approx(0.5)


def test_an_integrand_that_has_changed_is_refused():
    m, power = decay(), 1
    m.total = Integral(m.t, wrt=m.t, rule=lambda m, t: m.x[t] ** power)
    power = 2
    refused(m, "rule of 'total' no longer gives", qoi=m.total)


def test_dynamics_in_a_list_are_refused():
    m = regulator()
    m.del_component("ode")
    m.odes = pyo.ConstraintList()
    for t in m.t:
        m.odes.add(m.dx[t] == m.u[t])
    refused(m, "'odes' gives 'dx' an equation at the listed times only")


def test_an_index_set_made_from_time_is_refused():
    m = regulator()
    m.limit = pyo.Constraint(m.t - [0], rule=lambda m, t: m.u[t] >= 0)
    refused(m, "'limit' is indexed by a set made from 't'")


def test_limits_in_a_list_are_noted():
    m = regulator()
    m.limits = pyo.ConstraintList()
    for t in m.t:
        m.limits.add(m.u[t] <= 1)
    assert "'limits' holds at the 2 listed times only" in solve(m).warnings[0]


@pytest.mark.parametrize("kind", [pyo.Constraint, pyo.Block])
def test_components_filled_in_a_loop_are_refused(kind):
    m = regulator()
    m.limit = kind(m.t)
    for t in m.t:
        if kind is pyo.Block:
            m.limit[t].most = pyo.Constraint(expr=m.u[t] <= 1)
        else:
            m.limit[t] = m.u[t] <= 1
    refused(m, "'limit' .* listed times")


@pytest.mark.parametrize("edit", ["setlb", "domain"])
def test_bounds_set_afterwards_hold_throughout(edit):
    m = regulator()
    if edit == "setlb":
        m.u.setlb(0)
    else:
        m.u.domain = pyo.NonNegativeReals
    assert solve(m).qoi == approx(1, rel=1e-6)


@pytest.mark.parametrize(
    ("declared", "edited"),
    [
        (pyo.Reals, pyo.NonPositiveReals),
        (pyo.NonNegativeReals, pyo.Reals),
        (pyo.NonPositiveReals, pyo.NonPositiveReals),
    ],
)
def test_bounds_set_afterwards_hold_whatever_the_domain(declared, edited):
    """With x' = u and -2 <= u <= -1, x(1) is at most 0 and at least -1."""
    for sense, expected in ((pyo.maximize, 0), (pyo.minimize, -1)):
        m = regulator(domain=declared)
        m.objective.set_value(m.x[1])
        m.objective.sense = sense
        m.u.domain = edited
        m.u.setlb(-2)
        m.u.setub(-1)
        result = solve(m, functions=[law(m, domain={"x": (-2, 2)})])
        assert result.qoi == approx(expected, abs=1e-6)
        assert not any("bound" in warning for warning in result.warnings)


@pytest.mark.parametrize("declared", [{"domain": pyo.NonNegativeReals}, {"bounds": (0, None)}])
def test_a_formula_that_meets_the_declared_bound_at_one_time_is_noted(declared):
    m = regulator(**declared)
    for t in m.t:
        m.u[t].setlb(0.5 * t)
    assert any("The loosest hold in between" in note for note in transcribe(problem(m)).notes)


def test_a_tighter_final_bound_keeps_the_path_bound():
    m = regulator()
    m.u.setlb(0)
    m.u[1].setlb(0.001)
    result = solve(m)
    assert result.qoi == approx(1, rel=1e-5)
    assert "The loosest hold in between" in result.warnings[0]


def test_bounds_from_a_rule_are_left_alone():
    m = regulator(bounds=lambda m, t: (-0.01, 0.01) if t in (0, 1) else (-5, 5))
    assert solve(m).qoi == approx(REGULATOR, rel=1e-4)


@pytest.mark.parametrize("course", [2, lambda m, t: t * (1 - t)])
def test_an_input_fixed_afterwards_is_fixed_throughout(course):
    m = decay(forcing=None)
    m.u = pyo.Var(m.t, initialize=course)
    m.u.fix()
    force(m, lambda m, t: m.u[t])
    exact = forced(lambda t: course(m, t) if callable(course) else course)
    assert solve(m).qoi == approx(exact, rel=1e-6)


def test_a_declared_control_may_be_fixed_at_both_ends():
    m = regulator()
    m.u.fix(0)
    refused(m, "nothing to choose.*fixed throughout.*'u'.*controls=")
    assert solve(m, controls=[m.u]).qoi == approx(REGULATOR, rel=1e-4)


def test_steps_fixed_at_the_listed_times_are_refused():
    m = decay(forcing=None)
    m.u = pyo.Var(m.t, initialize={0: 1, 1: 2})
    m.u.fix()
    force(m, lambda m, t: m.u[t])
    refused(m, "no equation determines 'u'.*Fixed to different values")


def test_initial_values_at_the_listed_times_are_interpolated():
    model = transcribe(problem(regulator(initialize={0: 1, 1: 3}))).model
    assert [u.value for u in model.u.values()] == approx([1 + 2 * t for t in model.t])
