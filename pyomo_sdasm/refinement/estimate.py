"""From a solution to each target's weights, and to an estimate of the surrogates' effect on it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from pyomo_sdasm.acquisition.mixture import MixtureBound
from pyomo_sdasm.acquisition.pointwise import PointwiseBound
from pyomo_sdasm.acquisition.situation import Situation
from pyomo_sdasm.acquisition.stretches import Blind, blind_stretch
from pyomo_sdasm.adaptation.mesh_solution import SOLVER_ACCURACY, MeshSolution
from pyomo_sdasm.adaptation.summits import Rival, Spread
from pyomo_sdasm.arrays import Array
from pyomo_sdasm.learning.calibration import after_shifted_solve
from pyomo_sdasm.modeling.signature import Signature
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

_NEAR = 0.1  # of what a limit allows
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
    bound: float  # the sum of the bounds, less any gap to the highest point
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
    further: Sequence[Target] = ()  # those of the working set of cases

    @property
    def answer(self) -> Answer:
        return self.solution.answer

    def weighed_for(self, target: Target) -> Weighed | None:
        return next((each for each in self.weighed if each.target == target), None)


def weigh(
    case: Case,
    fits: Sequence[Fitted],
    ledger: Ledger,
    found: MeshSolution,
    before: Mapping[str, float],
) -> State:
    """The state after a solve. `before` has the quantities' values in the last step."""
    answer, readings = found.answer, {target.name: Reading() for target in case.targets}
    counts = len(ledger.steps), ledger.evaluations, len(ledger.select("ok"))
    step = Step(*counts, found.outcome, answer.solution.iterations, readings=readings)
    step = replace(step, elements=len(found.structure.spans))
    if step.solve == "failed":
        return State(fits, found, replace(step, note=answer.solution.status))
    weigher, sensitivities = _Weigher(case, fits, ledger, found), case.sensitivities(found)
    if step.solve == "relaxed":
        violation = weigher.weigh(case.targets[0], sensitivities[0])  # all have its weights
        certain = answer.penalty > _CERTAIN * (violation.bound + violation.blind_error)
        step = replace(step, note=answer.violations[0], certainly_infeasible=certain)
        return State(fits, found, step, [violation])
    weighed = []
    for target, of, qoi in zip(case.quantities, sensitivities, found.qois.tolist()):
        one = weigher.quantity(target, of)
        estimate = max(one.bound + one.blind_error, SOLVER_ACCURACY * abs(qoi))
        reading = Reading(qoi, estimate, abs(qoi - before.get(target.name, np.nan)), one.bound)
        checked = case.method.safeguards and case.is_nominal and target.counts
        if checked and target.surrogate_meets(reading):
            one, reading = _after_shifted_solves(case, found, one, reading)
        readings[target.name] = reading
        weighed.append(one)
    for target in case.limits:
        readings[target.name], near = weigher.limit(target, sensitivities[0])
        weighed += near
    return State(fits, found, step, weighed)


@dataclass(frozen=True)
class _Weigher:
    """Weighs the targets of one solution."""

    case: Case
    fits: Sequence[Fitted]
    ledger: Ledger
    found: MeshSolution

    @cached_property
    def _spread(self) -> Spread:
        return Spread(self.found, [fit.surrogate for fit in self.fits])

    def quantity(self, target: Target, of: Sensitivity) -> Weighed:
        course = self.found.structure.quantities[self.case.quantities.index(target)]
        rivals = self._spread.peak_rivals(course, of) if len(course.rows) > 1 else ()
        found = max((self.weigh(target, of, r) for r in (None, *rivals)), key=lambda w: w.bound)
        situations = [replace(now, anywhere=len(course.rows) > 1) for now in found.situations]
        return replace(found, situations=situations)

    def limit(self, target: Target, of: Sensitivity) -> tuple[Reading, list[Weighed]]:
        """One that is far from its bound needs no weights."""
        excess = self.found.excesses[target.name]
        estimate, point = self._spread.of_limit(excess)
        near = []
        if estimate > _NEAR * target.tolerance(excess.at_points):
            near = [self.weigh(target, of, self._spread.limit_rival(excess, point))]
            estimate = max(near[0].bound + near[0].blind_error, estimate)
        return Reading(excess.at_points, estimate, 0.0, estimate), near

    def weigh(self, target: Target, of: Sensitivity, rival: Rival | None = None) -> Weighed:
        case, fits, ledger, structure = self.case, self.fits, self.ledger, self.found.structure
        situations, (gap, all_weights) = [], rival or Rival(0.0, of.weights())
        for slot, fit, weights in zip(structure.slots, fits, all_weights):
            times = _end_to_end(slot, structure.timeline)
            quadrature = np.append(structure.timeline.weights, 1.0)[slot.position]
            now = Situation(slot.signature.domain, fit.surrogate.errors, weights, times, quadrature)
            now = replace(now, explanations=fit.surrogate.explanations, idle=fit.idle)
            if structure.optimising and of.qoi_is_cost and not rival:
                now = replace(now, displacement=partial(of.displacement, slot))
            elif case.method.settings.strategy == "solution":
                metric = WeightMatrix(self.found.transcription).at(of.solution.scaled.scaling)
                now = replace(now, solution_error=partial(of.solution_error, slot, metric))
            situations.append(now)
        bounds = [case.method.bound(situation) for situation in situations]
        bound = sum(each.estimate for each in bounds)
        blind = [_blind(case, ledger, *pair) for pair in zip(ledger.signatures, situations)]
        set_aside = [fit.set_aside for fit in fits]
        return Weighed(
            target, of, situations, bounds, blind, set_aside, float(np.maximum(bound - gap, 0.0))
        )


def _blind(case: Case, ledger: Ledger, function: Signature, now: Situation) -> Blind:
    tried = ledger.tried(function)
    failed = tried.failed if case.method.safeguards else tried.failed[:0]
    return blind_stretch(now, ledger.points(function, "ok"), failed)


def _end_to_end(slot: Slot, timeline: Timeline) -> Array:
    """The times of the slot's points, moved so that each place begins where the last one ends."""
    times = timeline.times[slot.position]
    shifts = np.append(0.0, np.cumsum(times[slot.lasts[:-1]] - times[slot.firsts[1:]]))
    return times + shifts[slot.place]


def _after_shifted_solves(
    case: Case, found: MeshSolution, weighed: Weighed, reading: Reading
) -> tuple[Weighed, Reading]:
    """Solve again with the surrogates shifted by their error bounds, in each direction.

    If that raises the estimate, the next point is chosen with the weights of that solution.
    """
    quantity = case.quantities.index(weighed.target)
    tolerance = weighed.target.tolerance(reading.qoi)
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
