"""The numbers that must be accurate, and what it means for each to meet its tolerance."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pyomo_sdasm.arrays import Array
from pyomo_sdasm.errors import InputError, quoted
from pyomo_sdasm.runs.settings import OTHERS, Tolerance, Tolerances, by_name
from pyomo_sdasm.runs.steps import Reading, Step
from pyomo_sdasm.solving.limits import VIOLATED
from pyomo_sdasm.structure.limits import Limit

MESH_SHARE = 0.1  # the part of a quantity's tolerance that is allowed for the mesh error
LIMIT_RTOL = 1e-3  # where no rtol is given


@dataclass(frozen=True)
class Margin(Tolerance):
    """The error that is allowed in a limit's excess, a share of its size: rtol and the margin."""

    def __call__(self, value: float) -> float:
        return max(self.rtol or 0.0, VIOLATED) - min(value, 0.0)


@dataclass(frozen=True)
class Target:
    """One number of a case: a quantity, or a limit's excess. NaN meets no tolerance."""

    name: str
    tolerance: Tolerance
    title: str  # what messages call it
    is_limit: bool = False

    @property
    def counts(self) -> bool:
        """False for a quantity that is only reported, since others have the tolerances."""
        return self.tolerance.atol != math.inf

    def surrogate_meets(self, reading: Reading) -> bool:
        return reading.error_estimate <= self.tolerance(reading.qoi)

    def meets(self, reading: Reading) -> bool:
        """Whether the surrogate's error and any mesh error together are within the tolerance."""
        return reading.whole_error <= self.tolerance(reading.qoi)

    def load(self, reading: Reading) -> float:
        """Those errors over the tolerance; infinite if they are not known."""
        share = (
            reading.whole_error / (self.tolerance(reading.qoi) or 1e-300) if self.counts else 0.0
        )
        return math.inf if math.isnan(share) else share

    def urgency(self, reading: Reading) -> float:
        """The estimate divided by the tolerance or, without a tolerance, by the number itself."""
        return reading.error_estimate / (self.tolerance(reading.qoi) or abs(reading.qoi) or 1.0)


def quantity_targets(
    names: Sequence[str], limits: Sequence[Limit], given: Tolerances
) -> list[Target]:
    """Refuses a tolerance for a name that does not exist."""
    known = {"atol": list(names), "rtol": [*names, *(limit.name for limit in limits)]}
    for kind, allowed in known.items():
        for name in by_name(getattr(given, kind)).keys() - {OTHERS, *allowed}:
            raise InputError(f"{kind} has {name!r}, but the names it takes are {quoted(allowed)}.")
    if given and not any(given[name] for name in names):
        raise InputError(f"Give a tolerance for at least one quantity, of {quoted(names)}.")
    otherwise = Tolerance(atol=math.inf) if given else Tolerance()
    return [Target(name, given[name] or otherwise, f"'{name}'") for name in names]


def limit_rtol(name: str, given: Tolerances) -> float:
    """Its own, or else the tightest that is given."""
    return given[name].rtol or min(filter(None, by_name(given.rtol).values()), default=LIMIT_RTOL)


def limit_targets(limits: Sequence[Limit], given: Tolerances) -> list[Target]:
    return [
        Target(
            each.key,
            Margin(limit_rtol(each.name, given)),
            f"the {each.side} limit '{each.name}'",
            True,
        )
        for each in limits
    ]


def surrogates_meet(targets: Sequence[Target], step: Step) -> bool:
    return all(target.surrogate_meets(step[target.name]) for target in targets)


def mesh_goals(targets: Sequence[Target], estimates: Sequence[float], qois: Array) -> Array:
    """The quantities' mesh errors to aim for. Far below the surrogates', a finer mesh is wasted."""
    tolerances = [target.tolerance(qoi) for target, qoi in zip(targets, qois)]
    return MESH_SHARE * np.maximum(tolerances, np.where(np.isnan(estimates), abs(qois), estimates))
