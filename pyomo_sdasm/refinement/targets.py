"""The numbers that must be accurate, and what it means for each to meet its tolerance."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pyomo_sdasm.arrays import Array
from pyomo_sdasm.runs.settings import Tolerance
from pyomo_sdasm.runs.steps import Reading, Step

MESH_SHARE = 0.1  # the part of a tolerance that is allowed for the mesh error


@dataclass(frozen=True)
class Target:
    """One number of a case. NaN meets no tolerance."""

    name: str
    quantity: int  # its place among the case's quantities
    tolerance: Tolerance

    def surrogate_meets(self, reading: Reading) -> bool:
        return reading.error_estimate <= self.tolerance(reading.qoi)

    def meets(self, reading: Reading) -> bool:
        """Whether the surrogate's error and any mesh error together are within the tolerance."""
        mesh_error = 0.0 if math.isnan(reading.mesh_error) else reading.mesh_error
        return reading.error_estimate + mesh_error <= self.tolerance(reading.qoi)

    def urgency(self, reading: Reading) -> float:
        """The estimate divided by the tolerance or, without a tolerance, by the number itself."""
        return reading.error_estimate / (self.tolerance(reading.qoi) or abs(reading.qoi) or 1.0)


def surrogates_meet(targets: Sequence[Target], step: Step) -> bool:
    return all(target.surrogate_meets(step[target.name]) for target in targets)


def mesh_goals(targets: Sequence[Target], estimates: Sequence[float], qois: Array) -> Array:
    """The mesh errors to aim for. Far below the surrogates' errors, a finer mesh is wasted."""
    tolerances = [target.tolerance(qois[target.quantity]) for target in targets]
    return MESH_SHARE * np.maximum(tolerances, np.where(np.isnan(estimates), abs(qois), estimates))
