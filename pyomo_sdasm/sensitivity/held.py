"""How a plan's outputs, and all that is computed from them, change while the plan is held.

The plan is the states, the controls and the parameters. A state that feeds nothing back, such as
a heat load, is only a sum of outputs, and follows them.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pyomo_sdasm.arrays import Array, Indices, Mask
from pyomo_sdasm.structure.courses import Summit
from pyomo_sdasm.structure.layout import Role, Structure, once
from pyomo_sdasm.structure.matching import influenced, match
from pyomo_sdasm.surrogates.protocol import Weights


class Held:
    """The equations J dx = -shift of the variables that follow, linearised at x."""

    def __init__(self, structure: Structure, x: Array) -> None:
        self._structure, self._x = structure, x
        self._rows, self._columns, self.moved = _following(structure)
        self.jacobian = structure.translation.function.jacobian(x)
        matrix = self.jacobian[self._rows][:, self._columns]
        matrix.data = np.nan_to_num(matrix.data, posinf=0.0, neginf=0.0)
        # A pivot can vanish, as that of y in y**2 = u does at zero. Such a variable is held.
        empty = np.asarray(abs(matrix).sum(axis=0)).ravel() == 0
        pivots = np.where(empty, 1e30, 1e-13 * np.abs(matrix.diagonal()) + 1e-30)
        self._factor = splu((matrix + sparse.diags(pivots)).tocsc())

    def change(self, shifts: Array) -> Array:
        """dx for each column of shifts in the rows of F."""
        dx = np.zeros((len(self._x), *shifts.shape[1:]))
        dx[self._columns] = -self._factor.solve(shifts[self._rows])
        return dx

    def settled(self, x: Array) -> Array:
        """A nearby x, with the variables that follow solved for."""
        translation = self._structure.translation
        for _ in range(2):
            with np.errstate(all="ignore"):
                residuals = translation.function.values(x) - translation.lower
            x = x + self.change(np.nan_to_num(residuals, posinf=0.0, neginf=0.0))
        return x

    def weights(self, summit: Summit) -> Sequence[Weights]:
        gradient = summit.weights @ self.jacobian[summit.rows]
        adjoint = np.zeros(self.jacobian.shape[0])
        adjoint[self._rows] = -self._factor.solve(gradient[self._columns], "T")
        return [Weights(self._x[s.inputs], adjoint[s.rows]) for s in self._structure.slots]


@once
def _following(structure: Structure) -> tuple[Indices, Indices, Mask]:
    """The rows, the column that each determines, and the columns that the outputs move."""
    incidence, sums = structure.incidence, _sums(structure)
    of_sums = incidence @ sums > 0
    links = of_sums & (incidence @ ~sums == 0) & ~structure.later(structure.row_position)
    usable = (structure.defining & ~structure.collocation) | (structure.equality & links)
    usable |= structure.collocation & of_sums
    none = np.zeros(0, dtype=int)
    boxes = np.concatenate([none, *(slot.rows.ravel() for slot in structure.slots)])
    outputs = np.concatenate([none, *(slot.outputs.ravel() for slot in structure.slots)])
    usable[boxes] = False
    rows = np.flatnonzero(usable)
    columns = np.flatnonzero(np.isin(structure.role, (Role.DERIVATIVE, Role.ALGEBRAIC)) | sums)
    matched = match(incidence[rows][:, columns])
    rows = np.append(boxes, rows[matched >= 0])
    columns = np.append(outputs, columns[matched[matched >= 0]])
    return rows, columns, influenced(incidence[rows], columns, structure.role == Role.OUTPUT)


def _sums(structure: Structure) -> Mask:
    """The columns of the states that are in no equation along the path but their collocation."""
    dynamics = structure.equality & structure.along_path & ~structure.collocation
    fed_back = structure.series_of[dynamics @ structure.incidence > 0]
    return (structure.role == Role.STATE) & ~np.isin(structure.series_of, fed_back)
