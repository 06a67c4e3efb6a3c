"""The record of each solve in a run."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

Table = tuple[list[str], list[list[Any]]]  # the names of the columns, and the rows

_HISTORY = ("step", "evaluations", "qoi", "error_estimate", "change", "solve", "iterations", "note")
_OWN = ("qoi", "error_estimate", "change", "bound", "mesh_error")  # one for each quantity

FIRST = ""  # stands for the first quantity, whose numbers are a step's own


@dataclass(frozen=True)
class Step:
    """One solve. `solve` is solved, relaxed (some limits are violated) or failed."""

    step: int
    evaluations: int
    samples: int
    solve: str
    iterations: int
    qoi: float = math.nan
    error_estimate: float = math.nan
    change: float = math.nan  # in the QoI, since the step before
    bound: float = math.nan  # the estimate before it is checked against such changes
    note: str = ""
    hopeless: bool = False  # the violation is far beyond what the surrogate's error could explain
    mesh_error: float = math.nan  # absolute; NaN where the mesh is not being adapted
    mesh_trouble: str = ""  # where and why the mesh could not be made good enough
    elements: int = 0
    rivals: Sequence[float] = ()  # the objective at worse optima, to which other starts led
    others: Mapping[str, Mapping[str, float]] = field(default_factory=dict)  # further quantities

    def about(self, quantity: str) -> Step:
        """As if this quantity were the only one. Its numbers are NaN if the step lacks it."""
        known = vars(self) if quantity == FIRST else self.others.get(quantity, {})
        numbers: dict[str, Any] = {name: known.get(name, math.nan) for name in _OWN}
        return replace(self, **numbers, others={})

    @property
    def each(self) -> list[Step]:
        return [self.about(quantity) for quantity in (FIRST, *self.others)]

    def meets(self, tolerance: float) -> bool:
        """Whether the sum of the surrogate's and the mesh's errors is within the tolerance."""
        known = [error for error in (self.error_estimate, self.mesh_error) if not math.isnan(error)]
        return sum(known) <= tolerance

    @staticmethod
    def joined(steps: Mapping[str, Step]) -> Step:
        """Combine the records of one step, given for each quantity."""
        others = {q: {n: vars(s)[n] for n in _OWN} for q, s in steps.items() if q != FIRST}
        return replace(steps[FIRST], others=others)


def history(steps: Sequence[Step], forecasts: Mapping[int, float]) -> Table:
    """`forecasts` holds, by step, the estimate that was expected of it."""
    others = dict.fromkeys(quantity for step in steps for quantity in step.others)
    more = [(name, quantity) for quantity in others for name in ("qoi", "error_estimate")]
    rows = [
        [
            *(getattr(step, name) for name in _HISTORY),
            forecasts.get(step.step + 1, math.nan),
            step.mesh_error,
            step.elements or math.nan,
            *(getattr(step.about(quantity), name) for name, quantity in more),
        ]
        for step in steps
    ]
    titles = [f"{name}[{quantity}]" for name, quantity in more]
    return [*_HISTORY, "forecast", "mesh_error", "elements", *titles], rows
