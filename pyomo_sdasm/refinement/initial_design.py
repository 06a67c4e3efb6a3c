"""The initial design: the points that are chosen before any solution can guide the choice."""

import functools

import numpy as np
from scipy.spatial.distance import pdist

from pyomo_sdasm.acquisition.search import latin_hypercube
from pyomo_sdasm.arrays import Array
from pyomo_sdasm.errors import InputError
from pyomo_sdasm.refinement.ask_tell import Study
from pyomo_sdasm.refinement.choosing.choice import random_source
from pyomo_sdasm.refinement.convergence import FEWEST_SAMPLES
from pyomo_sdasm.surrogates.interpolant import SideBySide

_SHRINK = 0.6  # the factor on a design point's distance from the start of the path
_EDGE = 0.02  # in domain widths: a margin from edges and zero, where functions often fail or vanish


def request_design(study: Study, workers: int = 1) -> None:
    """Request a design for each function without samples, large enough to occupy the workers.

    The strategy `lh` has only a design, which takes all the remaining budget.
    """
    ledger, settings, method = study.ledger, study.settings, study.method
    left = settings.budget - ledger.asked
    counts = {f: len(ledger.select("ok", "pending", function=f)) for f in ledger.signatures}
    needed = sum(max((settings.initial or FEWEST_SAMPLES) - n, 0) for n in counts.values())
    if left < needed and not ledger.asked:
        raise InputError(
            f"A budget of {settings.budget} is too small for the initial design, which takes at"
            f" least {needed} evaluations. Raise the budget."
        )
    if settings.strategy == "lh":
        functions, total = list(counts), left
    else:
        # A function with imported rows, even failed ones, gets its points from `Study` instead.
        functions = [f for f in counts if not ledger.select("ok", "failed", function=f)]
        wanted = sum(map(method.design_size, functions))
        total = min(left, wanted if settings.initial else max(wanted, workers))
    sizes = _apportion(total, list(map(method.design_size, functions)))
    paths = functools.cache(lambda: _expected_paths(study))
    for function, size in zip(functions, sizes):
        if size:
            tries = method.design_tries if size <= 200 else 1
            unit = latin_hypercube(
                size, len(function.inputs), random_source(settings.seed, ledger), tries
            )
            if method.along_trajectory and not settings.initial:
                path = paths()[function.name]
                path = np.where(path == 0, _EDGE * function.domain.width, path)
                unit = _design_along(function.domain.to_unit(path), unit, method.optimising)
            for point in function.domain.from_unit(unit):
                if not function.domain.allows(point[None]).item():
                    rng, path = random_source(settings.seed, ledger), paths()[function.name]
                    point = ledger.tried(function).valid_point_near(point, path, rng)
                ledger.request(function, point, "design")


def _expected_paths(study: Study) -> dict[str, Array]:
    """Each function's inputs over time, from the cheap models or else from the model's guess."""
    solver, slots = study.case.own, study.case.own.structure.slots
    x = solver.given if solver.structure.timeline.is_given else solver.consistent
    baselines = (study.fitter.baselines(f, study.ledger, None) for f in study.ledger.signatures)
    cheap = [
        SideBySide(tuple(each[0] for each in outputs)) for outputs in baselines if all(outputs)
    ]
    if len(cheap) == len(slots) and (answer := solver.solve(cheap)).solved:
        x = answer.solution.x
    return {slot.signature.name: x[slot.inputs] for slot in slots}


def _design_along(path: Array, design: Array, optimising: bool) -> Array:
    """A design in the unit cube whose first point is the path's start.

    The other points follow the path in the inputs that vary along it. In the other inputs they are
    those of `design`, moved towards the start: in a simulation the more so the more inputs there
    are, since most of a large box is far from any state. If points come too close, `design` is used
    instead.
    """
    path = np.where((path > 0) & (path < 1), path, np.clip(path, _EDGE, 1 - _EDGE))
    design = design[np.argsort(np.linalg.norm(design - path[0], axis=1))]
    shares = np.linspace(0, 1 - 0.7 / len(design), len(design))
    followed = path[(shares * (len(path) - 1)).astype(int)]
    varies = np.ptp(path, axis=0) > _EDGE
    shrink = _SHRINK * (1.0 if optimising else 2 / max((~varies).sum(), 2))
    points = np.where(varies, followed, path[0] + shrink * (design - path[0]))
    points[0] = path[0]
    return points if pdist(points).min(initial=1.0) > 0.1 / len(design) else design


def _apportion(total: int, shares: list[int]) -> list[int]:
    """Whole numbers near `shares` that add up to `total`. The largest are reduced first."""
    sizes = list(shares)
    while sizes and sum(sizes) > total:
        sizes[np.argmax(sizes)] -= 1
    while sizes and sum(sizes) < total:
        sizes[np.argmin(np.divide(sizes, shares))] += 1
    return sizes
