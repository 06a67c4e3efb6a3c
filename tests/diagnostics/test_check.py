"""What `check` lists, and each thing that it points out."""

import pyomo.environ as pyo
import pytest
from pyomo.dae import DerivativeVar
from pyomo.environ import units

import pyomo_sdasm as sd
from pyomo_sdasm.models import hypersonic, time_to_climb
from tests.small_models import decay, force, law, problem, regulator, timed


def never(**inputs):
    pytest.fail("check spent an evaluation")


def warnings(m, **changes):
    return " ".join(sd.check(problem(m, [law(m, never, **changes)])).warnings)


def test_the_outline_of_a_control_problem():
    outline = sd.check(hypersonic.max_downrange(nfe=10))
    assert outline.goal == "maximise downrange"
    assert outline.states == ("x", "h", "v", "gamma", "alpha", "q", "delta", "delta_rate")
    assert (outline.controls, outline.parameters, outline.algebraics) == (("u",), ("T",), ())
    assert outline.degrees_of_freedom == 10 + 1
    assert outline.warnings == ()


def test_an_outline_in_print():
    text = str(sd.check(time_to_climb.problem(nfe=2)))
    assert "engine(mach in [0.2, 1.8], h in [0, 70000]) -> thrust" in text
    assert "warning" not in text


def test_the_defined_variable_is_not_the_control():
    m = decay(forcing=None)
    m.u, m.push = pyo.Var(m.t), pyo.Var(m.t)
    m.motor = pyo.Constraint(m.t, rule=lambda m, t: m.push[t] == 2 * m.u[t])
    force(m, lambda m, t: m.push[t])
    m.objective = pyo.Objective(expr=m.x[1] ** 2)
    assert sd.check(problem(m)).controls == ("u",)
    assert sd.check(problem(m, controls=[m.push])).algebraics == ("u",)


def test_the_control_drives_the_state_and_does_not_set_it():
    m = decay(forcing=None)
    m.heat, m.T = pyo.Var(m.t), pyo.Var(m.t, bounds=(0, 2))
    m.holdup = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] == 2 * m.T[t])
    force(m, lambda m, t: m.heat[t])
    m.objective = pyo.Objective(expr=m.x[1] ** 2)
    assert sd.check(problem(m)).controls == ("heat",)


def test_a_fault_is_raised():
    m = decay()
    m.x[0].unfix()
    with pytest.raises(sd.ModelError, match="no initial condition for 'x'"):
        warnings(m)


def test_inputs_known_to_leave_the_domain():
    m = decay()
    assert "'x' of 'law' takes the value 1, outside" in warnings(m, domain={"x": (2, 3)})
    m.ramp = pyo.Expression(m.t, rule=lambda m, t: 5 * t)
    assert "takes the value 5, outside" in warnings(m, inputs={"x": m.ramp})
    assert warnings(m, domain={"x": (0.9, 1)}) == ""  # depends on the function


@pytest.mark.parametrize("domain", [(100, 1100), (1e-4, 1.2e-3)])
@pytest.mark.parametrize("start", [sd.refine, sd.ask])
def test_a_domain_in_the_wrong_unit_costs_no_evaluation(domain, start, tmp_path):
    m = decay()
    m.x[0].fix(1 if domain[1] < 1 else 6e5)
    with pytest.raises(sd.ModelError, match=r"outside its domain.*Check the units"):
        start(problem(m, [law(m, never, domain={"x": domain})]), out=tmp_path / "run")


def test_an_input_that_the_first_guess_could_not_solve_for_is_not_refused():
    m = decay()
    m.y = pyo.Var(m.t, initialize=50)
    m.flat = pyo.Constraint(m.t, rule=lambda m, t: pyo.tanh(m.y[t]) == 0.5)  # no slope at 50
    assert "outside" not in warnings(m, inputs={"x": m.y})


def test_an_input_that_is_one_value_of_a_series():
    m = decay()
    assert "Input 'x' of 'law' is x[0] at all times" in warnings(m, inputs={"x": m.x[0]})


def test_a_program_that_cannot_be_started(tmp_path):
    def doubts(program):
        m = decay()
        return " ".join(sd.check(problem(m, [law(m, sd.Command([program]))])).warnings)

    (script := tmp_path / "solver").write_text("#!/bin/sh\n")
    assert "not on PATH" in doubts("no-such-solver")
    assert "needs chmod +x" in doubts(script)
    script.chmod(0o755)
    assert doubts(script) == ""


def test_a_function_that_the_qoi_does_not_feel():
    m = decay()
    assert "does not depend on 'law'" in sd.check(problem(m, qoi=m.x[0])).warnings[0]


def test_a_start_outside_its_bounds():
    m = decay()
    m.x.setub(0.5)
    assert "'x[0]' is fixed at 1, outside its bounds" in warnings(m)


def test_an_unused_variable():
    m = regulator()
    m.forgotten = pyo.Var(m.t)
    assert warnings(m) == "No equation uses 'forgotten'."


def test_a_higher_index():
    m = decay(forcing=None)
    m.u = pyo.Var(m.t)
    force(m, lambda m, t: m.u[t])
    m.follow = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] == 1 + t)
    assert "index is above 1, through 'follow'" in warnings(m)


def test_units_that_disagree():
    m = timed()
    m.x, m.r = pyo.Var(m.t, units=units.km), pyo.Var(m.t, units=units.m / units.s)
    m.dx = DerivativeVar(m.x, units=units.km / units.s)
    m.x[0].fix(1)
    force(m, lambda m, t: 0)
    assert "units do not agree in 'ode'" in warnings(m)


def test_a_kink_in_a_variable_but_not_in_time():
    assert "kink or a jump in 'ode'" in warnings(decay(forcing=lambda m, t: abs(m.x[t])))
    assert warnings(decay(forcing=lambda m, t: abs(t - 0.5))) == ""


def test_bad_scaling_unless_it_is_declared():
    m = decay(forcing=lambda m, t: 1e12 * m.x[t])
    m.x[0].fix(1e-12)
    assert "'x' is badly scaled" in warnings(m)
    assert "'ode' is badly scaled" in warnings(m)
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor[m.x], m.scaling_factor[m.ode] = 1e12, 1
    assert warnings(m) == ""
