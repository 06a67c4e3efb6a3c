"""Samples that are out of date, missing or absurd must not lead to a false `converged`."""

import math

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import pyomo_sdasm as sd
from tests.refinement.test_method import AFTER_SINE, decay, sine
from tests.refinement.test_rough_functions import warning
from tests.small_models import integrated

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

OPTIONS = {"budget": 30, "rtol": 1e-3, "mesh_check": False}


def table(rows):
    x = np.linspace(0, 1.2, rows)
    return pd.DataFrame({"x": x, "f": np.sin(x)})


def after(law):
    return integrated(lambda t, x: [-law(x[0])], [1.0], 2)[0]


REVISIONS = {
    "everywhere": lambda x: 1.1 * math.sin(x),
    "slightly": lambda x: math.sin(x) + 0.004,
    "at low x": lambda x: math.sin(x) + max(0.5 - x, 0) ** 2,
}


@pytest.mark.parametrize("rows", [20, 110])
@pytest.mark.parametrize("changed", REVISIONS)
def test_rows_from_an_earlier_code_are_named_and_left_out(changed, rows, tmp_path):
    problem = decay(lambda x: {"f": REVISIONS[changed](x)})
    result = sd.refine(problem, initial=table(rows), out=tmp_path, **OPTIONS)
    assert (result.status, result.qoi) == ("converged", approx(after(REVISIONS[changed]), 1e-3))
    assert warning(result, f"The {rows} imported samples of 'law' disagree")
    assert len(sd.load(tmp_path).samples) == rows + result.evaluations
    assert sd.resume(problem, tmp_path).qoi == result.qoi


def test_a_table_that_is_up_to_date_costs_only_its_spot_checks():
    result = sd.refine(decay(sine), initial=table(20), **OPTIONS)
    assert (result.status, result.evaluations, result.warnings) == ("converged", 3, ())


def test_one_bad_evaluation_does_not_discredit_a_table():
    errors = iter([0, 0.2])
    problem = decay(lambda x: {"f": math.sin(x) + next(errors, 0)})
    result = sd.refine(problem, initial=table(20), **OPTIONS)
    assert (result.status, result.qoi) == ("converged", approx(AFTER_SINE, 1e-3))
    (only,) = result.warnings
    assert "in sample 22 " in only
    bad, *later = result.samples.x[21:]
    assert np.abs(np.subtract(later, bad)).min() < 0.03  # it was checked


@pytest.mark.parametrize("row", [37, 150])
def test_one_typo_among_hundreds_of_rows(row):
    rows = table(260)
    rows.loc[row, "f"] *= 10
    result = sd.refine(decay(None), 0, initial=rows, mesh_check=False)
    assert result.qoi == approx(AFTER_SINE, 1e-5)
    (only,) = result.warnings
    assert f"row {row} of samples" in only


def test_a_dense_table_of_a_smooth_step_is_not_accused_of_a_kink():
    x = np.linspace(0, 1.2, 240)
    rows = pd.DataFrame({"x": x, "f": 0.3 + 0.2 * np.tanh((x - 0.48) / 0.2)})
    assert sd.refine(decay(None), 0, initial=rows, mesh_check=False).warnings == ()


@pytest.mark.parametrize("wild", [-9999, 1e30, -1e300])
def test_a_placeholder_for_a_value_is_named(wild):
    first = iter([wild])
    result = sd.refine(decay(lambda x: {"f": next(first, math.sin(x))}), **OPTIONS)
    assert (result.status, result.qoi) == ("converged", approx(AFTER_SINE, 1e-3))
    assert warning(result, r"in sample 1 \(")


@pytest.mark.parametrize("huge", [1e30, -1e300])
def test_an_absurd_derivative_is_named(huge):
    def truth(x):
        return sine(x) | {"df/dx": huge if x == 1 else math.cos(x)}

    result = sd.refine(decay(truth, gradients=True), **OPTIONS)
    assert (result.status, result.qoi) == ("converged", approx(AFTER_SINE, 1e-3))
    assert warning(result, "df/dx of 'law' disagrees with the values in sample 1 ")


@pytest.mark.parametrize("factor", [0, 1.5, 180 / math.pi])
def test_wrong_derivatives_are_not_called_scatter(factor):
    problem = decay(lambda x: sine(x) | {"df/dx": factor * math.cos(x)}, gradients=True)
    result = sd.refine(problem, **OPTIONS)
    assert (result.status, result.qoi) == ("converged", approx(AFTER_SINE, 1e-3))
    (only,) = result.warnings
    assert only.startswith("The derivatives df/dx of 'law'")


@pytest.mark.parametrize("nonsense", [1e300, math.nan])
def test_a_cheap_model_may_return_nonsense_where_it_does_not_hold(nonsense):
    result = sd.refine(decay(sine, cheap=lambda x: {"f": x if x > 0.5 else nonsense}), **OPTIONS)
    assert (result.status, result.qoi) == ("converged", approx(AFTER_SINE, 1e-3))


@pytest.mark.parametrize("max_failures", [3, 20])
@pytest.mark.parametrize(("low", "high"), [(0, 0.5), (0.3, 0.7)])
def test_a_stretch_where_every_evaluation_fails_is_named(low, high, max_failures):
    def truth(x):
        return {"f": math.nan} if low <= x <= high else sine(x)

    result = sd.refine(decay(truth), max_failures=max_failures, **OPTIONS)
    assert result.status != "converged"
    stretch = warning(result, r"no data of 'law' for x from ([\d.]+) to ([\d.]+),")
    assert low - 0.05 < float(stretch[1]) < float(stretch[2]) < high + 0.05
    assert result.message.startswith("The trajectory has no data")
    assert result.error_estimate > 0.1 * result.qoi


def test_one_failure_on_the_trajectory_does_not_stop_a_run():
    calls = iter(range(99))
    problem = decay(lambda x: {"f": math.nan} if next(calls) == 2 else sine(x))
    result = sd.refine(problem, **OPTIONS)
    assert (result.status, result.qoi) == ("converged", approx(AFTER_SINE, 1e-3))


def test_the_widest_gap_is_that_between_two_samples(tmp_path):
    x = np.array([0.1, 0.2, 0.3, 0.4, 0.75, 0.85, 0.95, 1.05])
    rows = pd.DataFrame({"x": x, "f": np.sin(x)})
    result = sd.refine(decay(None), 0, initial=rows, out=tmp_path)
    assert result.widest_gap["law"]["x"] == approx([0.4, 0.75], abs=0.01)
    assert sd.load(tmp_path).widest_gap == result.to_dict()["widest_gap"] == result.widest_gap
    assert "law: x from 0.4" in result._repr_html_()
