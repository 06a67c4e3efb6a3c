"""The errors of a whole solution: of each value in its trajectory, and of each parameter."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pyomo_sdasm.adaptation.mesh_solution import MeshSolution
from pyomo_sdasm.arrays import Array
from pyomo_sdasm.nlp.translation import function_of
from pyomo_sdasm.structure.timeline import Timeline

_MESH = 2.0  # times the change on the halved mesh, as for a quantity
_WIDER = 1.3  # without it, bands cover under 95% of the true states on drawn problems
_SOLVER = 1e-7  # of a column's largest value


class ErrorBars:
    """`changes` has the surrogates' effect on x, as in `sensitivity.spread`."""

    def __init__(self, found: MeshSolution, changes: Array, members: Mapping[str, Any]) -> None:
        structure, x = found.structure, found.x
        self._timeline, counts = structure.timeline, [len(each) for each in members.values()]
        everything = [member for each in members.values() for member in each]
        with np.errstate(all="ignore"):
            slopes = function_of(everything, structure.translation.variables).jacobian(x)
        slopes.data = np.nan_to_num(slopes.data, posinf=0.0, neginf=0.0)
        starts = np.cumsum([0, *counts])
        self._slopes = {name: slopes[a:b] for name, a, b in zip(members, starts, starts[1:])}
        of_mesh = 0 * x if found.finer is None else _MESH * (found.finer - x)
        self._changes = np.column_stack([_WIDER * changes, of_mesh])
        durations = structure.translation.function.jacobian(x)[structure.duration_rows]
        lengths = structure.durations(x)
        self._times = self._timeline.physical(lengths)[0]
        later = [self._timeline.physical(lengths + d)[0] for d in (durations @ self._changes).T]
        self._delays = np.transpose(later) - self._times[:, None]

    def of_parameters(self, values: Mapping[str, float]) -> dict[str, float]:
        return {
            name: float(_size(self._slopes[name] @ self._changes)[0]) + _SOLVER * abs(value)
            for name, value in values.items()
        }

    def of_trajectory(self, trajectory: pd.DataFrame) -> pd.DataFrame:
        """The time and the phase stay as they are."""
        names = [name for name in trajectory if name in self._slopes]
        errors = {name: self._of_column(name, trajectory[name].to_numpy()) for name in names}
        return pd.DataFrame({name: errors.get(name, trajectory[name]) for name in trajectory})

    def _of_column(self, name: str, values: Array) -> Array:
        """With a free duration: the larger of those at the same row and at the same time."""
        moves = self._slopes[name] @ self._changes
        errors = _size(moves, self._timeline)
        if self._delays.any():
            with np.errstate(all="ignore"):  # a phase may have no length
                parts = [np.gradient(values[p], self._times[p]) for p in self._timeline.parts]
            rates = np.nan_to_num(np.concatenate(parts), posinf=0.0, neginf=0.0)
            errors = np.maximum(
                errors, _size(moves - rates[:, None] * self._delays, self._timeline)
            )
        given = self._slopes[name].getnnz(axis=1) == 0
        errors = errors + _SOLVER * np.nanmax(np.abs(values))
        return np.where(given & ~self._delays.any(axis=1), 0.0, errors) + 0 * values


def _size(moves: Array, timeline: Timeline | None = None) -> Array:
    """The mesh's part, the last, changes sign within an element. So its largest there counts."""
    of_mesh = np.abs(moves[:, -1])
    if timeline is not None:
        elements = timeline.element(np.arange(len(moves)))
        of_mesh = np.maximum.reduceat(of_mesh, np.flatnonzero(np.diff(elements, prepend=-1)))
        of_mesh = of_mesh[elements]
    return np.linalg.norm(moves[:, :-1], axis=1) + of_mesh
