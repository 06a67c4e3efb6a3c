"""The flight pieces against published tables and closed forms."""

import math

import pyomo.environ as pyo
import pytest
from pytest import approx

import pyomo_sdasm as sd
from pyomo_sdasm.models.flight import (
    Planet,
    along_path,
    ode,
    pitch_plane,
    point_mass,
    standard_atmosphere,
)
from tests.small_models import timed


@pytest.mark.parametrize(
    ("kilometres", "density", "sound"),
    [  # US Standard Atmosphere 1976, by geometric altitude
        (0, 1.2250, 340.29),
        (5, 0.73643, 320.55),
        (10, 0.41351, 299.53),
        (15, 0.19476, 295.07),
        (25, 4.0084e-2, 298.39),
        (30, 1.8410e-2, 301.71),
        (40, 3.9957e-3, 317.19),
        (50, 1.0269e-3, 329.80),
        (60, 3.0968e-4, 315.07),
        (80, 1.8458e-5, 282.54),
    ],
)
def test_standard_atmosphere(kilometres, density, sound):
    assert standard_atmosphere(1000 * kilometres) == approx((density, sound), rel=1e-4)


def test_the_rounded_tropopause():
    assert standard_atmosphere(11_019) == approx((0.36392, 295.07), rel=1e-3)


def body(horizon, **start):
    m = timed(0, horizon)
    for name, value in start.items():
        m.add_component(name, pyo.Var(m.t))
        m.component(name)[0].fix(value)
    return m


def flown(m, **options):
    return sd.solve(sd.Problem(m, [], m.h[m.t.last()], **options), mesh_check=False).trajectory


def test_a_throw_over_a_flat_planet():
    m = body(1, x=0, h=0, v=50, gamma=math.atan2(40, 30))
    point_mass(m, Planet(10), 2, 0, 0, duration=8)
    path = flown(m, duration=8)[::3]
    assert path.x.to_numpy() == approx(30 * path.t, abs=1e-4)
    assert path.h.to_numpy() == approx(40 * path.t - 5 * path.t**2, abs=1e-4)


def test_a_kepler_orbit_keeps_its_energy_momentum_and_attitude():
    m = body(4, h=0.2, v=1, gamma=0.1, alpha=0, q=0)
    point_mass(m, Planet(1, radius=1), 1, 0, 0)
    pitch_plane(m, 1, 0)
    path = flown(m)[::3]
    r = 1 + path.h.to_numpy()
    assert path.v.to_numpy() ** 2 / 2 - 1 / r == approx(0.5 - 1 / 1.2, rel=1e-6)
    momentum = r * path.v * path.gamma.map(math.cos)
    assert momentum.to_numpy() == approx(1.2 * math.cos(0.1), rel=1e-6)
    assert (path.alpha + path.gamma).to_numpy() == approx(0.1)


def test_the_rocket_equation():
    m = body(10, h=0, v=1, gamma=math.pi / 2, mass=100)
    m.thrust = along_path(m, lambda t: 5 * 2000)
    point_mass(m, Planet(10), m.mass, m.thrust, 0)
    ode(m.mass, lambda t: -5)
    assert flown(m).v.iloc[-1] == approx(1 + 2000 * math.log(2) - 100)


def test_the_pitch_oscillation():
    m = body(3, h=0, v=1, gamma=0, alpha=0.1, q=0)
    point_mass(m, Planet(0), 1, 0, 0)
    pitch_plane(m, 2, lambda t: -8 * m.alpha[t])
    assert flown(m).alpha.iloc[-1] == approx(0.1 * math.cos(6), rel=1e-5)


def test_an_ode_for_an_indexed_state():
    m = timed()
    m.h, m.y = pyo.Var(m.t, initialize=0), pyo.Var(m.t, [1, 2], initialize=1)
    m.h.fix()
    m.y[0, :].fix()
    ode(m.y, lambda t, i: -i * m.y[t, i])
    assert flown(m)["y[2]"].iloc[-1] == approx(math.exp(-2))


def test_a_missing_variable_is_named():
    m = body(1, h=0, v=1)
    with pytest.raises(sd.ModelError, match=r"point_mass needs m\.gamma"):
        point_mass(m, Planet(10), 1, 0, 0)


def test_an_unassigned_force_is_explained():
    m = body(1, h=0, v=1, gamma=0)
    with pytest.raises(sd.ModelError, match="Assign each along_path"):
        point_mass(m, Planet(10), 1, 0, along_path(m, lambda t: t))
