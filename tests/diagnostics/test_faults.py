"""Each fault is refused by name, before the true function is called."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock
from pyomo.dae import ContinuousSet
from pyomo.gdp import Disjunction

import pyomo_sdasm as sd
from tests.small_models import decay, force, law, problem, refused, regulator, solve


@pytest.mark.parametrize(
    ("changes", "pattern"),
    [
        ({"domain": None}, "no domain for 'x'"),
        ({"domain": {"x": (1, 1)}}, "empty domain"),
        ({"domain": {"x": (0, float("inf"))}}, "two finite numbers"),
        ({"domain": {"x": 3}}, "two finite numbers"),
        ({"domain": {"x": (0, 1), "y": (0, 1)}}, "domain for 'y'"),
        ({"inputs": {}}, "needs inputs as a dict"),
        ({"outputs": {"=r": None}}, "needs outputs as a dict"),
        ({"outputs": {"x": None}}, "both an input and an output"),
        ({"outputs": {"status": None}}, "tables reserve"),
        ({"noise": -1}, "standard deviation"),
        ({"noise": np.array([0.1, 0.2])}, "standard deviation"),
    ],
)
def test_bad_declarations(changes, pattern):
    with pytest.raises(sd.ModelError, match=pattern):
        law(decay(), **changes)


@pytest.mark.parametrize(
    ("options", "pattern"),
    [
        ({"nfe": 0}, "nfe must be a whole number"),
        ({"ncp": 2.5}, "ncp must be a whole number"),
        ({"ncp": 11}, "limit of 10"),
        ({"nfe": 10**9}, "limit of 20000"),
        ({"qoi": None}, "needs a quantity of interest"),
        ({"qoi": "x"}, "qoi must be a scalar"),
        ({"duration": "long"}, "duration must be a scalar"),
        ({"held": ["u"]}, "lists of Vars"),
        ({"inputs": {"x": 3.0}}, "Input 'x' .* must be a component"),
    ],
)
def test_bad_options(options, pattern):
    refused(decay(), pattern, **options)


def test_too_many_variables():
    m = decay((0, 1000))
    m.field = pyo.Var(m.t, range(100))
    refused(m, "103 variables at each of 15000", nfe=5000)


def test_not_a_whole_concrete_model():
    m = decay()
    m.part = pyo.Block()
    for model, pattern in ((pyo.AbstractModel(), "create_instance"), (m.part, "the whole model")):
        with pytest.raises(sd.ModelError, match=pattern):
            sd.Problem(model, [law(m)])


def test_two_continuous_sets_and_an_empty_model():
    m = decay()
    m.z = ContinuousSet(bounds=(0, 1))
    refused(m, "2 ContinuousSets \\('t', 'z'\\)")
    with pytest.raises(sd.ModelError, match="needs a quantity of interest"):
        sd.solve(sd.Problem(pyo.ConcreteModel(), []))


def test_time_is_discretised_and_space_is_not():
    m = decay()
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=3)
    m.z = ContinuousSet(bounds=(0, 1))
    refused(m, "'t' is already discretised, and 'z' is not")


@pytest.mark.parametrize("build", [decay, regulator])
@pytest.mark.parametrize(
    "equation",
    [lambda m, t: m.r[t] == m.x[t] ** 2, lambda m, t: m.r[t] / m.x[t] - m.x[t] == 0],
)
def test_an_output_that_the_model_determines(build, equation):
    m = build()
    m.old = pyo.Constraint(m.t, rule=equation)
    refused(m, "Output 'r' of component function 'law' is already determined by constraint 'old'")


@pytest.mark.parametrize(
    "equation", [lambda m, t: m.r[t] == m.u[t] ** 2, lambda m, t: m.u[t] ** 2 - m.r[t] == 0]
)
def test_a_law_left_in_that_would_pin_the_control(equation):
    m = regulator()
    m.old = pyo.Constraint(m.t, rule=equation)
    refused(m, "already determined by constraint 'old'", inputs={"x": m.u})


def test_bad_outputs():
    m = decay()
    m.given, m.scalar = pyo.Param(m.t, default=1, mutable=True), pyo.Var()
    refused(m, "must be a Var, an Expression or an ExternalFunction", outputs={"r": m.given})
    refused(m, "outputs must be indexed by time too", outputs={"r": m.scalar})
    refused(m, "is at one time only", outputs={"r": m.r[0]})
    refused(m, "is one of its inputs", inputs={"x": m.r})
    refused(m, "Two outputs name the same variable", outputs={"r": m.r, "s": m.r})
    m.r.fix(1)
    refused(m, "Output 'r' .* is fixed")


def test_an_input_with_a_further_index():
    m = decay()
    m.pair = pyo.Var(m.t, [1, 2])
    refused(m, "'pair' does not.*slice", inputs={"x": m.pair})


def test_components_of_another_model():
    m, other = decay(), decay()
    refused(m, "'x\\[1\\]' is not part of the model", qoi=other.x[1])
    refused(m, "Input 'x' .* of this model", inputs={"x": other.x})


def test_a_qoi_that_is_no_number_or_is_left_open():
    m = regulator()
    m.z = pyo.Var(initialize=3)
    refused(m, "qoi must be a scalar", qoi=m.x[1] <= 2)
    refused(m, "qoi uses 'z', which no equation determines", qoi=m.z)


def test_a_missing_initial_condition():
    m = decay()
    m.x[0].unfix()
    refused(m, "has 1: there is no initial condition for 'x'")
    m = regulator()
    m.x[0].unfix()
    assert "No initial condition for 'x'" in solve(m).warnings[0]


def test_a_simulation_with_freedom():
    m = decay(forcing=None)
    m.u, m.p = pyo.Var(m.t), pyo.Var()
    force(m, lambda m, t: m.u[t] + m.p)
    refused(m, "no equation determines 'u'; the scalar 'p' is not fixed")


def test_too_many_equations():
    m = decay()
    m.x[1].fix(3)
    refused(m, "more equations than variables.*'x\\[1\\]'")
    m = decay()
    m.x[0].unfix()
    m.start = pyo.Constraint(expr=m.x[0] == 1)
    m.again = pyo.Constraint(expr=m.x[0] == 2)
    refused(m, "more equations than variables.*'start', 'again'")


def test_an_initial_condition_that_contradicts_a_fixed_value():
    m = decay()
    m.start = pyo.Constraint(expr=m.x[0] == 2)
    refused(m, "'start' is violated by fixed values")


def test_a_final_value_outside_its_bounds():
    m = regulator()
    m.x.setlb(0)
    m.end = pyo.Constraint(expr=m.x[1] == -1)
    refused(m, "'x\\[1\\]' must equal -1, outside its bounds")


def test_an_objective_with_nothing_to_choose():
    m = decay()
    m.objective = pyo.Objective(expr=m.x[1])
    refused(m, "nothing to choose")


def test_two_objectives():
    m = regulator()
    m.other = pyo.Objective(expr=m.x[1])
    refused(m, "several active objectives \\(objective, other\\)")


def test_a_declared_control_that_is_none():
    m = regulator()
    refused(m, "'r' is declared as a control", controls=[m.r, m.u])


@pytest.mark.parametrize("argument", ["controls", "held"])
def test_a_control_of_another_model(argument):
    refused(regulator(), "'u' .* belongs to another model", **{argument: [regulator().u]})


def test_held_controls_may_come_from_a_generator():
    """One constant u minimises 1 + u + 4 u^2 / 3, to 13 / 16."""
    m = regulator()
    assert solve(m, nfe=1, held=(u for u in [m.u])).qoi == pytest.approx(13 / 16)


def test_a_negative_duration():
    refused(decay(), "duration= is fixed at -2", duration=-2)


def test_weights_that_are_no_dict():
    refused(regulator(), "weights= takes a dict", weights=[1.0])


def test_a_surplus_constraint_is_named_whatever_its_name():
    m = decay()
    m.sdasm_end = pyo.Constraint(expr=m.x[1] == 3)
    refused(m, "more equations than variables .* 'sdasm_end'")


def test_integer_variables():
    refused(regulator(domain=pyo.Binary), "'u\\[.*\\]' is integer or binary")


@pytest.mark.parametrize(
    ("component", "pattern"),
    [
        (lambda m: Disjunction(expr=[[m.u[1] <= 0], [m.u[1] >= 1]]), "'extra.*' is an active Disj"),
        (lambda m: pyo.SOSConstraint(var=m.pair, sos=1), "'extra' is an active SOSConstraint"),
        (lambda m: pyo.LogicalConstraint(expr=m.flag), "'extra' is an active LogicalConstraint"),
        (lambda m: ExternalGreyBoxBlock(), "Grey box 'extra' is empty"),
        (lambda m: pyo.Constraint(expr=m.call(m.u[1]) <= 1), "'extra': it uses call"),
        (lambda m: pyo.Constraint(expr=m.unset * m.u[1] <= 1), "'extra': unset has no finite"),
        (lambda m: pyo.Constraint(expr=m.u[1] <= m.unset), "'extra':.*unset"),
        (lambda m: pyo.Constraint(expr=m.empty <= 1), "Expression 'empty' is empty"),
        (lambda m: pyo.Constraint(expr=(m.x[1], m.u[1], 2)), "Cannot translate 'extra'"),
    ],
)
def test_what_cannot_be_translated(component, pattern):
    m = regulator()
    m.pair, m.flag, m.empty = pyo.Var([1, 2]), pyo.BooleanVar(), pyo.Expression()
    m.call, m.unset = pyo.ExternalFunction(lambda u: u), pyo.Param(mutable=True)
    m.extra = component(m)
    refused(m, pattern)


def test_an_unused_output_is_noted():
    m = decay()
    m.spare = pyo.Var(m.t)
    both = law(m, lambda x: {"r": x * x, "s": 0}, outputs={"r": m.r, "s": m.spare})
    result = sd.solve(problem(m, [both]), mesh_check=False)
    assert result.warnings == ("Output 's' of 'law' is not used in the model.",)
