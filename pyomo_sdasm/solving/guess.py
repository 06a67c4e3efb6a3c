"""A first guess: the user's values, then a simulation marched from element to element."""

import warnings
from collections.abc import Callable

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from pyomo_sdasm.arrays import Array, Indices, Mask
from pyomo_sdasm.errors import ModelError, quoted
from pyomo_sdasm.nlp.function import VectorFunction
from pyomo_sdasm.nlp.translation import Translation
from pyomo_sdasm.structure.layout import Role, Structure
from pyomo_sdasm.structure.matching import match

_DENSE_SIZE = 120


def given_values(structure: Structure) -> Array:
    """The model's initial values, with the missing ones filled in so that it can be evaluated."""
    translation = structure.translation
    x = translation.start()
    missing = np.array([variable.value is None for variable in translation.variables])
    for slot in structure.slots:
        unset = missing[slot.inputs]
        middle = np.broadcast_to(slot.signature.domain.from_unit(np.array(0.5)), unset.shape)
        x[slot.inputs[unset]] = middle[unset]
    with np.errstate(all="ignore"):
        _hold_starts(structure, x, missing)
        for _ in range(2):
            if not len(broken := _undefined_rows(translation, x)):
                return x
            involved = structure.incidence[broken].getnnz(axis=0) > 0
            x[involved & missing & (x == 0)] = 1.0
        undefined = broken[~np.isfinite(translation.function.values(x)[broken])]
    for row in undefined:
        raise ModelError(
            f"Constraint '{translation.name(row)}' cannot be evaluated at the initial values. Give"
            f" {quoted(structure.names(structure.columns_of(row)))} values where it can, with"
            " initialize=."
        )
    return x


def _hold_starts(structure: Structure, x: Array, missing: Mask) -> None:
    """Give each state's missing values that of its initial condition."""
    translation, start = structure.translation, x.copy()
    rows, columns = structure.start_stage()
    _newton(translation.function.restrict(rows), translation.lower[rows], start, columns)
    for series, places in zip(structure.series, structure.columns):
        if structure.roles[series] == Role.STATE:
            first = start[places[0]] if places[0] >= 0 else series.first.value
            x[places[missing[places] & (places >= 0)]] = first or 0.0


def _undefined_rows(translation: Translation, x: Array) -> Indices:
    """The constraints whose value or slope is not finite."""
    function = translation.function
    broken = ~np.isfinite(function.values(x))
    broken[function.jacobian_pattern.rows[~np.isfinite(function.jacobian_entries(x))]] = True
    return np.flatnonzero(broken[: translation.objective])


def march(structure: Structure, x: Array) -> Array:
    """Simulate with the controls and parameters in x.

    After an element on which Newton's method fails, the last good values are held.
    """
    translation = structure.translation
    x, complete = x.copy(), True
    for stage, (rows, columns) in enumerate(structure.stages()):
        given = x[columns]
        x[columns] = held = _held(structure, x, columns, max(stage - 1, 0) * structure.mesh.ncp)
        if complete and len(rows):
            function = translation.function.restrict(rows)
            for guess in (held, given):
                x[columns] = guess
                if _newton(function, translation.lower[rows], x, columns):
                    break
            else:
                x[columns], complete = held, stage == 0
    return x


def _held(structure: Structure, x: Array, columns: Indices, position: int) -> Array:
    """The values that the columns' series have at an earlier position, where they have any."""
    indices = structure.series_of[columns]
    earlier = structure.columns[indices, position]
    held = np.where(earlier >= 0, x[earlier], x[columns])
    for k in np.flatnonzero(earlier < 0):
        member = structure.series[indices[k]].members.get(structure.mesh.keys[position])
        if member is not None and member.fixed:
            held[k] = member.value
    return held


def settle(structure: Structure, x: Array) -> Array:
    """Keep the states, controls and parameters in x, and solve for the outputs and algebraics."""
    translation = structure.translation
    with_derivative = structure.incidence @ (structure.role == Role.DERIVATIVE) > 0
    rows = np.flatnonzero(structure.equality & structure.along_path & ~with_derivative)
    columns = np.flatnonzero(np.isin(structure.role, (Role.ALGEBRAIC, Role.OUTPUT)))
    matched = match(structure.incidence[rows][:, columns])
    rows, columns, x = rows[matched >= 0], columns[matched[matched >= 0]], x.copy()
    _newton(translation.function.restrict(rows), translation.lower[rows], x, columns)
    return x


def _newton(function: VectorFunction, targets: Array, x: Array, columns: Indices) -> bool:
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
    rows, places = function.jacobian_pattern.rows, place[function.jacobian_pattern.columns]
    kept = np.flatnonzero(places >= 0)
    residual = targets - function.values(x)
    for _ in range(steps):
        try:
            solve = _factor(
                function.jacobian_entries(x)[kept], rows[kept], places[kept], len(columns)
            )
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
            if left < 1e-5:
                x[columns] += following
                return True
            if left < (1 - damping / 4) * np.linalg.norm(step / sizes):
                break
        if not np.isfinite(left):
            return False
    return False


def _factor(entries: Array, rows: Indices, columns: Indices, n: int) -> Callable[[Array], Array]:
    if n > _DENSE_SIZE:
        return splu(sparse.csc_matrix((entries, (rows, columns)), (n, n))).solve
    matrix = np.bincount(rows * n + columns, entries, n * n).reshape(n, n)
    factors = linalg.lu_factor(matrix, check_finite=False)
    return lambda right: linalg.lu_solve(factors, right, check_finite=False)
