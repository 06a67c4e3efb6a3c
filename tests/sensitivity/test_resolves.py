"""Sensitivities against re-solves: what they leave unexplained must fall at second order."""

import numpy as np
import pytest

import pyomo_sdasm as sd
from pyomo_sdasm.refinement.case import Case
from pyomo_sdasm.runs.settings import Settings
from pyomo_sdasm.workflow.exact_solve import true_functions
from tests.sensitivity.oscillator import change, changed, problem

SIZES = (4e-3, 2e-3)
CASES = {
    "simulation": {"optimise": False, "qoi": "peak"},
    "minimum": {},
    "maximum": {"sign": -1},
    "another qoi": {"qoi": "peak"},
    "another qoi at a maximum": {"qoi": "peak", "sign": -1},
}


def solve(size=0.0, sensitivity=None, **case):
    return sd.solve(problem(changed(size), **case), sensitivity=sensitivity, mesh_check=False)


def by_weights(table):
    """dq from the table of weights alone."""
    dq = 0.0
    for _, row in table.iterrows():
        point = row[["x", "u", "p"]].to_dict()
        for output, value in change(**point).items():
            dq += row[output] * value
            for name, y in point.items():
                ahead, behind = (change(**point | {name: y + h})[output] for h in (1e-6, -1e-6))
                dq += row.get(f"d{output}/d{name}", 0.0) * (ahead - behind) / 2e-6
    return dq


def assert_second_order(base, moved, slope):
    large, small = (np.abs(new - base - size * slope).max() for size, new in zip(SIZES, moved))
    assert large / small == pytest.approx(4, rel=0.1)
    assert small < 0.05 * SIZES[1] * np.abs(slope).max()


@pytest.fixture(scope="module", params=CASES)
def solved(request):
    return [solve(size, **CASES[request.param]) for size in (0.0, *SIZES)]


def test_adjoint_mode(solved):
    base, *moved = solved
    assert_second_order(base.qoi, [result.qoi for result in moved], by_weights(base.sensitivity))


def test_forward_mode(solved):
    base, *moved = solved
    response = base.response(change)
    assert response.qoi == pytest.approx(by_weights(base.sensitivity), rel=1e-6)
    for table, names in (("trajectory", ["x", "v", "u", "force"]), ("costates", ["x", "v"])):
        old, slope, *new = (getattr(r, table)[names].to_numpy() for r in (base, response, *moved))
        assert_second_order(old, new, slope)
    for name, slope in response.parameters.items():
        assert_second_order(base.parameters[name], [r.parameters[name] for r in moved], slope)


def test_the_cases_have_an_active_path_constraint_and_gradient_weights():
    result = solve(qoi="peak")
    assert 3 < np.isclose(result.trajectory.v, -0.45).sum() < 16
    assert result.sensitivity["dforce/dx"].abs().max() > 1e-4
    assert "dforce/dx" not in solve().sensitivity


@pytest.mark.parametrize("qoi", [None, "peak"])
def test_tracking_weights(qoi):
    case = Case(problem(qoi=qoi), Settings())
    exact, *others = (
        true_functions(problem(changed(size)), case.own.structure.slots)[0] for size in (0, *SIZES)
    )
    reference, qois = case.own.solve(exact).solution, case.own.transcription.qois
    moved = [qois(case.tracking(case.own).solve(other, reference).x) for other in others]
    slope = by_weights(solve(sensitivity="tracking", qoi=qoi).sensitivity)
    assert_second_order(qois(reference.x), moved, slope)
    assert slope != pytest.approx(by_weights(solve(qoi=qoi).sensitivity), rel=0.05)
