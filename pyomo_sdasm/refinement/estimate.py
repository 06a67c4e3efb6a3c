"""From a solution to its weights, and to an estimate of the surrogates' effect on the QoI."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from pyomo_sdasm.acquisition.mixture import MixtureBound
from pyomo_sdasm.acquisition.pointwise import PointwiseBound
from pyomo_sdasm.acquisition.situation import Situation
from pyomo_sdasm.runs.ledger import Ledger
from pyomo_sdasm.runs.steps import Step
from pyomo_sdasm.sensitivity.analysis import Sensitivity
from pyomo_sdasm.solving.solver import Answer
from pyomo_sdasm.surrogates.interpolant import SideBySide
from pyomo_sdasm.surrogates.protocol import Surrogate, Weights

if TYPE_CHECKING:
    from pyomo_sdasm.refinement.step import Stepper

_SOLVER_ACCURACY = 1e-9  # relative; no estimate is smaller
_NONLINEAR = 1.2  # a change beyond this many estimates is not of first order
_UNTESTED = 0.3  # of its forecast; no estimate is smaller


@dataclass(frozen=True)
class State:
    """All that is known after a step. Where the solve failed, there are no situations."""

    surrogates: Sequence[Surrogate]
    answer: Answer
    step: Step
    sensitivity: Sensitivity | None = None
    situations: Sequence[Situation] = ()
    bounds: Sequence[MixtureBound | PointwiseBound] = ()
    elsewhere: Sequence[Weights] = ()  # of a solution that the surrogates' errors allow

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
    bound += sum(
        map(stepper.fitter.cheap_error, stepper.signatures, (s.weights for s in situations))
    )
    if transcription.optimising and answer.violations:
        hopeless = answer.penalty > 3 * bound
        step = replace(step, solve="relaxed", note=answer.violations[0], hopeless=hopeless)
    else:
        change = abs(qoi - ledger.steps[-1].qoi) if ledger.steps else math.nan
        step = replace(step, solve="solved", note="", qoi=qoi, change=change, bound=bound)
        checked = _checked(ledger, step) if stepper.method.guarded else bound
        step = replace(step, error_estimate=max(checked, _SOLVER_ACCURACY * abs(qoi)))
    state = State(surrogates, answer, step, sensitivity, situations, bounds)
    within = step.error_estimate <= stepper.settings.tolerance(qoi)
    return _beyond_first_order(stepper, state) if within and stepper.method.guarded else state


def _beyond_first_order(stepper: Stepper, state: State) -> State:
    """Solve again with the surrogates pushed to either side of their bounds.

    An error can move the trajectory to where the weights are quite different. If the QoI then moves
    by more than the estimate, that is the estimate, and those weights count in the next choice.
    """
    transcription, step = stepper.transcription, state.step
    bounds = [bound for bound in state.bounds if isinstance(bound, MixtureBound)]
    try:
        for side in (1.0, -1.0):
            transcription.use([SideBySide(tuple(bound.worst_case(side))) for bound in bounds])
            answer = stepper.solver.polish(state.answer.solution.point, state.answer.relaxed)
            valid = answer.solved and not (transcription.optimising and answer.violations)
            moved = abs(transcription.qoi(answer.solution.x) - step.qoi) if valid else math.nan
            if not moved <= _NONLINEAR * state.step.error_estimate:
                estimate = moved if valid else 2 * stepper.settings.tolerance(step.qoi)
                state = replace(state, step=replace(step, error_estimate=estimate))
                if valid:
                    weights = stepper.sensitivity(answer).weights()
                    state = replace(state, elsewhere=weights)
    finally:
        transcription.use(state.surrogates)
    return state


def _situation(
    stepper: Stepper, index: int, surrogate: Surrogate, weights: Weights, sensitivity: Sensitivity
) -> Situation:
    transcription = stepper.transcription
    slot, mesh = transcription.slots[index], transcription.structure.mesh
    situation = Situation(
        slot.signature.domain, surrogate.errors, weights, mesh.times, mesh.weights
    )
    situation = replace(situation, explanations=surrogate.explanations)
    if transcription.optimising and sensitivity.qoi_is_cost:
        return replace(situation, displacement=partial(sensitivity.displacement, slot))
    if stepper.settings.strategy == "solution":
        metric = stepper.metric.at(sensitivity.solution.scaled.scaling)
        error = partial(sensitivity.solution_error, slot, metric)
        return replace(situation, solution_error=error)
    return situation


def _checked(ledger: Ledger, step: Step) -> float:
    """The bound, held against how well the latest samples were predicted.

    A bound far below its forecast rests on an explanation that was made to fit the last sample, and
    that no sample has yet tested.
    """
    forecasts = [
        s.forecast for s in ledger.samples if s.step == step.step and s.forecast is not None
    ]
    return max(
        step.bound * _surprise([*ledger.steps, step]), _UNTESTED * min(forecasts, default=0.0)
    )


def _surprise(steps: Sequence[Step]) -> float:
    """The factor by which recent bounds fell short of twice the change that followed them.

    A miss is halved with each step since.
    """
    factor, floor = 1.0, 10 * _SOLVER_ACCURACY * abs(steps[-1].qoi) or 1e-300
    for before, after in itertools.pairwise(steps[-5:]):
        miss = 2 * after.change / max(before.bound, floor)
        factor = float(np.fmax(factor / 2, miss))
    return min(max(factor, 1.0), 100.0)
