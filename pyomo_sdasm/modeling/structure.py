"""The part that each variable and equation of a translated model plays."""

from __future__ import annotations

import enum
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.dae import DerivativeVar

from pyomo_sdasm.arrays import Indices, Mask
from pyomo_sdasm.errors import ModelError
from pyomo_sdasm.modeling.matching import match
from pyomo_sdasm.modeling.mesh import Mesh
from pyomo_sdasm.modeling.series import Series
from pyomo_sdasm.nlp.translation import Translation


class Role(enum.IntEnum):
    """In the order in which equations take variables: what is left over is a control."""

    OUTPUT = 0
    STATE = 1
    DERIVATIVE = 2
    ALGEBRAIC = 3
    CONTROL = 4
    PARAMETER = 5


def first_roles(model: Any, variables: Sequence[Series], outputs: set[int]) -> dict[Series, Role]:
    """What declarations alone say. Controls still count as algebraic."""
    declared = model.component_objects(pyo.Var, active=True)
    derivatives = [variable for variable in declared if isinstance(variable, DerivativeVar)]
    known = {id(dx): Role.DERIVATIVE for derivative in derivatives for dx in derivative.values()}
    known |= {id(x): Role.STATE for dx in derivatives for x in dx.get_state_var().values()}
    known |= dict.fromkeys(outputs, Role.OUTPUT)
    return {
        series: Role.PARAMETER if series.static else known.get(id(series.first), Role.ALGEBRAIC)
        for series in variables
    }


class Structure:
    """A translation's rows and columns, placed in time. What does not vary in time is at -1."""

    def __init__(
        self,
        translation: Translation,
        mesh: Mesh,
        roles: dict[Series, Role],
        constraints: Sequence[Series],
    ) -> None:
        self.translation, self.mesh, self.roles = translation, mesh, roles
        self.series = list(roles)
        first = translation.first_variable_row
        self.incidence = translation.function.incidence()[:first]
        self.equality = (translation.lower == translation.upper)[:first]

        self._place_columns()
        self._place_rows(constraints)

    def _place_columns(self) -> None:
        translation, mesh = self.translation, self.mesh
        self.columns = np.full((len(self.series), len(mesh.keys)), -1)  # [series, time point]
        self.series_of = np.full(len(translation.variables), -1)
        self.position = np.full(len(translation.variables), -1)
        for index, series in enumerate(self.series):
            for t, variable in series.members.items():
                if (column := translation.column(variable)) < 0:
                    continue
                self.series_of[column] = index
                if t is None:
                    self.columns[index] = column
                else:
                    self.position[column] = mesh.positions[t]
                    self.columns[index, mesh.positions[t]] = column
        for column in np.flatnonzero(self.series_of < 0).tolist():
            raise ModelError(
                f"Variable '{translation.variables[column].name}' is not part of the model. Add it"
                " to the model, and in rules reach it through the rule's first argument."
            )

    def _place_rows(self, constraints: Sequence[Series]) -> None:
        """A row that holds along the path stands at its own time; another, at its latest."""
        translation, mesh, count = self.translation, self.mesh, self.incidence.shape[0]
        latest = self.incidence.multiply(self.position + 2).max(axis=1).toarray().ravel()
        self.row_position = np.maximum(latest.astype(int) - 2, -1)
        self.row_names = [""] * count
        self.row_series = np.arange(count)  # the first row of each row's series
        self.along_path = np.arange(count) < translation.objective  # stays so for grey boxes
        for series in constraints:
            rows = {t: row for t, c in series.members.items() if (row := translation.row(c)) >= 0}
            later = len(rows) - (mesh.keys[0] in rows)
            along_path = not series.static and later >= min(2, len(mesh.keys) - 1)
            for t, row in rows.items():
                self.row_names[row], self.row_series[row] = series.name, next(iter(rows.values()))
                self.along_path[row] = along_path
                if along_path:
                    self.row_position[row] = mesh.positions[t]

    @property
    def role(self) -> Indices:
        """Of each column."""
        return np.array([self.roles[series] for series in self.series])[self.series_of]

    def name(self, row: int) -> str:
        """A row's constraint, without the time."""
        return self.row_names[row] or self.translation.name(row)

    def names(self, columns: Mask | Indices) -> list[str]:
        return [self.series[index].name for index in np.unique(self.series_of[columns])]

    def equations_at(self, position: int) -> tuple[Indices, Indices]:
        """The equations that hold at a time point as at the others, and that point's variables."""
        rows = self.equality & self.along_path & (self.row_position == position)
        return np.flatnonzero(rows), np.flatnonzero(self.position == position)

    def columns_of(self, row: int) -> Indices:
        """The variables in a row."""
        return self.incidence.indices[self.incidence.indptr[row] : self.incidence.indptr[row + 1]]

    def rows_of(self, columns: Indices | Sequence[int]) -> Indices:
        """The rows that hold any of these variables."""
        return np.flatnonzero(self.incidence[:, columns].getnnz(axis=1))

    @property
    def used(self) -> Mask:
        """The columns that some row holds."""
        return self.incidence.getnnz(axis=0) > 0

    @property
    def collocation(self) -> Mask:
        """The rows that Pyomo wrote to tie derivatives to their states."""
        return np.array(["_disc_eq" in name for name in self.row_names])

    def left_side(self, row: int) -> Any:
        """What stands before the `==` of a constraint, as the user wrote it."""
        owner = self.translation.owners[row]
        return owner.expr.args[0] if getattr(owner, "ctype", None) is pyo.Constraint else None

    def start_block(self) -> tuple[Indices, Indices, Indices]:
        """The rows and columns at the first time or at none, and the column that each row sets."""
        rows = np.flatnonzero(self.equality & (self.row_position <= 0))
        columns = np.flatnonzero(self.position <= 0)
        order = np.zeros(len(Role))
        order[[Role.ALGEBRAIC, Role.STATE, Role.CONTROL, Role.PARAMETER]] = 1, 2, 4, 3
        return rows, columns, match(self.incidence[rows][:, columns], order[self.role[columns]])

    def start_stage(self) -> tuple[Indices, Indices]:
        """The rows that set up the first time point, and the column that each determines."""
        rows, columns, matched = self.start_block()
        return rows[matched >= 0], columns[matched[matched >= 0]]

    def stages(self) -> list[tuple[Indices, Indices]]:
        """(rows, the columns that they determine) at the start and on each element in turn.

        These rows are the dynamics: with controls and parameters given they make a simulation.
        """
        ncp = self.mesh.ncp
        rows = np.flatnonzero(self.equality & self.along_path & (self.row_position > 0))
        columns = np.flatnonzero((self.position > 0) & (self.role != Role.CONTROL))
        row_stage, stage = (self.row_position[rows] - 1) // ncp, (self.position[columns] - 1) // ncp
        links = self.incidence[rows][:, columns].tocoo()
        links.data[row_stage[links.row] != stage[links.col]] = 0
        links.eliminate_zeros()
        matched = match(links.tocsr())
        order = np.flatnonzero(matched >= 0)
        order = order[np.argsort(row_stage[order], kind="stable")]
        cuts = np.searchsorted(row_stage[order], np.arange(1, self.mesh.nfe))
        elements = [(rows[part], columns[matched[part]]) for part in np.split(order, cuts)]
        return [self.start_stage(), *elements]
