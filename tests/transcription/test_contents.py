"""Everything that a model may contain, against closed forms and SciPy."""

import io
import math
import threading
from types import SimpleNamespace

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar, Integral
from pyomo.environ import units
from pyomo.network import Arc, Port
from pytest import approx
from scipy.optimize import brentq

import pyomo_sdasm as sd
from tests.nlp.boxes import Cube, grey_box
from tests.small_models import (
    REGULATOR,
    decay,
    force,
    forced,
    integrated,
    law,
    problem,
    regulator,
    solve,
    timed,
)


@pytest.mark.parametrize("ncp", [1, 2, 3])
def test_radau_converges_at_its_order(ncp):
    exact = math.sin(6)

    def error(nfe):
        m = decay((0, 6), lambda m, t: math.cos(t) + math.sin(t))
        m.x[0].fix(0)
        return abs(solve(m, [law(m, lambda x: {"r": x})], nfe=nfe, ncp=ncp).qoi - exact)

    meshes = [8, 16] if ncp == 3 else [32, 64]
    assert math.log2(error(meshes[0]) / error(meshes[1])) == approx(2 * ncp - 1, abs=0.2)


def test_the_highest_ncp_is_accurate():
    assert solve(decay(), nfe=1, ncp=10).qoi == approx(0.5, abs=1e-9)


def test_qoi_at_an_interior_time():
    m = decay((0, 0.37, 1))
    assert solve(m, qoi=m.x[0.37] ** 2).qoi == approx(1 / 1.37**2, rel=1e-7)


def test_qoi_of_indexed_integrals():
    m = decay()
    m.moment = Integral([1, 2], m.t, wrt=m.t, rule=lambda m, n, t: m.x[t] ** n)
    assert solve(m, qoi=m.moment[1] / m.moment[2]).qoi == approx(2 * math.log(2), rel=1e-6)


@pytest.mark.parametrize("style", ["scalar", "list", "indexed", "algebraic"])
def test_initial_condition_as_a_constraint(style):
    m = decay()
    m.x[0].unfix()
    m.x[0].value = 0.8
    if style == "scalar":
        m.start = pyo.Constraint(expr=m.x[0] == 1)
    elif style == "list":
        m.start = pyo.ConstraintList(rule=lambda m: iter([m.x[0] == 1]))
    elif style == "indexed":
        m.start = pyo.Constraint(m.t, rule=lambda m, t: pyo.Constraint.Skip if t else m.x[t] == 1)
    else:
        m.y = pyo.Var(m.t)
        m.double = pyo.Constraint(m.t, rule=lambda m, t: m.y[t] == 2 * m.x[t])
        m.y[0].fix(2)
    assert solve(m).qoi == approx(0.5, rel=1e-7)


def test_start_from_steady_state():
    m = decay(forcing=lambda m, t: 4 + t)
    m.x[0].unfix()
    m.x[0].value = 1
    m.dx[0].fix(0)
    exact = integrated(lambda t, x: 4 + t - x**2, [2.0])[0]
    assert solve(m).qoi == approx(exact, rel=1e-6)


def test_boundary_value_problem():
    m = decay()
    m.x[0].unfix()
    m.x[1].fix(0.5)
    assert solve(m, qoi=m.x[0]).qoi == approx(1, rel=1e-7)


@pytest.mark.parametrize("pick", [lambda piece: piece, pyo.Reference])
def test_indexed_variables_by_slice_or_reference(pick):
    m = timed()
    m.x, m.r = pyo.Var(["a", "b"], m.t), pyo.Var(m.t, ["a", "b"])
    m.dx = DerivativeVar(m.x, wrt=m.t)
    m.ode = pyo.Constraint(["a", "b"], m.t, rule=lambda m, i, t: m.dx[i, t] == -m.r[t, i])
    m.x[:, 0].fix(1)
    both = sd.ComponentFunction(
        "both",
        {"a": pick(m.x["a", :]), "b": pick(m.x["b", :])},
        {"ra": pick(m.r[:, "a"]), "rb": pick(m.r[:, "b"])},
        {"a": (0, 2), "b": (0, 2)},
        lambda a, b: {"ra": a * a, "rb": a * b},
    )
    result = sd.solve(sd.Problem(m, [both], m.x["b", 1], nfe=8), mesh_check=False)
    assert result.qoi == approx(0.5, rel=1e-7)
    assert result.trajectory["x[a]"].to_numpy() == approx(1 / (1 + result.trajectory.t), abs=1e-4)


def test_sub_blocks_whose_rules_close_over_the_model():
    m = timed()

    @m.Block([1, 2])
    def tank(b, i):
        b.x, b.r = pyo.Var(m.t), pyo.Var(m.t)
        b.dx = DerivativeVar(b.x)
        b.x[0].fix(i)

    for i in (1, 2):
        m.tank[i].ode = pyo.Constraint(m.t, rule=_drain(m.tank[i]))
    functions = [
        sd.ComponentFunction(f"f{i}", {"x": b.x}, {"r": b.r}, {"x": (0, 3)}, lambda x: {"r": x * x})
        for i, b in m.tank.items()
    ]
    qoi = m.tank[1].x[1] + m.tank[2].x[1]
    result = sd.refine(sd.Problem(m, functions, qoi, nfe=8), budget=12, mesh_check=False)
    assert result.qoi == approx(1 / 2 + 2 / 3, rel=1e-4)


def _drain(block):
    return lambda _, t: block.dx[t] == -block.r[t]


def test_rules_that_reach_the_model_through_other_objects():
    m = decay(forcing=None)
    owner = SimpleNamespace(plant=SimpleNamespace(terms=[m.dx, m.r]))
    m.ode = pyo.Constraint(m.t, rule=lambda _, t: sum(v[t] for v in owner.plant.terms) == 0)
    assert solve(m).qoi == approx(0.5)


def test_derivatives_as_input_output_and_qoi():
    m = decay(forcing=None)
    m.r.fix(0)
    slope = law(m, lambda x: {"r": -x * x}, outputs={"r": m.dx})
    assert solve(m, [slope], qoi=m.dx[1]).qoi == approx(-0.25)
    m = decay(forcing=None)
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.r[t] == -m.x[t])
    damper = law(m, lambda x: {"r": 2 * x}, inputs={"x": m.dx})
    assert solve(m, [damper]).qoi == approx(math.exp(-0.5))


def test_a_derivative_of_a_derivative():
    m = decay(forcing=None)
    m.ddx = DerivativeVar(m.dx)
    m.dx[0].fix(0)
    m.spring = pyo.Constraint(m.t, rule=lambda m, t: m.ddx[t] == -m.r[t])
    result = solve(m, [law(m, lambda x: {"r": x})])
    assert (result.qoi, result.warnings) == (approx(math.cos(1)), ())


def test_an_unused_derivative_makes_no_state():
    m = regulator()
    m.du = DerivativeVar(m.u)
    result = solve(m)
    assert (result.qoi, result.roles["u"], result.warnings) == (approx(REGULATOR), "control", ())
    m.u.fix(0)
    m.del_component("objective")
    assert solve(m).qoi == approx(1)


def test_time_indexed_blocks():
    m = timed()
    m.x = pyo.Var(m.t)
    m.dx = DerivativeVar(m.x)

    @m.Block(m.t)
    def at(b, t):
        b.r = pyo.Var()
        b.gain = pyo.Param(initialize=1, mutable=True)
        b.ode = pyo.Constraint(expr=m.dx[t] == -b.gain * b.r)

    for t in m.t:
        m.at[t].gain = 3
    m.x[0].fix(1)
    m.r = pyo.Reference(m.at[:].r)
    assert solve(m).qoi == approx(1 / 4, rel=1e-6)


def test_inputs_that_are_time_expressions_params_and_scalars():
    m = decay()
    m.p = pyo.Var(initialize=3)
    m.p.fix()
    m.wave = pyo.Param(m.t, [1, 2], initialize=lambda m, t, n: math.cos(n * t))
    m.squared = pyo.Expression(m.t, rule=lambda m, t: m.x[t] ** 2)
    inputs = {"time": m.t, "s": m.squared, "wave": m.wave[:, 1], "p": m.p, "x": m.x, "again": m.x}

    def truth(time, s, wave, p, x, again):
        return {"r": p * time * s + wave * x * again}

    function = law(m, truth, inputs=inputs, domain=dict.fromkeys(inputs, (-1, 4)))
    assert solve(m, [function]).qoi == approx(1 / (2.5 + math.sin(1)), rel=1e-5)


def test_one_function_feeds_another():
    m = decay()
    m.y = pyo.Var(m.t)
    first = sd.ComponentFunction(
        "one", {"x": m.x}, {"y": m.y}, {"x": (0, 2)}, lambda x: {"y": x**4}
    )
    second = law(m, lambda y: {"r": y**0.5}, inputs={"y": m.y}, domain={"y": (0.01, 2)})
    assert solve(m, [first, second]).qoi == approx(0.5, rel=1e-7)


def test_an_operating_line_beside_the_function():
    """A diode and a resistor discharge a capacitor: the current is an implicit input."""
    m = timed()
    m.x, m.i, m.v = pyo.Var(m.t), pyo.Var(m.t, initialize=0.5), pyo.Var(m.t)
    m.dx = DerivativeVar(m.x)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == -m.i[t])
    m.line = pyo.Constraint(m.t, rule=lambda m, t: m.v[t] == 1 + t - m.i[t])
    m.x[0].fix(1)
    diode = sd.ComponentFunction("d", {"i": m.i}, {"v": m.v}, {"i": (0, 2)}, lambda i: {"v": i**3})
    exact = integrated(lambda t, x: [-brentq(lambda i: i**3 + i - 1 - t, 0, 2)], [1.0])[0]
    assert solve(m, [diode]).qoi == approx(exact, rel=1e-5)


def test_units_are_converted_and_reported():
    m = timed()
    m.x, m.r = pyo.Var(m.t, units=units.km), pyo.Var(m.t, units=units.m)
    m.dx = DerivativeVar(m.x, units=units.km)
    m.gain = pyo.Param(m.t, initialize=2, units=units.m / units.m)
    m.loss = pyo.Expression(m.t, rule=lambda m, t: units.convert(m.r[t], to_units=units.km))
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == -m.gain[t] * m.loss[t])
    m.x[0].fix(1000 * units.m)
    result = solve(m, [law(m, lambda x: {"r": 1000 * x**2})])
    assert result.qoi == approx(1 / 3, rel=1e-6)
    assert result.units == {"qoi": "km", "x": "km", "r": "m", "loss": "km"}


def test_a_mutable_param_is_read_at_each_solve():
    m = decay(forcing=None)
    m.feed = pyo.Param(initialize=0, mutable=True)
    force(m, lambda m, t: m.feed)
    declared = problem(m)
    m.feed = 1
    assert sd.solve(declared, mesh_check=False).qoi == approx(1)


def test_a_switch_on_time_and_one_on_the_state():
    m = decay(
        (0, 0.5, 1), lambda m, t: pyo.Expr_if(m.x[t] >= -1, float(t > 0.5), pyo.sqrt(-m.x[t]))
    )
    assert solve(m).qoi == approx(math.tanh(0.5 + math.atanh(2 / 3)), rel=1e-7)


def test_deactivated_parts_are_left_out():
    m = decay()
    m.old_law = pyo.Constraint(m.t, rule=lambda m, t: m.r[t] == 5)
    m.old_law.deactivate()
    m.later = pyo.Constraint(m.t, rule=lambda m, t: m.r[t] == 6 if t else pyo.Constraint.Skip)
    m.later.deactivate()
    m.spare = pyo.Block()
    m.spare.z = ContinuousSet(bounds=(0, 1))
    m.spare.n = pyo.Var(m.t, domain=pyo.Integers)
    m.spare.dx2 = DerivativeVar(m.x, wrt=(m.t, m.t))
    m.spare.dr = DerivativeVar(m.r)
    m.spare.wrong = pyo.Constraint(m.t, rule=lambda b, t: m.x[t] == b.n[t])
    m.spare.goal = pyo.Objective(expr=m.x[1])
    m.spare.deactivate()
    assert solve(m).qoi == approx(0.5, rel=1e-7)


def test_arcs_are_expanded():
    m = decay(forcing=None)
    m.feed, m.source = pyo.Var(m.t), pyo.Var(m.t)
    m.source.fix(2)
    m.outlet, m.inlet = Port(initialize={"f": m.source}), Port(initialize={"f": m.feed})
    m.pipe = Arc(source=m.outlet, destination=m.inlet)
    force(m, lambda m, t: m.feed[t])
    assert solve(m).qoi == approx(forced(lambda t: 2), rel=1e-6)


def test_own_grey_boxes_that_cannot_be_copied():
    m = decay(forcing=None)
    m.cube = pyo.Var(m.t)
    m.lock = lock = threading.Lock()

    @m.Block(m.t)
    def at(b, t):
        cube = Cube()
        cube.lock = m.lock
        b.box = grey_box(cube, [m.x[t]], [m.cube[t]])

    force(m, lambda m, t: m.cube[t] / 2 if m.lock is lock else None)
    exact = integrated(lambda t, x: x**3 / 2 - x**2, [1.0])[0]
    assert solve(m, nfe=4).qoi == approx(exact, rel=1e-6)


def test_an_instance_of_an_abstract_model():
    a = pyo.AbstractModel()
    a.end = pyo.Param()
    a.t = ContinuousSet(bounds=(0, a.end))
    a.x, a.r = pyo.Var(a.t), pyo.Var(a.t)
    a.dx = DerivativeVar(a.x, wrt=a.t)
    force(a, lambda m, t: 0)
    a.start = pyo.Constraint(rule=lambda m: m.x[0] == 1)
    assert solve(a.create_instance({None: {"end": {None: 2}}})).qoi == approx(1 / 3, rel=1e-6)


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_a_lagrange_objective_that_holds_the_function(sense):
    m = regulator()
    m.objective.set_value(sense * m.cost)
    m.objective.sense = sense
    result = solve(m)
    assert result.qoi == approx(sense * REGULATOR, rel=1e-7)
    assert result.roles["u"] == "control"


def test_a_held_control():
    m = regulator()
    result = solve(m, nfe=1, held=[m.u])
    assert result.qoi == approx(13 / 16)  # the least of 1 + u + 4 u^2 / 3
    assert result.trajectory.u.to_numpy() == approx(-3 / 8)


def test_a_path_constraint_on_the_output():
    m = regulator()
    m.floor = pyo.Constraint(m.t, rule=lambda m, t: m.r[t] >= 1)
    assert solve(m).qoi == approx(1, rel=1e-5)


def test_a_terminal_constraint():
    m = regulator()
    m.end = pyo.Constraint(expr=m.x[1] == 0)
    assert solve(m).qoi == approx(1 / math.tanh(1), rel=1e-7)


def test_a_control_that_acts_in_one_phase():
    m = decay((0, 1, 4), forcing=None)
    m.u = pyo.Var(m.t, bounds=(0, 1))
    force(m, lambda m, t: m.u[t] if t <= 1 else 0)
    m.objective = pyo.Objective(expr=m.x[4], sense=pyo.maximize)
    assert solve(m, nfe=16, controls=[m.u]).qoi == approx(1 / 4, rel=1e-5)


def test_a_limit_on_the_rate_of_a_control():
    m = regulator()
    m.du = DerivativeVar(m.u, bounds=(-1, 1))
    m.u[0].fix(0)
    m.objective.set_value(m.x[1] + 0 * m.cost)
    assert solve(m, held=[m.du]).qoi == approx(0.5, rel=1e-6)


def test_free_final_time_with_the_duration_as_an_input():
    m = decay(forcing=None)
    m.T = pyo.Var(bounds=(0.1, 10), initialize=1)
    force(m, lambda m, t: 0)
    m.x[1].fix(0.25)
    m.objective = pyo.Objective(expr=m.T)
    domain = {"x": (0, 2), "T": (0.1, 10)}
    scaled = law(m, lambda x, T: {"r": T * x**2}, inputs={"x": m.x, "T": m.T}, domain=domain)
    m.spare = pyo.Var(bounds=(0, 1))
    m.objective.set_value(m.T + m.spare)
    result = solve(m, [scaled], duration=m.T)
    assert result.parameters["T"] == approx(3, rel=1e-5)
    assert result.trajectory.x.to_numpy() == approx(1 / (1 + result.trajectory.t), abs=1e-3)


def test_the_users_model_is_never_changed():
    m = regulator(initialize=0.1)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.wave = pyo.Param(m.t, initialize=lambda m, t: t, mutable=True)
    m.part = pyo.Block()
    m.part.limit = pyo.Constraint(m.t, rule=lambda _, t: m.u[t] <= 1 + m.wave[t])
    m.x[1].fix(0.5)
    before, after = io.StringIO(), io.StringIO()
    m.pprint(before)
    sd.refine(problem(m, held=[m.u], nfe=4), budget=5).model()
    m.pprint(after)
    assert before.getvalue() == after.getvalue()


def test_the_solved_model_is_ready_for_further_work():
    m = regulator()
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.x[0].unfix()
    m.start = pyo.Constraint(expr=m.x[0] == 1)
    result = sd.refine(problem(m), budget=7, mesh_check=False)
    solved = result.model()
    assert pyo.value(solved.objective) == approx(result.qoi)
    assert [x.value for x in solved.x.values()] == approx(result.trajectory.x.tolist())
    assert solved.dual[solved.start] == approx(2 * REGULATOR, rel=1e-3)

    solved.x[1].fix(0.5)
    pyo.assert_optimal_termination(pyo.SolverFactory("sdasm").solve(solved))
    exact = (1.25 * np.cosh(1) - 1) / np.sinh(1)
    assert pyo.value(solved.objective) == approx(exact, rel=1e-3)
    assert not result.model().x[1].fixed
