"""The same flight without this package's method: SciPy, on a dense table from the same solver.

`python confirm.py` flies on table.csv. If that is missing, SU2 fills it first.
"""

import math
from concurrent.futures import ThreadPoolExecutor
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from glide import AREA, DOMAIN, EARTH, FINAL_SPEED, MASS, OTHER_DRAG, RELEASE, SU2, autopilot
from scipy.integrate import solve_ivp
from scipy.interpolate import RectBivariateSpline

from pyomo_sdasm.models.flight import standard_atmosphere

TABLE = Path(__file__).with_name("table.csv")


def tabulate():
    def row(point):
        inputs = dict(zip(DOMAIN, point))
        outputs = SU2(**inputs)
        return inputs | {name: outputs[name] for name in ("CL", "CD")}

    axes = [np.linspace(*ends, count).round(3) for ends, count in zip(DOMAIN.values(), (33, 7))]
    with ThreadPoolExecutor(2) as threads:
        return pd.DataFrame(threads.map(row, product(*axes)))


def flown_range(table):
    grids = (table.pivot(index="mach", columns="alpha", values=name) for name in ("CL", "CD"))
    lift, drag = (RectBivariateSpline(grid.index, grid.columns, grid) for grid in grids)

    def rates(t, state):
        _, h, v, gamma = state
        density, sound = standard_atmosphere(h)
        point, gravity = (v / sound, autopilot(gamma)), EARTH.surface_gravity
        per_mass = density * v**2 / 2 * AREA / MASS
        return [
            v * math.cos(gamma),
            v * math.sin(gamma),
            -per_mass * (drag.ev(*point) + OTHER_DRAG) - gravity * math.sin(gamma),
            (per_mass * lift.ev(*point) - gravity * math.cos(gamma)) / v,
        ]

    def slowed(t, state):
        return state[2] - FINAL_SPEED

    slowed.terminal = True
    return solve_ivp(rates, (0, 600), [*RELEASE.values()], events=slowed, rtol=1e-9).y[0, -1]


if __name__ == "__main__":
    if not TABLE.exists():
        tabulate().to_csv(TABLE, index=False)
    table = pd.read_csv(TABLE)
    print(f"SciPy, on a table of {len(table)} runs: {flown_range(table):.0f} m")
