"""Derivatives, a cheap model, a cost and the model's own guess all save evaluations."""

import math

import pandas as pd
import pytest

import pyomo_sdasm as sd
from tests import toys
from tests.refinement.aided import PROBLEM, converged
from tests.toys import bumpy, declared


def with_slopes(x, u, factor=1.0):
    bump = -0.3 * 2 * (x - 0.5) / 0.15**2 * math.exp(-(((x - 0.5) / 0.15) ** 2))
    by_x = 2 * math.cos(2 * x) + 0.5 * math.exp(u) + bump
    return bumpy(x, u) | {"df/dx": factor * by_x, "df/du": 0.5 * x * math.exp(u)}


def test_derivatives_save_evaluations(exact, unaided):
    result = converged(declared(PROBLEM, truth=with_slopes, gradients=True), exact)
    assert result.evaluations <= 0.75 * unaided
    assert not [warning for warning in result.warnings if "derivatives" in warning]


@pytest.mark.parametrize(
    ("factor", "said"), [(-1, "about -1 times"), (math.pi / 180, "about 0.017 times")]
)
def test_wrong_derivatives_are_reported_and_do_no_harm(factor, said, exact):
    problem = declared(PROBLEM, truth=lambda x, u: with_slopes(x, u, factor), gradients=True)
    (warning,) = [text for text in converged(problem, exact).warnings if "derivatives" in text]
    assert "df/dx" in warning and said in warning


def handbook(x, u):
    if u > 0.9:
        raise ValueError("beyond the chart")
    return {"f": 0.85 * bumpy(x, u)["f"] + 0.03 * u}


def test_a_cheap_model_saves_evaluations_and_is_not_needed_to_predict(exact, unaided, tmp_path):
    result = converged(declared(PROBLEM, cheap=handbook), exact, out=tmp_path)
    assert result.evaluations <= 0.6 * unaided
    path = result.trajectory[1:]
    true = [bumpy(x, u)["f"] for x, u in zip(path.x, path.u)]
    assert sd.load(tmp_path).predict(path).f.tolist() == pytest.approx(true, abs=1e-4)


def test_a_run_with_a_cheap_model_resumes_as_if_uninterrupted(tmp_path):
    problem = declared(PROBLEM, cheap=handbook)
    sd.refine(problem, 3, out=tmp_path, mesh_check=False)
    whole = sd.refine(problem, 4, mesh_check=False)
    pd.testing.assert_frame_equal(sd.resume(problem, tmp_path, 4).history, whole.history)


def test_a_useless_cheap_model_does_little_harm(exact, unaided):
    problem = declared(PROBLEM, cheap=lambda x, u: {"f": math.cos(7 * x - 3 * u)})
    assert converged(problem, exact).evaluations <= 1.3 * unaided


@pytest.mark.parametrize(
    ("given", "complaint"),
    [
        ({"cheap": lambda x: {"f": x}}, "cheap model of 'drag' returns none of f .*TypeError"),
        ({"cheap": lambda x, u: {"F": x}}, "it returns F"),
        ({"cheap": 3}, "function of its inputs as cheap"),
        ({"cheap": bumpy, "cheap_cost": 2}, "between 0 and 1 as cheap_cost"),
        ({"cheap": "old.csv", "cheap_cost": 0.1}, "cheap must be a function or a Command"),
        ({"cheap": lambda y: 0, "cheap_cost": 0.1}, "In the cheap code of 'drag'"),
        ({"valid": True}, "function of its inputs as valid"),
        ({"valid": lambda x: True}, "valid= of 'drag' raised TypeError"),
        ({"valid": lambda x, u: None}, "valid= of 'drag' returned None"),
        ({"valid": lambda x, u: False}, "False at nearly every point"),
        ({"cost": 0}, "positive number as its cost"),
        ({"gradients": bumpy}, "True or False as gradients"),
    ],
)
def test_a_bad_declaration_is_refused_before_any_evaluation(given, complaint):
    with pytest.raises(sd.ModelError, match=complaint):
        sd.refine(declared(PROBLEM, truth=lambda x, u: pytest.fail("evaluated"), **given))


def test_the_dearer_function_is_evaluated_less():
    def count(index):
        samples = sd.refine(declared(toys.pair(), index, cost=100.0), 10, mesh_check=False).samples
        return (samples.function == "drag").sum()

    assert count(0) + 2 <= count(1)


def test_the_first_points_follow_the_start_and_what_is_prescribed(tmp_path):
    design = sd.ask(toys.problem(None), tmp_path)
    assert toys.points_of(design)[0] == (1, -0.5)
    assert len(design) == 2 and -0.5 < design.u[1] <= 0.5


def test_an_estimate_from_the_first_points_alone_is_called_untested():
    for budget, said in ((3, True), (4, False)):
        warnings = sd.refine(PROBLEM, budget, mesh_check=False).warnings
        assert any("too few samples" in warning for warning in warnings) == said
