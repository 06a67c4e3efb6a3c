"""Flight mechanics as Pyomo pieces: a vehicle adds its constants, its forces and its mission.

Each piece adds variables and equations to `m`, a model or a phase's Block with the time set `m.t`.
It assumes no units beyond radians: give every constant in the same ones. A force, moment, mass or
inertia may be a number, a component of the model or a function of t.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import pyomo.environ as pyo
from pyomo.dae import DerivativeVar

import pyomo_sdasm as sd

__all__ = ["Planet", "along_path", "ode", "pitch_plane", "point_mass", "standard_atmosphere"]


@dataclass(frozen=True)
class Planet:
    """A sphere that does not rotate, or with the default radius a plane."""

    surface_gravity: float
    radius: float = math.inf

    def gravity(self, h: Any) -> Any:
        """The acceleration at altitude h."""
        if self.radius == math.inf:
            return self.surface_gravity
        return self.surface_gravity * (self.radius / (self.radius + h)) ** 2


def along_path(m: Any, rule: Callable[[float], Any], doc: str | None = None) -> Any:
    """The Expression rule(t), to assign to the model. It becomes a column of the trajectory."""
    return pyo.Expression(m.t, rule=lambda _, t: rule(t), doc=doc)


def ode(state: Any, rate: Callable[..., Any], duration: Any = 1) -> None:
    """Add d(state)/dt = rate(t), as DerivativeVar `<state>_dot` and Constraint `<state>_ode`.

    In normalised time, pass the `duration` of the horizon. `rate` takes all the state's indices.
    """
    block, name = state.parent_block(), state.local_name
    derivative = DerivativeVar(state)
    block.add_component(f"{name}_dot", derivative)
    equation = pyo.Constraint(
        state.index_set(), rule=lambda _, *index: derivative[index] == duration * rate(*index)
    )
    block.add_component(f"{name}_ode", equation)


def _at(quantity: Any, t: float) -> Any:
    if not hasattr(quantity, "is_indexed"):
        return quantity(t) if callable(quantity) else quantity
    if quantity.is_indexed() and not quantity.is_constructed():
        raise sd.ModelError("Assign each along_path to the model first: m.lift = along_path(...).")
    return quantity[t] if quantity.is_indexed() else quantity


def _require(m: Any, piece: str, *names: str) -> None:
    if missing := [f"m.{name}" for name in names if m.component(name) is None]:
        raise sd.ModelError(f"{piece} needs {', '.join(missing)}. Declare that before calling it.")


def point_mass(
    m: Any, planet: Planet, mass: Any, along: Any, normal: Any, duration: Any = 1
) -> None:
    """Flight in a vertical plane, for the model's Vars `h`, `v`, `gamma` and, if it has one, `x`.

    `along` and `normal` are the forces along the velocity and upward from it, without the weight.
    Adds the Expression `turn_rate`, d(gamma)/dt.
    """
    _require(m, "point_mass", "t", "h", "v", "gamma")

    def per_mass(force: Any, t: float) -> Any:
        return _at(force, t) / _at(mass, t)

    @m.Expression(m.t)
    def turn_rate(m: Any, t: float) -> Any:
        h, v = m.h[t], m.v[t]
        curvature = 0 if planet.radius == math.inf else v / (planet.radius + h)
        return per_mass(normal, t) / v + pyo.cos(m.gamma[t]) * (curvature - planet.gravity(h) / v)

    if m.component("x") is not None:
        ode(m.x, lambda t: m.v[t] * pyo.cos(m.gamma[t]), duration)
    ode(m.h, lambda t: m.v[t] * pyo.sin(m.gamma[t]), duration)
    ode(m.v, lambda t: per_mass(along, t) - planet.gravity(m.h[t]) * pyo.sin(m.gamma[t]), duration)
    ode(m.gamma, lambda t: m.turn_rate[t], duration)


def pitch_plane(m: Any, inertia: Any, moment: Any, duration: Any = 1) -> None:
    """Rotation about the pitch axis, after `point_mass`, for the model's Vars `alpha` and `q`."""
    _require(m, "pitch_plane, which follows point_mass,", "turn_rate", "alpha", "q")
    ode(m.alpha, lambda t: m.q[t] - m.turn_rate[t], duration)
    ode(m.q, lambda t: _at(moment, t) / _at(inertia, t), duration)


# The US Standard Atmosphere of 1976: each layer's base [m, geopotential] and lapse rate [K/m].
_LAYERS = (
    (0, -6.5e-3),
    (11e3, 0),
    (20e3, 1e-3),
    (32e3, 2.8e-3),
    (47e3, 0),
    (51e3, -2.8e-3),
    (71e3, -2e-3),
)
_GAS, _G0, _EARTH = 287.053, 9.80665, 6356766.0  # J/(kg K), m/s^2, m


def standard_atmosphere(h: Any) -> tuple[Any, Any]:
    """Density [kg/m^3] and speed of sound [m/s] at altitude h [m], up to 85 km.

    Each corner between layers is rounded over about 100 m, since IPOPT needs smooth functions.
    """
    height = _EARTH * h / (_EARTH + h)

    def above(base: float) -> Any:
        return (height - base + pyo.sqrt((height - base) ** 2 + 50.0**2)) / 2

    climbed = [height, *(above(base) for base, _ in _LAYERS[1:]), 0]
    temperature, log_pressure, at_base = 288.15, math.log(101325.0), 288.15
    for i, (base, lapse) in enumerate(_LAYERS):
        rise = climbed[i] - climbed[i + 1]  # the part of this layer that lies below h
        temperature = temperature + lapse * rise
        thickness = pyo.log(1 + lapse * rise / at_base) / lapse if lapse else rise / at_base
        log_pressure = log_pressure - _G0 / _GAS * thickness
        if i + 1 < len(_LAYERS):
            at_base += lapse * (_LAYERS[i + 1][0] - base)
    return pyo.exp(log_pressure) / (_GAS * temperature), pyo.sqrt(1.4 * _GAS * temperature)
