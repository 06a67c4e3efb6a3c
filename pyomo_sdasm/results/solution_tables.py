"""A solution as tables under the user's own names."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyomo.core as pyo

from pyomo_sdasm.arrays import Array
from pyomo_sdasm.errors import InputError
from pyomo_sdasm.nlp.ipopt import Solution
from pyomo_sdasm.nlp.plugin import load_solution
from pyomo_sdasm.nlp.translation import function_of
from pyomo_sdasm.results.time_tables import PHASE, PLACE, TimeTables
from pyomo_sdasm.sensitivity.analysis import Sensitivity
from pyomo_sdasm.sensitivity.costates import costates
from pyomo_sdasm.structure.layout import Role, Slot, Structure
from pyomo_sdasm.structure.series import Series, all_series
from pyomo_sdasm.surrogates.finite_differences import Differenced
from pyomo_sdasm.surrogates.protocol import Weights
from pyomo_sdasm.transcription.copying import private_copy
from pyomo_sdasm.transcription.pipeline import Transcription


@dataclass(frozen=True)
class Response:
    """The first-order change of a solution, in tables laid out like the result's."""

    qoi: float
    trajectory: pd.DataFrame
    costates: pd.DataFrame
    parameters: dict[str, float]


@dataclass(frozen=True)
class Tables:
    """The fields of a result that have these names."""

    trajectory: pd.DataFrame
    costates: pd.DataFrame
    sensitivity: pd.DataFrame
    parameters: dict[str, float]
    roles: dict[str, str]
    units: dict[str, str]


class Solved:
    """A solution and its sensitivities, while the transcription's grey boxes hold its functions."""

    def __init__(self, transcription: Transcription, solution: Solution, sensitivity: Sensitivity):
        self._transcription, self._solution = transcription, solution
        self._sensitivity = sensitivity
        structure = transcription.structure
        self._tables = TimeTables(structure, solution.x)
        self.members: dict[str, Any] = {}  # of each column and parameter, once `tables` is made
        self._variables = [
            (series, columns)
            for series, columns in zip(structure.series, structure.columns)
            if not structure.is_ours(series.name) and structure.roles[series] != Role.DERIVATIVE
        ]

    def model(self) -> Any:
        """A new copy for each call, since the caller may change it."""
        self._load()
        return private_copy(self._transcription.model, None)[0]

    def _load(self) -> None:
        """Put the solution into the transcription's model, with None for unused variables."""
        transcription, solution = self._transcription, self._solution
        translation, structure = transcription.translation, transcription.structure
        load_solution(transcription.model, translation, solution.x, solution.multipliers)
        solved = {id(translation.variables[column]) for column in np.flatnonzero(structure.used)}
        for series in structure.series:
            for variable in series.members.values():
                if id(variable) not in solved and not variable.fixed:
                    variable.set_value(None)

    def tables(self) -> Tables:
        self._load()
        transcription, tables = self._transcription, self._tables
        columns, roles = {}, dict(zip(tables.leading, ("time", PHASE)))
        units = {tables.time: transcription.time_unit, "qoi": transcription.quantities[0].unit}
        for name, role, unit, members in self._time_series():
            if name not in roles and not np.isnan(values := [*map(_value, members)]).all():
                columns[name], roles[name], self.members[name] = values, role, members
            if unit and roles.get(name) == role:
                units[name] = unit
        for slot in transcription.slots:
            units = {name: unit for name, unit in slot.units.items() if unit} | units
        scalars = [s for s, _ in self._variables if s.static and not s.first.fixed]
        scalars = [series for series in scalars if series.first.value is not None]
        scalars += [s for s in self._formulas if s.static and self._is_output(s)]
        units = {series.name: series.unit for series in scalars} | units
        self.members |= {series.name: [series.first] for series in scalars}
        units = {quantity.name: quantity.unit for quantity in transcription.quantities} | units
        weights = map(self._weights, transcription.slots, self._sensitivity.weights())
        return Tables(
            tables.frame(columns),
            self._costates(self._sensitivity.multipliers),
            pd.concat([*weights] or [pd.DataFrame()], ignore_index=True),
            {series.name: _value(series.first) for series in scalars},
            roles,
            {name: unit for name, unit in units.items() if unit},
        )

    @cached_property
    def _formulas(self) -> list[Series]:
        axes = self._transcription.structure.timeline.axes
        return all_series(self._transcription.model, axes, pyo.Expression)

    def _is_output(self, formula: Series) -> bool:
        structure = self._transcription.structure
        column = structure.translation.column(formula.first.expr)
        is_output = column >= 0 and structure.role[column] == Role.OUTPUT
        return is_output and structure.is_ours(structure.series[structure.series_of[column]].name)

    def _time_series(self) -> Iterator[tuple[str, str, str, Any]]:
        """(name, role, unit, members) of all that varies in time. The model's names come first."""
        structure = self._transcription.structure
        timeline = structure.timeline
        kinds = [(s, structure.roles[s].name.lower()) for s, _ in self._variables]
        kinds += [(s, "output" if self._is_output(s) else "expression") for s in self._formulas]
        timed = [(series, role) for series, role in kinds if not series.static]
        times = timeline.times.tolist()
        members = ((s, np.fromiter(map(s.members.get, times), object)) for s, _ in timed)
        columns = self._tables.merged(members)
        # What is a control in one phase and prescribed in another is shown as a control.
        labels = {self._tables.name(s): (role, s.unit) for s, role in reversed(timed)}
        labels |= {self._tables.name(s): (role, s.unit) for s, role in timed if role == "control"}
        for name, values in columns.items():
            yield name, *labels[name], values
        variables = np.fromiter(structure.translation.variables, object)
        for slot in structure.slots:
            one_at_a_time = len(np.unique(slot.position)) == len(slot.position)
            if one_at_a_time and slot.position.min() >= 0:
                roles = ["input"] * slot.inputs.shape[1] + ["output"] * slot.outputs.shape[1]
                values = np.full((len(times), len(roles)), None)
                values[slot.position] = variables[np.hstack([slot.inputs, slot.outputs])]
                for name, role, column in zip(slot.signature.columns, roles, values.T):
                    yield name, role, slot.units[name], column

    def _costates(self, multipliers: Array) -> pd.DataFrame:
        found = costates(self._transcription.structure, multipliers)
        return self._tables.frame(self._tables.merged(found.items()))

    def _weights(self, slot: Slot, weights: Weights) -> pd.DataFrame:
        structure, signature = self._transcription.structure, slot.signature
        columns: dict[str, Any] = {"function": signature.name}
        if any(each.place[-1] for each in structure.slots):
            outputs = structure.series_of[slot.outputs[:, 0]]
            names = (slot.names[k] or structure.series[i].name for k, i in zip(slot.place, outputs))
            columns[PLACE] = list(names)
        if not structure.timeline.is_steady:
            columns["quadrature"] = np.append(self._tables.quadrature, np.nan)[slot.position]
        columns |= dict(zip(signature.inputs, weights.points.T))
        columns |= dict(zip(signature.outputs, weights.values.T))
        if weights.gradients is not None:
            titles = signature.possible_derivatives
            columns |= dict(zip(titles, weights.gradients.reshape(len(weights.points), -1).T))
        # A first point has weight only where an initial condition or a link uses the function.
        sizes = np.abs(weights.values).max(axis=1)
        idle = np.flatnonzero(slot.at_start & ~(sizes > 1e-7 * sizes.max()))
        return self._tables.frame(columns, slot.position).drop(index=idle)

    def response(self, index: int, change: Callable[..., Mapping[str, float]]) -> Response:
        transcription = self._transcription
        slot = transcription.slots[index]
        inputs, outputs = slot.signature.inputs, slot.signature.outputs

        def at(point: Sequence[float]) -> list[float]:
            given = change(**dict(zip(inputs, point)))
            if not isinstance(given, Mapping) or given.keys() - set(outputs):
                raise InputError(
                    f"The change must return a dict with keys among {', '.join(outputs)}."
                )
            return [given.get(name, 0.0) for name in outputs]

        def values(points: Array) -> Array:
            return np.array([at(point) for point in points.tolist()], dtype=float)

        jet = Differenced(values, slot.signature.domain).jet(self._solution.x[slot.inputs], 1)
        qoi, dx, dy = self._sensitivity.respond(slot, jet)
        moved = [(s, np.where(places >= 0, dx[places], 0.0)) for s, places in self._variables]
        return Response(
            qoi,
            self._tables.frame(self._tables.merged(pair for pair in moved if not pair[0].static)),
            self._costates(dy),
            {s.name: float(d[0]) for s, d in moved if s.static and not s.first.fixed},
        )


class Tabulator:
    """The trajectory and the parameters of many cases on one mesh, without Pyomo's evaluation."""

    def __init__(self, transcription: Transcription, sensitivity: Sensitivity) -> None:
        solved = Solved(transcription, sensitivity.solution, sensitivity)
        tables, translation = solved.tables(), transcription.translation
        self._parameters = list(tables.parameters)
        timed = [name for name in tables.trajectory if name in solved.members]
        self.columns = [*tables.trajectory.columns[:1], *timed]
        self._gaps = 0 * tables.trajectory[timed].to_numpy()  # NaN where a column has no value
        members = (each for name in [*timed, *self._parameters] for each in solved.members[name])
        settings = [setting for setting, _ in translation.settings]
        self._function = function_of(members, translation.variables, settings)

    @classmethod
    def of(cls, transcription: Transcription, sensitivity: Sensitivity) -> "Tabulator":
        if cls not in (shared := transcription.structure._shared):
            shared[cls] = cls(transcription, sensitivity)
        return shared[cls]

    def values(self, structure: Structure, x: Array) -> tuple[Array, dict[str, float]]:
        settings = np.array([value for _, value in structure.translation.settings])
        with np.errstate(all="ignore"):
            timed, scalars = np.split(self._function.at(settings).values(x), [self._gaps.size])
        times = structure.timeline.physical(structure.durations(x))[0]
        table = timed.reshape(self._gaps.T.shape).T + self._gaps
        table = np.column_stack([times, table]) if self.columns else table
        return table, dict(zip(self._parameters, scalars.tolist()))


def _value(member: Any) -> float:
    try:
        return float(member(exception=False))
    except (TypeError, ValueError, ArithmeticError, OSError):  # missing, unset or undefined
        return np.nan
