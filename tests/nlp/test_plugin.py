"""SolverFactory("sdasm") on models that know nothing else of this package."""

import math
import subprocess
import sys

import pyomo.environ as pyo
import pytest
from pyomo.dae import DerivativeVar
from pyomo.opt import TerminationCondition
from pytest import approx

import pyomo_sdasm as sd
from tests.nlp.boxes import Bowl, Circle, Cube, grey_box
from tests.small_models import timed


def solved(m, **options):
    results = pyo.SolverFactory("sdasm").solve(m, **options)
    pyo.assert_optimal_termination(results)
    return results


@pytest.mark.parametrize(
    "imports",
    [
        "import pyomo.environ as p, pyomo_sdasm",
        "import pyomo_sdasm, pyomo.environ as p",
        "import pyomo, pyomo_sdasm, pyomo.opt as p",
        "import pyomo_sdasm, importlib.util as u; u.find_spec('pyomo.opt'); import pyomo.opt as p",
    ],
)
def test_importing_the_package_registers_the_solver(imports):
    code = f"{imports}; assert p.SolverFactory('sdasm').available()"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.parametrize("tee", [False, True])
def test_the_usual_attributes_and_keywords(tee, tmp_path, capsys):
    solver, log = pyo.SolverFactory("sdasm"), tmp_path / "ipopt.log"
    assert (solver.name, solver.version()[:2] >= (0, 3)) == ("sdasm", True)
    results = solver.solve(priced(1), tee=tee, logfile=log, options_string="max_iter=1 tol=1e-9")
    assert results.solver.termination_condition == TerminationCondition.maxIterations
    assert "Maximum Number of Iterations" in log.read_text()
    assert capsys.readouterr().out == (log.read_text() if tee else "")
    pyo.assert_optimal_termination(solver.solve(priced(1)))  # the options held for one solve
    solver.set_options("max_iter=1")
    assert solver.solve(priced(1)).solver.iterations == 1
    with pytest.raises(sd.InputError, match="Write options as"):
        solver.solve(priced(1), options_string="max_iter 1")


def test_keywords_that_scripts_pass_to_other_solvers():
    results = solved(priced(1), options="tol=1e-9", report_timing=True, warmstart=True)
    assert (results.problem.number_of_constraints, results.solver.time > 0) == (2, True)
    with pytest.raises(TypeError, match="no keyword 'tol'"):
        solved(priced(1), tol=1e-9)
    with pytest.raises(sd.ModelError, match="create_instance"):
        solved(pyo.AbstractModel())


def priced(sense, total=3.0, least=1.2, most=0.5, floor=0.1):
    """Each of the four limits is active."""
    m = pyo.ConcreteModel()
    m.a, m.b = pyo.Var(initialize=1), pyo.Var(initialize=1)
    m.c, m.d = pyo.Var(bounds=(None, most)), pyo.Var(bounds=(floor, None))
    m.cube = pyo.Var()
    m.box = grey_box(Cube(), [m.a], [m.cube])
    m.total = pyo.Constraint(expr=m.cube + m.b == total)
    m.least = pyo.Constraint(expr=m.a >= least)
    m.cost = pyo.Objective(expr=sense * (9 * m.a**2 + m.b**2 - 2 * m.c + 3 * m.d), sense=sense)
    for name in ("dual", "ipopt_zL_out", "ipopt_zU_out"):
        m.add_component(name, pyo.Suffix(direction=pyo.Suffix.IMPORT))
    solved(m, options={"tol": 1e-11})
    return m


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_duals_are_slopes_of_the_objective(sense):
    m, h = priced(sense), 1e-4
    for name, at, dual in (
        ("total", 3.0, m.dual[m.total]),
        ("least", 1.2, m.dual[m.least]),
        ("most", 0.5, m.ipopt_zU_out[m.c]),
        ("floor", 0.1, m.ipopt_zL_out[m.d]),
    ):
        above, below = (priced(sense, **{name: at + s}).cost() for s in (h, -h))
        assert dual == approx((above - below) / (2 * h), rel=1e-5)
    assert m.dual[m.box]["y"] == approx(sense * 2 * m.b.value, rel=1e-6)  # of u^3 - y = bound


def test_a_grey_box_with_an_equality_and_its_own_variables():
    m = pyo.ConcreteModel()
    m.box = grey_box(Circle())
    m.box.inputs.set_values({"a": 2, "b": 0.5})
    m.gain = pyo.Objective(expr=m.box.outputs["product"], sense=pyo.maximize)
    assert solved(m).problem.upper_bound == approx(1)
    assert m.box.inputs["a"].value == approx(1)


def test_a_grey_box_with_an_objective():
    m = pyo.ConcreteModel()
    m.box = grey_box(Bowl())
    solved(m)
    assert m.box.inputs["u"].value == approx(3)
    m.second = pyo.Objective(expr=m.box.inputs["u"])
    with pytest.raises(sd.ModelError, match="Both 'second' and grey box 'box'"):
        solved(m)


@pytest.mark.parametrize(
    ("method", "options", "error"),
    [
        ("dae.collocation", {"nfe": 5}, 1e-6),
        ("dae.collocation", {"nfe": 5, "scheme": "LAGRANGE-LEGENDRE"}, 1e-6),
        ("dae.finite_difference", {"nfe": 100}, 1e-2),
    ],
)
def test_a_model_discretised_by_its_author(method, options, error):
    m = timed()
    m.x = pyo.Var(m.t)
    m.dx = DerivativeVar(m.x)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == -m.x[t])
    m.x[0].fix(1)
    with pytest.raises(sd.ModelError, match="'t' is not discretised"):
        solved(m)
    pyo.TransformationFactory(method).apply_to(m, **options)
    solved(m)
    assert (m.x[1].value, m.dx[1].value) == approx((1 / math.e, -1 / math.e), rel=error)


def parabola():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=5)
    m.least = pyo.Constraint(expr=m.x**3 >= 8)
    m.cost = pyo.Objective(expr=m.x**2)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m


def test_a_solution_can_be_loaded_later():
    m = parabola()
    results = solved(
        m, load_solutions=False, symbolic_solver_labels=True, keepfiles=True, timelimit=60
    )
    assert m.x.value == 5
    m.solutions.load_from(results)
    assert (m.x.value, m.dual[m.least]) == approx((2, 1 / 3))


def test_scaling_factors_do_not_change_the_answer():
    m = parabola()
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    for component, factor in ((m.x, 10), (m.least, 0.1), (m.cost, 3)):
        m.scaling_factor[component] = factor
    solved(m)
    assert (m.x.value, m.dual[m.least]) == approx((2, 1 / 3))


def test_a_failed_solve_leaves_the_model_alone():
    m = parabola()
    solver = pyo.SolverFactory("sdasm", options={"max_iter": 1})
    assert solver.solve(m).solver.termination_condition == TerminationCondition.maxIterations
    m.x.bounds = 0, 1
    solver.options.max_iter = 200
    assert solver.solve(m).solver.termination_condition == TerminationCondition.infeasible
    assert m.x.value == 5


def test_a_model_with_nothing_free():
    m = parabola()
    m.x.fix(3)
    assert solved(m).problem.upper_bound == 9
    m.x.fix(1)
    assert "'least' is violated" in pyo.SolverFactory("sdasm").solve(m).solver.message


def test_a_bad_option_is_named():
    for name, value in (("tolerance", 1), ("tol", -1), ("tol", "low"), ("linear_solver", "ma00")):
        with pytest.raises(sd.InputError, match=rf"accept {name}={value!r}\."):
            solved(parabola(), options={"max_iter": 50, name: value})


def test_options_are_taken_as_pyomos_ipopt_takes_them():
    m = parabola()
    options = {"tol": "1e-10", "max_iter": "50", "mu_init": 1, "OF_mu_strategy": "adaptive"}
    solved(m, options=options | {"nlp_scaling_method": "user-scaling"})
    assert m.x.value == approx(2)


@pytest.mark.parametrize("as_constraint", [False, True])
def test_a_small_scaling_factor_does_not_loosen_a_bound(as_constraint):
    m = pyo.ConcreteModel()
    m.y = pyo.Var(bounds=(None if as_constraint else 0, None), initialize=1)
    m.cost = pyo.Objective(expr=m.y)
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor[m.y] = 1e-7
    if as_constraint:
        m.floor = pyo.Constraint(expr=m.y >= 0)
        m.scaling_factor[m.floor] = 1e-7
    solved(m)
    assert m.y.value == approx(0, abs=1e-6)


def test_a_near_miss_is_not_optimal():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=1.3)
    m.impossible = pyo.Constraint(expr=m.x**2 == -1e-5)
    assert not pyo.check_optimal_termination(pyo.SolverFactory("sdasm").solve(m))


def test_a_dual_does_not_outlive_its_constraint():
    m = parabola()
    solved(m)
    m.least.deactivate()
    solved(m)
    assert m.least not in m.dual


def test_1e20_is_no_bound():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 1e20))
    m.cost = pyo.Objective(expr=-m.x * pyo.exp(-m.x))
    assert solved(m).problem.upper_bound == approx(-1 / math.e)


def test_a_variable_with_no_effect_and_a_computed_exponent():
    m = pyo.ConcreteModel()
    m.price, m.n = pyo.Param(initialize=0, mutable=True), pyo.Expression(expr=1)
    m.x, m.idle = pyo.Var(initialize=0), pyo.Var(initialize=0)
    m.idle.bounds = 1, 2
    m.cost = pyo.Objective(expr=(m.x - 1) ** 2 + m.x**m.n + m.price * m.idle)
    solved(m)
    assert (m.x.value, m.idle.value) == approx((0.5, 1))
