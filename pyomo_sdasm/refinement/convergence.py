"""What `converged` means, and every other verdict on a run."""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

from pyomo_sdasm.adaptation.mesh_solution import MeshSolution
from pyomo_sdasm.modeling.signature import CHEAP
from pyomo_sdasm.refinement.case import Case
from pyomo_sdasm.refinement.estimate import State, Weighed
from pyomo_sdasm.refinement.fitting import has_enough_samples
from pyomo_sdasm.refinement.targets import Target
from pyomo_sdasm.refinement.verdicts import (
    Reason,
    Verdict,
    evaluation_failed,
    mesh_limit,
    unsolved,
)
from pyomo_sdasm.results.case_results import Outcome
from pyomo_sdasm.runs.ledger import Ledger
from pyomo_sdasm.runs.settings import Settings
from pyomo_sdasm.runs.steps import Step

FEWEST_SAMPLES = 2  # of each function, for a surrogate

# Steps in a row after which more samples are unlikely to help.
_FAILED_SOLVES, _INFEASIBLE_STEPS, _MESH_LIMITED_STEPS = 5, 3, 2

_CONVERGED = Verdict("converged", "The error estimate meets the tolerance.")
_WAITING = Verdict("waiting", "No point is outstanding. Use ask to get the next one.")
_NO_INFORMATION = Verdict(
    "no_information", "No point was found whose evaluation would reduce the error."
)


def verdict(
    case: Case,
    ledger: Ledger,
    state: State | None,
    unsampled: Callable[[Weighed], bool],
    no_useful_point: bool,
) -> Verdict:
    """Where a run stands, pending evaluations aside. It is `waiting` if it should go on.

    A run has converged once, for every quantity and limit, the errors of the surrogates and of the
    mesh together meet the tolerance, the last sample has confirmed that, and no place that may
    matter is `unsampled`. If no further sample could tell anything, the first of these is enough.
    """
    settings, adapting = case.method.settings, case.method.adapting
    can_go_on = ledger.asked < settings.budget and not no_useful_point
    if failure := failed_evaluations(ledger, settings):
        return failure
    if state is None:
        return _WAITING if can_go_on else _too_few_samples(ledger)

    def lately(count: int, holds: Callable[[Step], object]) -> bool:
        steps = ledger.steps[-count:]
        return has_enough_samples(ledger) and len(steps) == count and all(map(holds, steps))

    reasons = dict(_reasons(case, ledger, state, unsampled))
    if state.step.solve != "solved":
        stuck = lately(_FAILED_SOLVES, lambda step: step.solve == "failed" and not step.astray)
        inputs = sum(len(function.inputs) for function in ledger.signatures)
        stuck = stuck or lately(_FAILED_SOLVES * (2 + inputs), lambda step: step.solve == "failed")
        stuck = stuck or lately(_INFEASIBLE_STEPS, lambda step: step.certainly_infeasible)
        found = _WAITING if can_go_on and not stuck else unsolved(state.solution, adapting)
        return replace(found, reasons=reasons)
    limit = limited_by_mesh(case.targets, state.step)
    if limit and lately(_MESH_LIMITED_STEPS, lambda step: limited_by_mesh(case.targets, step)):
        return limit
    if not reasons:
        return _CONVERGED
    if can_go_on:
        return replace(_WAITING, reasons=reasons)
    if limit:
        return limit
    if not no_useful_point:
        return Verdict(
            "budget_spent", f"The budget of {settings.budget} evaluations is spent.", reasons
        )
    if Reason.ABOVE_TOLERANCE in reasons.values():
        return replace(_NO_INFORMATION, reasons=reasons)
    return _CONVERGED


def of_all_cases(nominal: Verdict, outcomes: Sequence[Outcome]) -> Verdict:
    """A good verdict stands only if it holds for every case that has an answer in the domain."""
    counts = Counter(outcome.status for outcome in outcomes)
    if short := counts["unconverged"]:
        return replace(_NO_INFORMATION, warning=f"{short} cases do not meet the tolerance.")
    if limited := counts["mesh_limit"]:
        return Verdict("mesh_limit", f"In {limited} cases the mesh cannot meet the tolerance.")
    good = counts[nominal.status]
    return replace(
        nominal, message=f"{nominal.message[:-1]}, in {good} of {len(outcomes)} cases too."
    )


def exact_verdict(case: Case, found: MeshSolution) -> Verdict:
    """Of a solve with the true functions. An error within the solver's accuracy is accepted."""
    if found.outcome != "solved":
        return unsolved(found, case.method.adapting)
    for k, (target, error) in enumerate(zip(case.quantities, found.mesh_errors)):
        if error > max(target.tolerance(found.qois[k]), found.noise(k)):
            return mesh_limit(error, found.mesh_trouble)
    return Verdict("solved", "Solved with the true functions.")


def _reasons(
    case: Case, ledger: Ledger, state: State, unsampled: Callable[[Weighed], bool]
) -> Iterator[tuple[Target, Reason]]:
    step = state.step
    targets = [*case.targets, *state.further]
    targets = targets if step.solve == "solved" else [each.target for each in state.weighed]
    for target in sorted(targets, key=lambda target: -target.urgency(step[target.name])):
        if not target.meets(step[target.name]):
            yield target, Reason.ABOVE_TOLERANCE
        elif not (target.counts and (weighed := state.weighed_for(target))):
            continue
        elif not _is_confirmed(ledger, target, case.method.safeguards):
            yield target, Reason.UNCONFIRMED
        elif not target.is_limit and unsampled(weighed):
            yield target, Reason.UNSAMPLED


def _is_confirmed(ledger: Ledger, target: Target, twice: bool) -> bool:
    """Whether the last step used all samples, and changed the target no more than was expected.

    With `twice`, the step before must have met the tolerance too, so that a new sample tested that.
    Only a true sample is a test, so steps that added cheap ones alone count as part of the last.
    """
    steps = ledger.comparable_steps
    last = len(steps) - 1
    while last > 0 and steps[last].adds_only_cheap_to(steps[last - 1]):
        last -= 1
    if last < 1 or steps[-1].samples != len(ledger.select("ok")):
        return False
    before, change = steps[last - 1][target.name], sum(s[target.name].change for s in steps[last:])
    tolerance = target.tolerance(steps[-1][target.name].qoi)
    if twice:
        return before.error_estimate <= tolerance >= change
    return change <= min(3 * tolerance, max(tolerance, before.error_estimate))


def limited_by_mesh(targets: Sequence[Target], step: Step) -> Verdict | None:
    """If the mesh cannot be made to meet a target's tolerance, and has the larger error."""
    for target in targets if step.mesh_trouble else ():
        reading = step[target.name]
        tolerance, error = target.tolerance(reading.qoi), reading.mesh_error
        # Where a finer mesh does not solve, a poor surrogate may be the cause.
        larger = max(tolerance, error) if math.isfinite(error) else tolerance
        counts = target.counts and not (target.is_limit and math.isnan(error))
        if counts and not error < 0.9 * tolerance and reading.error_estimate <= larger:
            return mesh_limit(error, step.mesh_trouble, target if target.is_limit else None)
    return None


def failed_evaluations(ledger: Ledger, settings: Settings) -> Verdict | None:
    """If failures must stop the run. Then even pending requests must not be started."""
    for function in ledger.codes:
        streak, is_cheap = ledger.streak(function), function.fidelity == CHEAP
        if fatal := [sample for sample in streak if sample.fatal]:
            which = "cheap code" if is_cheap else "true function"
            return evaluation_failed(f"The {which} must be fixed first", ledger, fatal[0])
        points = sum(ledger.retries_before(sample) >= settings.retries for sample in streak)
        if points >= settings.max_failures and not is_cheap:  # the run goes on without that
            many = f"{len(streak)} evaluations in a row failed. The last"
            opening = many if streak[1:] else "An evaluation failed"
            return evaluation_failed(opening, ledger, streak[-1])
    return None


def _too_few_samples(ledger: Ledger) -> Verdict:
    opening = f"The budget ended before each function had {FEWEST_SAMPLES} successful evaluations"
    if failed := ledger.select("failed"):
        return evaluation_failed(f"{opening}. The last failure", ledger, failed[-1])
    return Verdict("evaluation_failed", f"{opening}. Resume with a larger budget.")
