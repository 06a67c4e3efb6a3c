"""Newton's method, for the equations of one element and for those of a whole simulation."""

import warnings
from collections.abc import Callable

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from pyomo_sdasm.arrays import Array, Indices
from pyomo_sdasm.nlp.function import VectorFunction
from pyomo_sdasm.nlp.ipopt import SOLVED, Solution
from pyomo_sdasm.nlp.scaled import Scaled

_DENSE_SIZE = 120
_STEPS = 20
_RESIDUAL = 1e-7  # scaled. A surrogate carries round-off of up to 1e-8.
_SETTLED, _STAGNANT = 1e-5, 1e-3  # relative steps that end an iteration; the latter if they stay


def solve_square(scaled: Scaled, x: Array, marched: bool = False) -> Solution:
    """Solve a square program from a nearby point, by full steps for as long as they shrink.

    IPOPT would regularise the Jacobian of a state that grows by decades, and move away from a
    correct guess. Such growth also magnifies round-off, so that the steps never shrink. A point
    that was `marched` has solved each element at its own scale, and is kept if it is within that.
    """
    z, duals = scaled.z(x), np.zeros(len(scaled.g_lower))
    status, length = "Newton's method diverged", np.inf
    with np.errstate(all="ignore"):
        for iteration in range(1, _STEPS + 1):
            try:
                factor = splu(scaled.jacobian(z))
            except (RuntimeError, ValueError):  # singular, or not square
                break
            residual = scaled.constraints(z) - scaled.g_lower
            step = factor.solve(residual)
            before, length = length, np.abs(step).max(initial=0.0)
            stuck = not length < before * (4 if iteration < 4 else 1)
            at_rest = length > before / 2 or (marched and iteration == 1 and length > _SETTLED)
            if length < 1e-12 or (at_rest and np.abs(residual).max() < _RESIDUAL):
                status, duals = SOLVED[0], -factor.solve(scaled.gradient(z), "T")
                break
            if stuck:
                break
            z = z - step
        return Solution.at(scaled, status, iteration, z, duals, np.zeros_like(z))


def solve_rows(function: VectorFunction, targets: Array, x: Array, columns: Indices) -> bool:
    """Solve for x[columns] in place, with full steps and then damped ones; or leave x as it is."""
    start = x[columns]
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore", linalg.LinAlgWarning)
        for steps, halvings in ((10, 1), (40, 10)):
            if not len(columns) or _iterate(function, targets, x, columns, steps, halvings):
                return True
            x[columns] = start
    return False


def _iterate(
    function: VectorFunction, targets: Array, x: Array, columns: Indices, steps: int, halvings: int
) -> bool:
    """A step is halved until the next one would be shorter, which needs no scaling of the rows."""
    place = np.full(function.n_variables, -1)
    place[columns] = np.arange(len(columns))
    pattern = function.jacobian_pattern
    kept = np.flatnonzero(place[pattern.columns] >= 0)
    rows, places = pattern.rows[kept], place[pattern.columns[kept]]
    residual = targets - function.values(x)
    for _ in range(steps):
        try:
            solve = _factor(function.jacobian_entries(x)[kept], rows, places, len(columns))
        except RuntimeError:  # singular
            return False
        here, step = x[columns], solve(residual)
        for damping in 0.5 ** np.arange(halvings):
            x[columns] = here + damping * step
            residual = targets - function.values(x)
            following = solve(residual)
            sizes = np.maximum(np.abs(here), np.abs(x[columns])) + 1e-3 * np.abs(following)
            sizes += 1e-6 * sizes.max() + 1e-300
            left = np.linalg.norm(following / sizes)
            if left < _SETTLED:
                x[columns] += following
                return True
            if left < (1 - damping / 4) * np.linalg.norm(step / sizes):
                break
        else:
            if halvings > 1 and left < _STAGNANT:  # at the round-off of a surrogate
                return True
        if not np.isfinite(left):
            return False
    return False


def _factor(entries: Array, rows: Indices, columns: Indices, n: int) -> Callable[[Array], Array]:
    if n > _DENSE_SIZE:
        return splu(sparse.csc_matrix((entries, (rows, columns)), (n, n))).solve
    matrix = np.bincount(rows * n + columns, entries, n * n).reshape(n, n)
    factors = linalg.lu_factor(matrix, check_finite=False)
    return lambda right: linalg.lu_solve(factors, right, check_finite=False)
