"""`valid=` keeps evaluations inside an envelope."""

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


def test_a_short_stretch_outside_it_gets_a_warning():
    result = sd.refine(within(lambda x, u: not 0.5 < x < 0.54), 30, **OPTIONS)
    assert result.status == "converged"
    assert any("valid= of 'drag' is False, for x from 0.5" in text for text in result.warnings)


def test_solve_keeps_to_the_envelope_too():
    assert sd.solve(within(lambda x, u: x > 0.7), mesh_check=False).status == "solve_failed"


def test_an_envelope_does_not_change_the_design_of_another_function(tmp_path):
    def design(name, **valid):
        points = sd.ask(declared(toys.pair(), 0, **valid), tmp_path / name, strategy="meb")
        return points[points.function != "drag"].to_dict("list")

    assert str(design("with", valid=lambda x, u: u > 0.9)) == str(design("without"))
