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
from pyomo_sdasm.modeling.matching import match, unmatched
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
    derivatives = [v for v in model.component_objects(pyo.Var) if isinstance(v, DerivativeVar)]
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

        self.columns = np.full((len(self.series), len(mesh.keys)), -1)  # [series, time point]
        self.series_of = np.full(len(translation.variables), -1)
        self.position = np.full(len(translation.variables), -1)
        for index, series in enumerate(self.series):
            for t, variable in series.members.items():
                if (column := translation.column(variable)) >= 0:
                    self.series_of[column] = index
                    self.position[column] = mesh.positions.get(t, -1)
                    self.columns[index, slice(None) if t is None else self.position[column]] = (
                        column
                    )
        for column in np.flatnonzero(self.series_of < 0):
            raise ModelError(
                f"Variable '{translation.variables[column].name}' is not part of the model. Add it to"
                " the model, and in rules reach it through the rule's first argument."
            )

        # A row stands at the latest of its variables; a row of a series, at its own time.
        latest = self.incidence.multiply(self.position + 2).max(axis=1).toarray().ravel()
        self.row_position = np.maximum(latest.astype(int) - 2, -1)
        self.row_names = [""] * first
        self.row_series = np.arange(first)
        self.along_path = np.zeros(first, dtype=bool)
        self.along_path[: translation.objective] = True  # stays so for the grey boxes' rows
        for series in constraints:
            rows = {t: row for t, c in series.members.items() if (row := translation.row(c)) >= 0}
            later = len(rows) - (mesh.keys[0] in rows)
            for t, row in rows.items():
                self.row_names[row], self.row_series[row] = series.name, next(iter(rows.values()))
                self.along_path[row] = t is not None and later >= min(2, len(mesh.keys) - 1)
                if self.along_path[row]:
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

    def find_controls(self, declared: set[Series]) -> list[Series]:
        """The variables that the equations leave free at a typical time.

        Where they leave a choice, as between lift and angle of attack, an equation `y == ...` is
        taken to define y, and a variable with bounds is more likely to be a control.
        """
        rows, columns = self.equations_at(len(self.mesh.keys) // 2)
        sides = [
            c.expr.args
            for row in rows
            if (c := self.translation.owners[row]).ctype is pyo.Constraint
        ]
        defined = {id(pair[0]) for pair in sides}
        costs = 4.0 * self.role[columns]
        for k, column in enumerate(columns):
            variable = self.translation.variables[column]
            costs[k] += 2 * (id(variable) not in defined) + (
                variable.has_lb() and variable.has_ub()
            )
            costs[k] += 100 * (self.series[self.series_of[column]] in declared)
        used = self.incidence[:, columns].getnnz(axis=0) > 0
        free = unmatched(match(self.incidence[rows][:, columns], costs), len(columns)) & used
        return [self.series[index] for index in self.series_of[columns[free]]]

    def start_block(self) -> tuple[Indices, Indices, Indices]:
        """The rows and columns at the first time or at none, and the column that each row sets."""
        rows = np.flatnonzero(self.equality & (self.row_position <= 0))
        columns = np.flatnonzero(self.position <= 0)
        order = np.zeros(len(Role))
        order[[Role.ALGEBRAIC, Role.STATE, Role.CONTROL, Role.PARAMETER]] = 1, 2, 4, 3
        return rows, columns, match(self.incidence[rows][:, columns], order[self.role[columns]])

    def stages(self) -> list[tuple[Indices, Indices]]:
        """(rows, the columns that they determine) at the start and on each element in turn.

        These rows are the dynamics: with controls and parameters given they make a simulation.
        """
        rows, columns, matched = self.start_block()
        stages = [(rows[matched >= 0], columns[matched[matched >= 0]])]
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
        return stages + [(rows[part], columns[matched[part]]) for part in np.split(order, cuts)]
