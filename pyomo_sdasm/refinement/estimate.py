"""From a solution to its weights, and to an estimate of the surrogates' effect on the QoI."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from pyomo_sdasm.acquisition.pointwise import PointwiseBound
from pyomo_sdasm.acquisition.sharp import SharpBound
from pyomo_sdasm.acquisition.situation import Situation
from pyomo_sdasm.runs.ledger import Ledger
from pyomo_sdasm.runs.steps import Step
from pyomo_sdasm.sensitivity.analysis import Sensitivity
from pyomo_sdasm.solving.solver import Answer
from pyomo_sdasm.surrogates.protocol import Surrogate, Weights

if TYPE_CHECKING:
    from pyomo_sdasm.refinement.step import Stepper

_SOLVER_ACCURACY = 1e-9  # relative; no estimate is smaller


@dataclass(frozen=True)
class State:
    """All that is known after a step. Where the solve failed, there are no situations."""

    surrogates: Sequence[Surrogate]
    answer: Answer
    step: Step
    sensitivity: Sensitivity | None = None
    situations: Sequence[Situation] = ()
    bounds: Sequence[SharpBound | PointwiseBound] = ()

    @property
    def at_solver_accuracy(self) -> bool:
        """Whether both the bound and the last change are lost in IPOPT's own tolerance."""
        floor = _SOLVER_ACCURACY * abs(self.step.qoi)
        return self.step.bound <= floor and self.step.change <= floor


def weigh(
    stepper: Stepper, ledger: Ledger, surrogates: Sequence[Surrogate], answer: Answer
) -> State:
    transcription, solution = stepper.transcription, answer.solution
    counts = len(ledger.steps), ledger.evaluations, len(ledger.select("ok"))
    step = Step(*counts, "failed", solution.iterations, note=solution.status)
    if not answer.solved or not math.isfinite(qoi := transcription.qoi(solution.x)):
        return State(surrogates, answer, step)
    sensitivity = stepper.sensitivity(answer)
    situations = [
        _situation(stepper, index, surrogate, weights, sensitivity)
        for index, (surrogate, weights) in enumerate(zip(surrogates, sensitivity.weights()))
    ]
    bounds = [stepper.method.bound(situation) for situation in situations]
    bound = sum(bound.estimate for bound in bounds)
    if transcription.optimising and answer.violations:
        hopeless = answer.penalty > 3 * bound
        step = replace(step, solve="relaxed", note=answer.violations[0], hopeless=hopeless)
    else:
        change = abs(qoi - ledger.steps[-1].qoi) if ledger.steps else math.nan
        step = replace(step, solve="solved", note="", qoi=qoi, change=change, bound=bound)
        checked = bound * _surprise([*ledger.steps, step]) if stepper.method.guarded else bound
        step = replace(step, error_estimate=max(checked, _SOLVER_ACCURACY * abs(qoi)))
    return State(surrogates, answer, step, sensitivity, situations, bounds)


def _situation(
    stepper: Stepper, index: int, surrogate: Surrogate, weights: Weights, sensitivity: Sensitivity
) -> Situation:
    transcription = stepper.transcription
    slot, mesh = transcription.slots[index], transcription.structure.mesh
    situation = Situation(
        slot.signature.domain, surrogate.errors, weights, mesh.times, mesh.weights
    )
    if transcription.optimising and sensitivity.qoi_is_cost:
        return replace(situation, displacement=partial(sensitivity.displacement, slot))
    if stepper.settings.strategy == "solution":
        metric = stepper.metric.at(sensitivity.solution.scaled.scaling)
        error = partial(sensitivity.solution_error, slot, metric)
        return replace(situation, solution_error=error)
    return situation


def _surprise(steps: Sequence[Step]) -> float:
    """The factor by which recent bounds fell short of twice the change that followed them.

    A miss is halved with each step since.
    """
    factor, floor = 1.0, 10 * _SOLVER_ACCURACY * abs(steps[-1].qoi) or 1e-300
    for before, after in itertools.pairwise(steps[-5:]):
        miss = 2 * after.change / max(before.bound, floor)
        factor = float(np.fmax(factor / 2, miss))
    return min(max(factor, 1.0), 100.0)
