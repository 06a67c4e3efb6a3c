"""What a run remembers of each solve."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

Table = tuple[list[str], list[list[Any]]]  # the names of the columns, and the rows

_HISTORY = ("step", "evaluations", "qoi", "error_estimate", "change", "solve", "iterations", "note")


@dataclass(frozen=True)
class Step:
    """One solve. `solve` is solved, relaxed (limits had to give way) or failed."""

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


def history(steps: Sequence[Step], forecasts: Mapping[int, float]) -> Table:
    """`forecasts` holds, by step, the estimate that was expected of it."""
    rows = [
        [
            *(getattr(step, name) for name in _HISTORY),
            forecasts.get(step.step + 1, math.nan),
            step.mesh_error,
            step.elements or math.nan,
        ]
        for step in steps
    ]
    return [*_HISTORY, "forecast", "mesh_error", "elements"], rows
