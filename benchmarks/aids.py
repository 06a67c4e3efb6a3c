"""What a user may add to a true function: its derivatives, a cheap code or old results."""

import zlib

import numpy as np
import pandas as pd
from rough_problems import with_functions
from scipy.stats import qmc

import pyomo_sdasm as sd

CHEAP_COST = 0.05


def _unit(function, inputs):
    return np.array(
        [(inputs[n] - low) / (high - low) for n, (low, high) in function.domain.items()]
    )


def _wave(function, name, frequency):
    """A slow wave across the domain, in a direction that follows from the output's name."""
    rng = np.random.default_rng(zlib.crc32(name.encode()))
    direction, phase = rng.standard_normal(len(function.inputs)), rng.uniform(0, 2 * np.pi)
    direction *= frequency / np.linalg.norm(direction)
    return lambda inputs: np.sin(direction @ _unit(function, inputs) + phase)


def gradients(problem, function, seed):
    """Derivatives by central differences, in place of an adjoint solver."""

    def truth(**inputs):
        found = dict(function.truth(**inputs))
        for name, (low, high) in function.domain.items():
            h = 1e-6 * (high - low)
            ahead, behind = (function.truth(**inputs | {name: inputs[name] + s}) for s in (h, -h))
            found |= {f"d{o}/d{name}": (ahead[o] - behind[o]) / (2 * h) for o in function.outputs}
        return found

    return {"truth": truth, "gradients": True}


def similar(function):
    """A function with the right features, which is 5% to 15% too low."""
    waves = {name: _wave(function, name, 3.0) for name in function.outputs}

    def rough(**inputs):
        true = function.truth(**inputs)
        return {name: true[name] * (0.9 + 0.05 * wave(inputs)) for name, wave in waves.items()}

    return rough


def unrelated(function):
    """A function of the right size that is otherwise unrelated to the true one."""
    middle = function.truth(**{name: np.mean(ends) for name, ends in function.domain.items()})
    waves = {name: _wave(function, name, 9.0) for name in function.outputs}
    return lambda **at: {n: middle[n] * (1 + 0.7 * wave(at)) for n, wave in waves.items()}


def table(problem, function, seed, kind=similar):
    """100 rows for each input, across the whole domain."""
    old, (lower, upper) = kind(function), np.transpose(list(function.domain.values()))
    unit = qmc.LatinHypercube(len(lower), seed=seed).random(100 * len(lower))
    rows = [dict(zip(function.domain, point)) for point in qmc.scale(unit, lower, upper).tolist()]
    return {"cheap": pd.DataFrame([row | old(**row) for row in rows])}


def old_run(problem, function, seed):
    """The result of the same problem with a similar function."""
    earlier = with_functions(problem, lambda function: {"truth": similar(function)})
    return {"cheap": sd.refine(earlier, 100, seed=seed + 1, rtol=1e-4, mesh_check=False)}


def code(kind, cost=None):
    return lambda problem, function, seed: {"cheap": kind(function), "cheap_cost": cost}


AIDS = {
    "gradients": gradients,
    "free": code(similar),
    "free-useless": code(unrelated),
    "table": table,
    "table-useless": lambda *given: table(*given, unrelated),
    "old-run": old_run,
    "paid": code(similar, CHEAP_COST),
    "paid-useless": code(unrelated, CHEAP_COST),
}
