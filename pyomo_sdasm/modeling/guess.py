"""A first guess: the user's values, then a simulation marched from element to element."""

from __future__ import annotations

import warnings
from collections.abc import Callable

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from pyomo_sdasm.arrays import Array, Indices
from pyomo_sdasm.errors import ModelError
from pyomo_sdasm.modeling.matching import match
from pyomo_sdasm.modeling.structure import Role
from pyomo_sdasm.modeling.transcription import Transcription
from pyomo_sdasm.nlp.function import VectorFunction

_DENSE_SIZE = 120


def given_values(transcription: Transcription) -> Array:
    """The model's initial values, with a 1 in place of a missing one where 0 cannot be evaluated."""
    translation, structure = transcription.translation, transcription.structure
    function, x = translation.function, translation.start()
    missing = np.array([variable.value is None for variable in translation.variables])
    for slot in transcription.slots:
        unset = missing[slot.inputs] & (structure.role[slot.inputs] == Role.CONTROL)
        middle = np.broadcast_to(slot.signature.domain.from_unit(np.array(0.5)), unset.shape)
        x[slot.inputs[unset]] = middle[unset]
        missing[slot.inputs[unset]] = False
    rows, columns = structure.stages()[0]
    with np.errstate(all="ignore"):
        _newton(function.restrict(rows), translation.lower[rows], start := x.copy(), columns)
        for series, places in zip(structure.series, structure.columns):
            if structure.roles[series] == Role.STATE:
                first = start[places[0]] if places[0] >= 0 else series.first.value
                x[places[missing[places] & (places >= 0)]] = first or 0.0
        for _ in range(2):
            broken = ~np.isfinite(function.values(x))
            broken[function.jacobian_pattern.rows[~np.isfinite(function.jacobian_entries(x))]] = (
                True
            )
            broken = np.flatnonzero(broken[: transcription.translation.objective])
            if not len(broken):
                return x
            involved = structure.incidence[broken].getnnz(axis=0) > 0
            x[involved & missing & (x == 0)] = 1.0
    if np.isfinite(function.values(x)[broken]).all():
        return x
    row = broken[np.argmin(np.isfinite(function.values(x)[broken]))]
    raise ModelError(
        f"Constraint '{translation.name(row)}' cannot be evaluated at the initial values. Give"
        f" {', '.join(structure.names(structure.incidence[row].indices))} values where it can, with"
        " initialize=."
    )


def march(transcription: Transcription, x: Array) -> Array:
    """Simulate with the controls and parameters in x.

    After an element on which Newton's method fails, the last good values are held.
    """
    structure, translation = transcription.structure, transcription.translation
    x, complete = x.copy(), True
    for element, (rows, columns) in enumerate(structure.stages()):
        given = x[columns]
        before = structure.columns[
            structure.series_of[columns], max(element - 1, 0) * structure.mesh.ncp
        ]
        held = np.where(before >= 0, x[before], given)
        if element == 1:
            fixed = [
                structure.series[i].members[structure.mesh.keys[0]]
                for i in structure.series_of[columns]
            ]
            held = np.array([v.value if v.fixed else h for v, h in zip(fixed, held)])
        x[columns] = held
        if complete and len(rows):
            function = translation.function.restrict(rows)
            for guess in (held, given):
                x[columns] = guess
                if _newton(function, translation.lower[rows], x, columns):
                    break
            else:
                x[columns], complete = held, element == 0
    return x


def settle(transcription: Transcription, x: Array) -> Array:
    """Keep the states, controls and parameters in x, and solve for the outputs and algebraics."""
    structure, translation = transcription.structure, transcription.translation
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
