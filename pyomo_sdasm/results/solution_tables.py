"""A solution as tables under the user's own names."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyomo.core as pyo

from pyomo_sdasm.arrays import Array
from pyomo_sdasm.errors import InputError
from pyomo_sdasm.nlp.ipopt import Solution
from pyomo_sdasm.nlp.plugin import load_solution
from pyomo_sdasm.sensitivity.analysis import Sensitivity
from pyomo_sdasm.sensitivity.costates import costates
from pyomo_sdasm.structure.layout import Role, Structure
from pyomo_sdasm.structure.series import all_series
from pyomo_sdasm.surrogates.finite_differences import Differenced
from pyomo_sdasm.transcription.copying import private_copy
from pyomo_sdasm.transcription.pipeline import Transcription


@dataclass(frozen=True)
class Response:
    """The first-order change of a solution, in tables laid out like the result's."""

    qoi: float
    trajectory: pd.DataFrame
    costates: pd.DataFrame
    parameters: dict[str, float]


class Solved:
    """A solution and its sensitivities, while the transcription's grey boxes hold its functions."""

    def __init__(self, transcription: Transcription, solution: Solution, sensitivity: Sensitivity):
        self._transcription, self._solution = transcription, solution
        self._sensitivity = sensitivity
        self._time = _time_name(transcription)
        self._times = _physical_times(transcription.structure, solution.x)
        structure = transcription.structure
        self._variables = [
            (series, columns)
            for series, columns in zip(structure.series, structure.columns)
            if not structure.is_ours(series.name) and structure.roles[series] != Role.DERIVATIVE
        ]

    def model(self) -> Any:
        """A copy of its own for each caller, who may change it."""
        self._load()
        return private_copy(self._transcription.model, None)[0]

    def _load(self) -> None:
        """Put the solution into the transcription's model, with None in what it leaves open."""
        transcription, solution = self._transcription, self._solution
        translation, structure = transcription.translation, transcription.structure
        load_solution(transcription.model, translation, solution.x, solution.multipliers)
        solved = {id(translation.variables[column]) for column in np.flatnonzero(structure.used)}
        for series in structure.series:
            for variable in series.members.values():
                if id(variable) not in solved and not variable.fixed:
                    variable.set_value(None)

    def _frame(self, columns: Mapping[str, Any]) -> pd.DataFrame:
        return pd.DataFrame({self._time: self._times, **columns})

    def fields(self) -> dict[str, Any]:
        """The tables of a result, with their roles and units."""
        self._load()
        transcription = self._transcription
        columns, roles = {}, {self._time: "time"}
        units = {self._time: transcription.units[1], "qoi": transcription.units[0]}
        for name, role, unit, values in self._courses():
            if name not in roles and not np.isnan(values).all():
                columns[name], roles[name] = values, role
            if unit and roles.get(name) == role:
                units[name] = unit
        for slot in transcription.slots:
            units = {name: unit for name, unit in slot.units.items() if unit} | units
        scalars = [s for s, _ in self._variables if s.static and not s.first.fixed]
        scalars = [series for series in scalars if series.first.value is not None]
        units = {series.name: series.unit for series in scalars} | units
        return {
            "trajectory": self._frame(columns),
            "costates": self._frame(costates(transcription.structure, self._solution.multipliers)),
            "sensitivity": self._weights(),
            "parameters": {series.name: _value(series.first) for series in scalars},
            "roles": roles,
            "units": {name: unit for name, unit in units.items() if unit},
        }

    def _courses(self) -> Iterator[tuple[str, str, str, Any]]:
        """(name, role, unit, values) of all that varies in time. The model's own names lead."""
        transcription = self._transcription
        expressions = all_series(
            transcription.model, transcription.structure.mesh.time, pyo.Expression
        )
        named = [(s, transcription.structure.roles[s].name.lower()) for s, _ in self._variables]
        for series, role in named + [(series, "expression") for series in expressions]:
            if not series.static:
                values = [_value(series.members.get(t)) for t in transcription.structure.mesh.keys]
                yield series.name, role, series.unit, values
        for slot in transcription.slots:
            for name, places in zip(slot.signature.inputs, slot.inputs.T):
                yield name, "input", slot.units[name], self._solution.x[places]
            for name, places in zip(slot.signature.outputs, slot.outputs.T):
                yield name, "output", slot.units[name], self._solution.x[places]

    def _weights(self) -> pd.DataFrame:
        mesh, tables = self._transcription.structure.mesh, []
        quadrature = mesh.weights * np.ptp(self._times) / np.ptp(mesh.times)
        for slot, weights in zip(self._transcription.slots, self._sensitivity.weights()):
            signature = slot.signature
            columns = {"function": signature.name, "quadrature": quadrature}
            columns |= {n: y for n, y in zip(signature.inputs, weights.points.T) if n != self._time}
            columns |= dict(zip(signature.outputs, weights.values.T))
            if weights.gradients is not None:
                for i, j in np.ndindex(weights.gradients.shape[1:]):
                    name = f"d{signature.outputs[i]}/d{signature.inputs[j]}"
                    columns[name] = weights.gradients[:, i, j]
            # The first point has weight only where an initial condition depends on the function.
            matters = np.abs(weights.values[0]).max() > 1e-7 * np.abs(weights.values).max()
            tables.append(self._frame(columns)[0 if matters else 1 :])
        return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame()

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
            self._frame({series.name: d for series, d in moved if not series.static}),
            self._frame(costates(transcription.structure, dy)),
            {s.name: float(d[0]) for s, d in moved if s.static and not s.first.fixed},
        )


def _time_name(transcription: Transcription) -> str:
    """IDAES keeps its `time` under the name `_time`."""
    name = transcription.structure.mesh.time.local_name
    return name if transcription.model.component(name.lstrip("_")) is not None else name.lstrip("_")


def _physical_times(structure: Structure, x: Array) -> Array:
    times = structure.mesh.times
    return times[0] + (times - times[0]) * (structure.duration(x) / (times[-1] - times[0]))


def _value(member: Any) -> float:
    try:
        return float(member(exception=False))
    except (TypeError, ValueError, ArithmeticError):  # missing, unset or undefined at this time
        return np.nan
