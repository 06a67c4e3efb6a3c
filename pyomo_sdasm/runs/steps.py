"""The record of each step in a run."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace


@dataclass(frozen=True)
class Reading:
    """One target in one step. All is NaN unless the step was solved."""

    qoi: float = math.nan
    error_estimate: float = math.nan  # of the surrogates' effect
    change: float = math.nan  # since the step before, without the effect of a new mesh
    bound: float = math.nan  # the estimate without shifted solves and blind stretches
    mesh_error: float = math.nan  # NaN where the mesh is not being adapted

    @property
    def whole_error(self) -> float:
        return self.error_estimate + (0.0 if math.isnan(self.mesh_error) else self.mesh_error)


@dataclass(frozen=True)
class Step:
    """One solve. `solve` is solved, relaxed (some limits are violated) or failed."""

    step: int
    evaluations: int
    samples: int
    solve: str
    iterations: int
    note: str = ""
    certainly_infeasible: bool = False  # violated by far more than the surrogates' error explains
    mesh_trouble: str = ""  # where and why the mesh could not be made good enough
    elements: int = 0
    rivals: Sequence[float] = ()  # the objective at worse optima, to which other starts led
    readings: Mapping[str, Reading] = field(default_factory=dict)  # by the target's name
    astray: bool = False  # the simulation passes a frontier, beyond which it is arbitrary
    cheap: int = 0  # how many of its samples are of cheap codes
    cost: float = math.nan  # of all evaluations before it, in true ones

    def __getitem__(self, target: str) -> Reading:
        return self.readings.get(target, Reading())

    def counted_as(self, recorded: "Step") -> "Step":
        """For a step that is taken again, perhaps after further failures."""
        return replace(self, evaluations=recorded.evaluations, cost=recorded.cost)

    def adds_only_cheap_to(self, before: "Step") -> bool:
        return self.samples - before.samples == self.cheap - before.cheap > 0
