"""A solution as tables under the user's own names."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyomo.core as pyo

from pyomo_sdasm.arrays import Array
from pyomo_sdasm.errors import InputError
from pyomo_sdasm.modeling.differences import Differenced
from pyomo_sdasm.modeling.series import all_series
from pyomo_sdasm.modeling.structure import Role
from pyomo_sdasm.modeling.transcription import Transcription
from pyomo_sdasm.nlp.ipopt import Solution
from pyomo_sdasm.refinement.result import Response
from pyomo_sdasm.sensitivity.analysis import Sensitivity
from pyomo_sdasm.sensitivity.costates import costates


class Solved:
    """A solution with its sensitivities, while the transcription's grey boxes hold its functions."""

    def __init__(self, transcription: Transcription, solution: Solution, sensitivity: Sensitivity):
        self._transcription, self._solution, self._sensitivity = (
            transcription,
            solution,
            sensitivity,
        )
        self._time = transcription.time.local_name
        self._times = transcription.physical_times(solution.x)
        structure = transcription.structure
        self._variables = [
            (series, columns)
            for series, columns in zip(structure.series, structure.columns)
            if not transcription.is_ours(series) and structure.roles[series] != Role.DERIVATIVE
        ]

    def model(self) -> Any:
        self._transcription.translation.load(self._solution.x)
        return self._transcription.model

    def _frame(self, columns: Mapping[str, Any]) -> pd.DataFrame:
        return pd.DataFrame({self._time: self._times, **columns})

    def fields(self) -> dict[str, Any]:
        """The tables of a result, with their roles and units."""
        transcription, x, model = self._transcription, self._solution.x, self.model()
        columns: dict[str, Any] = {}
        parameters, roles = {}, {self._time: "time"}
        units = {self._time: transcription.time_unit, "qoi": transcription.qoi_unit}
        used = transcription.structure.incidence.getnnz(axis=0) > 0
        for series, places in self._variables:
            for t, place in zip(transcription.mesh.keys, places):
                unsolved = place < 0 or not used[place]
                if unsolved and t in series.members and not series.members[t].fixed:
                    series.members[t].set_value(None)
        named = [(s, transcription.structure.roles[s].name.lower()) for s, _ in self._variables]
        named += [(s, "expression") for s in all_series(model, transcription.time, pyo.Expression)]
        for series, role in named:
            units[series.name] = series.unit
            if not series.static:
                values = [_value(series.members.get(t)) for t in transcription.mesh.keys]
                if not np.isnan(values).all():
                    columns[series.name], roles[series.name] = values, role
            elif role == "parameter" and not series.first.fixed and series.first.value is not None:
                parameters[series.name] = _value(series.first)
        for slot in transcription.slots:
            units |= {name: unit for name, unit in slot.units.items() if unit}
            for role, names, places in (
                ("input", slot.signature.inputs, slot.inputs),
                ("output", slot.signature.outputs, slot.outputs),
            ):
                for name, place in zip(names, places.T):
                    if name not in roles:
                        columns[name], roles[name] = x[place], role
        return {
            "trajectory": self._frame(columns),
            "costates": self._frame(costates(transcription, self._solution.multipliers)),
            "sensitivity": self._weights(),
            "parameters": parameters,
            "roles": roles,
            "units": {name: unit for name, unit in units.items() if unit},
        }

    def _weights(self) -> pd.DataFrame:
        mesh, tables = self._transcription.mesh, []
        quadrature = mesh.weights * np.ptp(self._times) / np.ptp(mesh.times)
        for slot, weights in zip(self._transcription.slots, self._sensitivity.weights()):
            signature = slot.signature
            columns = {"function": signature.name, "quadrature": quadrature}
            columns |= {n: y for n, y in zip(signature.inputs, weights.points.T) if n != self._time}
            columns |= dict(zip(signature.outputs, weights.values.T))
            if weights.gradients is not None:
                for i, j in np.ndindex(weights.gradients.shape[1:]):
                    columns[f"d{signature.outputs[i]}/d{signature.inputs[j]}"] = weights.gradients[
                        :, i, j
                    ]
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
        moved = [
            (series, np.where(places >= 0, dx[places], 0.0)) for series, places in self._variables
        ]
        return Response(
            qoi,
            self._frame({series.name: d for series, d in moved if not series.static}),
            self._frame(costates(transcription, dy)),
            {
                series.name: float(d[0])
                for series, d in moved
                if series.static and not series.first.fixed
            },
        )


def _value(member: Any) -> float:
    try:
        return float(member(exception=False))
    except (TypeError, ValueError, ArithmeticError):  # missing, unset or undefined at this time
        return np.nan
