"""Published problems in several phases, by `solve` and by `refine`; and a column's evaluations.

    python benchmarks/missions.py [goddard] [delta_iii] [trays]

Both problems are from Betts, Practical Methods for Optimal Control and Estimation Using Nonlinear
Programming. YAPSS's tests have the same optima.
"""

import logging
import math
import sys
import time
from itertools import pairwise
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet
from scipy.spatial.transform import Rotation

import pyomo_sdasm as sd
from pyomo_sdasm.models import column
from pyomo_sdasm.models.flight import along_path, ode

sys.path.append(str(Path(__file__).parents[1]))
from tests.missions import goddard

MU, RADIUS, SPIN = 3.986012e14, 6378145.0, 7.29211585e-5  # of the Earth, in SI
AXES = range(3)

# thrust [N], propellant flow [kg/s], empty mass [kg]
BOOSTER = np.array([628500, 17010 / 75.2, 2280])
CORE = np.array([1083100, 95550 / 261, 8830])
UPPER = np.array([110094, 16820 / 700, 2480])
# seconds, what burns, and the mass that is dropped at the end
BURNS = (
    (75.2, 6 * BOOSTER + CORE, 6 * BOOSTER[2]),
    (75.2, 3 * BOOSTER + CORE, 3 * BOOSTER[2]),
    (110.6, CORE, CORE[2]),
    (650.0, UPPER, 0),
)


def _burn(b, k):
    seconds, (thrust, flow, _), _ = BURNS[k]
    b.t, b.T = ContinuousSet(bounds=(0, 1)), pyo.Var(bounds=(1, 700), initialize=seconds)
    b.r, b.v, b.mass, b.density = pyo.Var(b.t, AXES), pyo.Var(b.t, AXES), pyo.Var(b.t), pyo.Var(b.t)
    elevation = math.radians((60, 35, 15, 0)[k])
    up, east = np.array([0.879, 0, 0.477]), np.array([0, 1, 0])
    pointing = math.sin(elevation) * up + math.cos(elevation) * east
    b.u = pyo.Var(b.t, AXES, bounds=(-1.1, 1.1), initialize=lambda b, t, i: pointing[i])
    b.unit = pyo.Constraint(b.t, rule=lambda b, t: sum(b.u[t, i] ** 2 for i in AXES) == 1)
    b.distance = along_path(b, lambda t: pyo.sqrt(sum(b.r[t, i] ** 2 for i in AXES)))
    b.h = along_path(b, lambda t: b.distance[t] - RADIUS)

    def acceleration(t, i):
        air = b.v[t, 0] + SPIN * b.r[t, 1], b.v[t, 1] - SPIN * b.r[t, 0], b.v[t, 2]
        drag = math.pi * b.density[t] * pyo.sqrt(sum(w**2 for w in air) + 1e-6) * air[i]
        return (thrust * b.u[t, i] - drag) / b.mass[t] - MU * b.r[t, i] / b.distance[t] ** 3

    ode(b.r, lambda t, i: b.v[t, i], b.T)
    ode(b.v, acceleration, b.T)
    ode(b.mass, lambda t: -flow, b.T)


def delta_iii():
    """The greatest mass in a geostationary transfer orbit, after three separations."""
    m = pyo.ConcreteModel()
    m.burn, m.links = pyo.Block(range(4), rule=_burn), pyo.ConstraintList()
    first, *_, last = burns = list(m.burn.values())
    x, z = RADIUS * math.cos(math.radians(28.5)), RADIUS * math.sin(math.radians(28.5))
    for i in AXES:
        first.r[0, i].fix((x, 0, z)[i])
        first.v[0, i].fix((0, SPIN * x, 0)[i])
    first.mass[0].fix(301454)
    for (before, after), (*_, dropped) in zip(pairwise(burns), BURNS):
        before.T.fix()
        m.links.add(after.mass[0] == before.mass[1] - dropped)
        for i in AXES:
            m.links.add(after.r[0, i] == before.r[1, i])
            m.links.add(after.v[0, i] == before.v[1, i])

    semi_major, e = 24361140, 0.7308
    turn = Rotation.from_euler("ZXZ", [269.8, 28.5, 130.5], degrees=True).as_matrix()
    p, m.anomaly = semi_major * (1 - e**2), pyo.Var(initialize=0.0)
    cos, sin = pyo.cos(m.anomaly), pyo.sin(m.anomaly)
    for i, (a, b, _) in enumerate(turn.tolist()):
        m.links.add(last.r[1, i] == p / (1 + e * cos) * (a * cos + b * sin))
        m.links.add(last.v[1, i] == math.sqrt(MU / p) * (b * (e + cos) - a * sin))
    m.delivered = pyo.Objective(expr=last.mass[1], sense=pyo.maximize)

    air = sd.ComponentFunction(
        "air",
        {"h": m.burn[:].h},
        {"density": m.burn[:].density},
        {"h": (0, 300e3)},
        lambda h: {"density": 1.225 * math.exp(-h / 7200)},
    )
    return sd.Problem(m, [air], nfe=5, phases=[sd.Phase(b.t, duration=b.T) for b in burns])


def published(problem, optimum):
    for name, run in (("solve", sd.solve), ("refine", lambda p, rtol: sd.refine(p, 40, rtol=rtol))):
        start = time.process_time()
        result = run(problem, rtol=1e-6 if name == "solve" else 1e-4)
        print(
            f"  {name:7}{result.status:13}{result.qoi:12.4f} ({result.qoi / optimum - 1:.1e}),"
            f" {result.evaluations} evaluations, {time.process_time() - start:.0f} s",
            flush=True,
        )


def trays():
    for count in (3, 30):
        runs = [sd.refine(column.problem(count), 30, rtol=1e-4, seed=seed) for seed in range(3)]
        exact = sd.solve(column.problem(count), rtol=1e-6).qoi
        print(
            f"  {count:2}:", *(f"{r.status} {r.evaluations} {r.qoi / exact - 1:.0e};" for r in runs)
        )


STUDIES = {
    "goddard": lambda: published(goddard(), 18550.872),
    "delta_iii": lambda: published(delta_iii(), 7529.7123),
    "trays": trays,
}

if __name__ == "__main__":
    logging.disable(logging.WARNING)
    for study in sys.argv[1:] or STUDIES:
        print(study, flush=True)
        STUDIES[study]()
