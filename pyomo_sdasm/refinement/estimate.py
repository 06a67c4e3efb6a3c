"""From a solution to each target's weights, and to an estimate of the surrogates' effect on it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pyomo_sdasm.acquisition.mixture import MixtureBound
from pyomo_sdasm.acquisition.pointwise import PointwiseBound
from pyomo_sdasm.acquisition.situation import Situation
from pyomo_sdasm.acquisition.stretches import Blind, blind_stretch
from pyomo_sdasm.adaptation.mesh_solution import SOLVER_ACCURACY, MeshSolution
from pyomo_sdasm.arrays import Array
from pyomo_sdasm.learning.calibration import after_shifted_solve
from pyomo_sdasm.modeling.function import Signature
from pyomo_sdasm.refinement.case import Case
from pyomo_sdasm.refinement.fitting import Fitted
from pyomo_sdasm.refinement.targets import Target
from pyomo_sdasm.runs.ledger import Ledger
from pyomo_sdasm.runs.steps import Reading, Step
from pyomo_sdasm.sensitivity.analysis import Sensitivity
from pyomo_sdasm.sensitivity.tracking import WeightMatrix
from pyomo_sdasm.solving.answer import Answer
from pyomo_sdasm.structure.layout import Slot
from pyomo_sdasm.structure.timeline import Timeline
from pyomo_sdasm.surrogates.interpolant import SideBySide
from pyomo_sdasm.surrogates.protocol import Weights

_CERTAIN = 3  # a violation of this many bounds is not due to the surrogates


@dataclass(frozen=True)
class Weighed:
    """A target at one solution. Each sequence has an entry for each function."""

    target: Target
    sensitivity: Sensitivity
    situations: Sequence[Situation]
    bounds: Sequence[MixtureBound | PointwiseBound]
    blind: Sequence[Blind]
    set_aside: Sequence[set[int]]  # as in `Fitted`
    bound: float  # the sum of the bounds
    shifted_weights: Sequence[Weights] = ()  # of a solve with shifted surrogates that moved far

    @property
    def blind_error(self) -> float:
        return sum(each.error for each in self.blind)


@dataclass(frozen=True)
class State:
    """All that is known after a step. If the solve failed, no target is weighed."""

    fits: Sequence[Fitted]
    solution: MeshSolution
    step: Step
    weighed: Sequence[Weighed] = ()

    @property
    def answer(self) -> Answer:
        return self.solution.answer


def weigh(
    case: Case, fits: Sequence[Fitted], ledger: Ledger, found: MeshSolution, before: Array
) -> State:
    """The state after a solve. `before` has the targets' values in the last step."""
    answer, readings = found.answer, {target.name: Reading() for target in case.targets}
    counts = len(ledger.steps), ledger.evaluations, len(ledger.select("ok"))
    step = Step(*counts, found.outcome, answer.solution.iterations, readings=readings)
    step = replace(step, elements=len(found.structure.spans))
    if step.solve == "failed":
        return State(fits, found, replace(step, note=answer.solution.status))
    each = map(
        partial(_weighed, case, fits, ledger, found), case.targets, case.sensitivities(found)
    )
    if step.solve == "relaxed":
        violation = next(each)  # all targets then have its weights
        certain = answer.penalty > _CERTAIN * (violation.bound + violation.blind_error)
        step = replace(step, note=answer.violations[0], certainly_infeasible=certain)
        return State(fits, found, step, [violation])
    weighed = []
    for one in each:
        reading = _reading(one, float(found.qois[one.target.quantity]), before)
        if case.method.safeguards and one.target.surrogate_meets(reading):
            one, reading = _after_shifted_solves(case, found, one, reading)
        readings[one.target.name] = reading
        weighed.append(one)
    return State(fits, found, step, weighed)


def _weighed(
    case: Case,
    fits: Sequence[Fitted],
    ledger: Ledger,
    found: MeshSolution,
    target: Target,
    of: Sensitivity,
) -> Weighed:
    situations, timeline = [], found.structure.timeline
    for slot, fit, weights in zip(found.structure.slots, fits, of.weights()):
        times, quadrature = _end_to_end(slot, timeline), timeline.weights[slot.position]
        now = Situation(slot.signature.domain, fit.surrogate.errors, weights, times, quadrature)
        now = replace(now, explanations=fit.surrogate.explanations)
        if found.structure.optimising and of.qoi_is_cost:
            now = replace(now, displacement=partial(of.displacement, slot))
        elif case.method.settings.strategy == "solution":
            metric = WeightMatrix(found.transcription).at(of.solution.scaled.scaling)
            now = replace(now, solution_error=partial(of.solution_error, slot, metric))
        situations.append(now)
    bounds = [case.method.bound(situation) for situation in situations]
    bound = sum(each.estimate for each in bounds)
    bound += sum(fit.cheap_error(now.weights) for fit, now in zip(fits, situations))
    blind = [_blind(case, ledger, *pair) for pair in zip(ledger.signatures, situations)]
    return Weighed(target, of, situations, bounds, blind, [fit.set_aside for fit in fits], bound)


def _blind(case: Case, ledger: Ledger, function: Signature, now: Situation) -> Blind:
    tried = ledger.tried(function)
    failed = tried.failed if case.method.safeguards else tried.failed[:0]
    return blind_stretch(now, ledger.points(function, "ok"), failed)


def _end_to_end(slot: Slot, timeline: Timeline) -> Array:
    """The times of the slot's points, moved so that each place begins where the last one ends."""
    times = timeline.times[slot.position]
    shifts = np.append(0.0, np.cumsum(times[slot.lasts[:-1]] - times[slot.firsts[1:]]))
    return times + shifts[slot.place]


def _reading(weighed: Weighed, qoi: float, before: Array) -> Reading:
    estimate = max(weighed.bound + weighed.blind_error, SOLVER_ACCURACY * abs(qoi))
    return Reading(qoi, estimate, abs(qoi - float(before[weighed.target.quantity])), weighed.bound)


def _after_shifted_solves(
    case: Case, found: MeshSolution, weighed: Weighed, reading: Reading
) -> tuple[Weighed, Reading]:
    """Solve again with the surrogates shifted by their error bounds, in each direction.

    If that raises the estimate, the next point is chosen with the weights of that solution.
    """
    quantity, tolerance = weighed.target.quantity, weighed.target.tolerance(reading.qoi)
    bounds = [bound for bound in weighed.bounds if isinstance(bound, MixtureBound)]
    for side in (1.0, -1.0):
        with case.shifted(found, [SideBySide(tuple(b.worst_case(side))) for b in bounds]) as other:
            solved = other.outcome == "solved"
            moved = float(abs(other.qois[quantity] - reading.qoi)) if solved else np.nan
            estimate = after_shifted_solve(reading.error_estimate, moved, tolerance)
            if solved and estimate > reading.error_estimate:
                weights = case.sensitivities(other)[quantity].weights()
                weighed = replace(weighed, shifted_weights=weights)
            reading = replace(reading, error_estimate=estimate)
    return weighed, reading
