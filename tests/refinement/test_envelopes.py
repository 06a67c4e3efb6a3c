"""`valid=` keeps evaluations inside an envelope, and inputs that hardly matter cost little."""

import math
from dataclasses import replace

import pyomo.environ as pyo
import pytest
from pytest import approx

import pyomo_sdasm as sd
from tests import toys
from tests.toys import declared

OPTIONS = {"rtol": 1e-4, "mesh_check": False}


def within(valid, control=False):
    def truth(x, u):
        if not valid(x, u):
            pytest.fail(f"evaluated at {x}, {u}")
        return toys.drag(x, u)

    return declared(toys.problem(truth, control, nfe=8), valid=valid)


@pytest.mark.parametrize(
    ("control", "options"),
    [(False, {}), (False, {"initial": 6}), (True, {})],
)
def test_no_point_outside_the_envelope_is_evaluated(control, options):
    problem = within(lambda x, u: 0 < x < 1.1 and x + u < 1.05, control)
    result = sd.refine(problem, 30, **OPTIONS, **options)
    exact = sd.solve(toys.problem(control=control, nfe=8), mesh_check=False).qoi
    assert (result.status, result.qoi) == ("converged", approx(exact, rel=1e-4))


@pytest.mark.parametrize("options", [{"preset": "paper"}, {"strategy": "lh"}, {"strategy": "meb"}])
def test_nor_by_the_other_methods(options):
    samples = sd.refine(within(lambda x, u: x + u < 1.05), 8, mesh_check=False, **options).samples
    assert list(samples.status) == ["ok"] * 8


def test_a_trajectory_that_leaves_the_envelope_does_not_converge():
    result = sd.refine(within(lambda x, u: x > 0.7), 30, **OPTIONS)
    assert result.status == "no_information" and "where valid= is False" in result.message
    assert result.evaluations < 12


def test_solve_keeps_to_the_envelope_too():
    assert sd.solve(within(lambda x, u: x > 0.7), mesh_check=False).status == "solve_failed"


def test_inputs_that_hardly_matter_cost_little():
    plain, wide = toys.problem(nfe=8), toys.problem(nfe=8)
    m, (function,), names = wide.model, wide.functions, "abcdeg"
    m.idle = pyo.Expression(m.t, range(6), rule=lambda m, t, k: math.sin((1 + k) * t + 2 * k))
    function = replace(
        function,
        inputs=function.inputs | {name: m.idle[:, k] for k, name in enumerate(names)},
        domain=function.domain | dict.fromkeys(names, (-1, 1)),
        truth=lambda x, u, **idle: {"f": toys.drag(x, u)["f"] + 1e-6 * sum(idle.values())},
    )
    few, many = (sd.refine(p, 40, **OPTIONS) for p in (plain, replace(wide, functions=[function])))
    assert (many.status, many.qoi) == ("converged", approx(few.qoi, rel=2e-4))
    assert many.evaluations <= 1.4 * few.evaluations
