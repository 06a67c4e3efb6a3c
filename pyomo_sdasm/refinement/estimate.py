"""From a solution to its weights, and to an estimate of the surrogates' effect on the QoI."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from pyomo_sdasm.acquisition.mixture import MixtureBound
from pyomo_sdasm.acquisition.pointwise import PointwiseBound
from pyomo_sdasm.acquisition.situation import Situation
from pyomo_sdasm.arrays import Array
from pyomo_sdasm.runs.ledger import Ledger
from pyomo_sdasm.runs.steps import FIRST, Step
from pyomo_sdasm.sensitivity.analysis import Sensitivity
from pyomo_sdasm.solving.solver import Answer
from pyomo_sdasm.structure.layout import Slot
from pyomo_sdasm.structure.timeline import Timeline
from pyomo_sdasm.surrogates.interpolant import SideBySide
from pyomo_sdasm.surrogates.protocol import Surrogate, Weights

if TYPE_CHECKING:
    from pyomo_sdasm.refinement.step import Stepper

_SOLVER_ACCURACY = 1e-9  # relative; no estimate is smaller
_NONLINEAR = 1.2  # a change larger than this many estimates is not of first order
_MIN_FORECAST_SHARE = 0.3  # no estimate is smaller than this share of the predicted bound


@dataclass(frozen=True)
class State:
    """All that is known after a step. Where the solve failed, there are no situations."""

    surrogates: Sequence[Surrogate]
    answer: Answer
    step: Step
    sensitivity: Sensitivity | None = None
    situations: Sequence[Situation] = ()
    bounds: Sequence[MixtureBound | PointwiseBound] = ()
    shifted_weights: Sequence[Weights] = ()  # of the solution with shifted surrogates
    others: Mapping[str, State] = field(default_factory=dict)  # for the further quantities

    @property
    def each(self) -> dict[str, State]:
        """A state for each quantity, as if it were the only one."""
        states = {FIRST: self, **self.others}
        return {q: replace(s, step=self.step.about(q), others={}) for q, s in states.items()}

    @property
    def at_solver_accuracy(self) -> bool:
        """Whether both the bound and the last change are below IPOPT's own accuracy."""
        floor = _SOLVER_ACCURACY * abs(self.step.qoi)
        return self.step.bound <= floor and self.step.change <= floor


def estimate_errors(
    stepper: Stepper, ledger: Ledger, surrogates: Sequence[Surrogate], answer: Answer
) -> State:
    """The state after a solve, with the weights and the error estimate of each quantity."""
    transcription, solution = stepper.transcription, answer.solution
    counts = len(ledger.steps), ledger.evaluations, len(ledger.select("ok"))
    step = Step(*counts, "failed", solution.iterations, note=solution.status)
    if not answer.solved or not np.isfinite(transcription.qois(solution.x)).all():
        return State(surrogates, answer, step)
    shared, states = stepper.sensitivity(answer), {}
    for k, quantity in enumerate(stepper.quantities):
        sensitivity = shared.about(k, stepper.qoi_is_cost(answer, k))
        base = State(surrogates, answer, step, sensitivity)
        states[quantity] = _estimate_for_quantity(stepper, ledger.about(quantity), base, k)
        if states[FIRST].step.solve == "relaxed":  # then the weights are those of the violation
            break
    step = Step.joined({quantity: state.step for quantity, state in states.items()})
    return replace(states.pop(FIRST), step=step, others=states)


def _estimate_for_quantity(stepper: Stepper, ledger: Ledger, base: State, quantity: int) -> State:
    """Complete `base` with the bounds and the error estimate of one quantity."""
    surrogates, answer, step = base.surrogates, base.answer, base.step
    transcription, sensitivity = stepper.transcription, base.sensitivity
    assert sensitivity is not None
    qoi = transcription.qoi(answer.solution.x, quantity)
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
        infeasible = answer.penalty > 3 * bound
        step = replace(step, solve="relaxed", note=answer.violations[0], hopeless=infeasible)
    else:
        change = abs(qoi - ledger.steps[-1].qoi) if ledger.steps else math.nan
        step = replace(step, solve="solved", note="", qoi=qoi, change=change, bound=bound)
        checked = _checked_bound(ledger, step) if stepper.method.safeguards else bound
        step = replace(step, error_estimate=max(checked, _SOLVER_ACCURACY * abs(qoi)))
    state = State(surrogates, answer, step, sensitivity, situations, bounds)
    within = step.error_estimate <= stepper.settings.tolerance(qoi)
    if within and stepper.method.safeguards:
        return _with_nonlinear_check(stepper, state, quantity)
    return state


def _with_nonlinear_check(stepper: Stepper, state: State, quantity: int) -> State:
    """Solve again with the surrogates shifted by their error bounds, in each direction.

    An error can move the trajectory to where the weights are quite different. If the QoI then moves
    by more than _NONLINEAR estimates, that change becomes the estimate, and the next point is
    chosen with those weights. If such a solve fails, the estimate is at least twice the tolerance.
    """
    transcription, step = stepper.transcription, state.step
    bounds = [bound for bound in state.bounds if isinstance(bound, MixtureBound)]
    try:
        for side in (1.0, -1.0):
            transcription.use([SideBySide(tuple(bound.worst_case(side))) for bound in bounds])
            answer = stepper.solver.polish(state.answer.solution.point, state.answer.relaxed)
            valid = answer.solved and not (transcription.optimising and answer.violations)
            qoi = transcription.qoi(answer.solution.x, quantity) if valid else math.nan
            moved = abs(qoi - step.qoi)
            if not moved <= _NONLINEAR * state.step.error_estimate:
                unmet = max(2 * stepper.settings.tolerance(step.qoi), state.step.error_estimate)
                estimate = moved if valid else unmet
                state = replace(state, step=replace(step, error_estimate=estimate))
                if valid:
                    weights = stepper.sensitivity(answer, quantity).weights()
                    state = replace(state, shifted_weights=weights)
    finally:
        transcription.use(state.surrogates)
    return state


def _situation(
    stepper: Stepper, index: int, surrogate: Surrogate, weights: Weights, sensitivity: Sensitivity
) -> Situation:
    transcription = stepper.transcription
    slot, timeline = transcription.slots[index], transcription.structure.timeline
    times, quadrature = _end_to_end(slot, timeline), timeline.weights[slot.position]
    situation = Situation(slot.signature.domain, surrogate.errors, weights, times, quadrature)
    situation = replace(situation, explanations=surrogate.explanations)
    if transcription.optimising and sensitivity.qoi_is_cost:
        return replace(situation, displacement=partial(sensitivity.displacement, slot))
    if stepper.settings.strategy == "solution":
        metric = stepper.metric.at(sensitivity.solution.scaled.scaling)
        error = partial(sensitivity.solution_error, slot, metric)
        return replace(situation, solution_error=error)
    return situation


def _end_to_end(slot: Slot, timeline: Timeline) -> Array:
    """The times of the slot's points, moved so that each place begins where the last one ends."""
    times = timeline.times[slot.position]
    shifts = np.append(0.0, np.cumsum(times[slot.lasts[:-1]] - times[slot.firsts[1:]]))
    return times + shifts[slot.place]


def _checked_bound(ledger: Ledger, step: Step) -> float:
    """The bound, raised if recent bounds were too small or if it fell more than predicted.

    A bound far below its forecast depends on an explanation that was fitted to the last sample, and
    that no new sample has tested.
    """
    forecasts = [
        s.forecast for s in ledger.samples if s.step == step.step and s.forecast is not None
    ]
    return max(
        step.bound * _underestimate_factor([*ledger.steps, step]),
        _MIN_FORECAST_SHARE * min(forecasts, default=0.0),
    )


def _underestimate_factor(steps: Sequence[Step]) -> float:
    """The factor by which recent bounds were smaller than twice the next change in the QoI.

    A step's factor is halved with each later step. The result is between 1 and 100.
    """
    factor, floor = 1.0, 10 * _SOLVER_ACCURACY * abs(steps[-1].qoi) or 1e-300
    for before, after in itertools.pairwise(steps[-5:]):
        ratio = 2 * after.change / max(before.bound, floor)
        factor = float(np.fmax(factor / 2, ratio))
    return min(max(factor, 1.0), 100.0)
