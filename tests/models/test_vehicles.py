"""The bundled vehicles against their published optima."""

import pytest
from pytest import approx

import pyomo_sdasm as sd
from pyomo_sdasm.models import boost_glide, shuttle, time_to_climb


@pytest.mark.parametrize(
    ("heat_limit", "latitude", "duration"), [(None, 34.1412, 2008.59), (70, 30.6255, 2198.67)]
)
def test_shuttle_reentry(heat_limit, latitude, duration):
    result = sd.solve(shuttle.problem(heat_limit), mesh_check=False)
    assert result.qoi == approx(latitude, rel=1e-4)
    assert result.parameters["T"] == approx(duration, rel=1e-3)
    assert heat_limit is None or result.trajectory.heat.max() == approx(heat_limit)


def test_time_to_climb():
    result = sd.solve(time_to_climb.problem(), mesh_check=False)
    assert result.qoi == approx(320.45, rel=1e-3)
    assert result.trajectory.t.iloc[-1] == approx(result.qoi)
    assert result.trajectory.mach.iloc[-1] == approx(1, abs=1e-3)


def test_the_boost_glider_burns_its_propellant_and_drops_its_booster():
    problem = boost_glide.problem(nfe=6)
    result, exact = (
        sd.refine(problem, 40, rtol=1e-3, mesh_check=False),
        sd.solve(problem, mesh_check=False),
    )
    assert result.parameters["boost.T"] == approx(140 * 2300 / 12e3)
    assert list(result.trajectory.groupby("phase").mass.min()) == approx([460, 400])
    assert (result.status, result.qoi) == ("converged", approx(exact.qoi, rel=1e-3))
    assert exact.qoi == approx(76_618, rel=1e-2)  # on an adapted mesh


def test_the_climb_functions_pass_through_their_tables():
    assert time_to_climb.engine(1.2, 30_000)["thrust"] == approx(20_100)
    assert time_to_climb.aerodynamics(0.9) == approx({"CLa": 3.58, "CD0": 0.014, "eta": 0.75})
