"""A binary distillation column starts up: how pure is its distillate after two hours?

One equilibrium law serves all trays and the reboiler. Molar flows and holdups are constant.
"""

from __future__ import annotations

import math
from typing import Any

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomo_sdasm as sd

FEED, DISTILLATE, REFLUX = 10.0, 5.0, 7.0  # kmol/h
TRAY, DRUM = 0.1, 1.0  # holdups, kmol; the reboiler holds as much as the drum
FEED_FRACTION = 0.5  # of the light component
HOURS = 2


def equilibrium(x: float) -> dict[str, float]:
    """The vapour over a liquid with Margules' activity coefficients."""
    volatility = 2.2 * math.exp(0.4 * (1 - 2 * x))
    return {"y": volatility * x / (1 + (volatility - 1) * x)}


def problem(trays: int = 30, nfe: int = 10) -> sd.Problem:
    """Stages count from the top, and the last is the reboiler."""
    reboiler, feed, vapour = trays + 1, trays // 2 + 1, REFLUX + DISTILLATE
    m = pyo.ConcreteModel()
    m.t, m.stages = ContinuousSet(bounds=(0, HOURS), doc="time [h]"), pyo.RangeSet(reboiler)
    m.x = pyo.Var(m.t, m.stages, doc="light fraction of the liquid")
    m.y = pyo.Var(m.t, m.stages, doc="light fraction of the vapour")
    m.purity = pyo.Var(m.t, doc="light fraction of the distillate")
    m.dx, m.dpurity = DerivativeVar(m.x, wrt=m.t), DerivativeVar(m.purity)

    def falling(t: float, n: int) -> Any:
        """The light component in the liquid that leaves stage n, where 0 is the drum."""
        if n == 0:
            return REFLUX * m.purity[t]
        return (FEED - DISTILLATE if n == reboiler else REFLUX + FEED * (n >= feed)) * m.x[t, n]

    @m.Constraint(m.t, m.stages)
    def balance(m: Any, t: float, n: int) -> Any:
        rising = 0 if n == reboiler else vapour * m.y[t, n + 1]
        gained = falling(t, n - 1) + rising + FEED * FEED_FRACTION * (n == feed)
        holdup = DRUM if n == reboiler else TRAY
        return holdup * m.dx[t, n] == gained - falling(t, n) - vapour * m.y[t, n]

    @m.Constraint(m.t)
    def condenser(m: Any, t: float) -> Any:
        return DRUM * m.dpurity[t] == vapour * (m.y[t, 1] - m.purity[t])

    m.x[0, :].fix(FEED_FRACTION)
    m.purity[0].fix(FEED_FRACTION)
    vle = sd.ComponentFunction("vle", {"x": m.x}, {"y": m.y}, {"x": (0, 1)}, equilibrium)
    return sd.Problem(m, [vle], qoi=m.purity[HOURS], nfe=nfe)
