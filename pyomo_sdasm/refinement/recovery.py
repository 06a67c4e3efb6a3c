"""The last answer that a run had, for when its later solves have failed."""

from dataclasses import replace

from pyomo_sdasm.refinement.case import Case
from pyomo_sdasm.refinement.estimate import State
from pyomo_sdasm.refinement.fitting import Fitter
from pyomo_sdasm.refinement.step import take_step
from pyomo_sdasm.runs.folder import Run
from pyomo_sdasm.runs.starts import kept_start


def last_solved(
    case: Case, fitter: Fitter, run: Run, failed: State
) -> tuple[State, frozenset[int]] | None:
    """The last solved step, taken again, and the samples that it leaves out.

    Those came later, and may contradict it. So each estimate is at least twice their effect to
    first order: the weights times the change in the surrogates.
    """
    ledger = run.ledger
    if not (solved := [step for step in ledger.comparable_steps if step.solve == "solved"]):
        return None
    later = sorted(ledger.select("ok"), key=lambda sample: sample.order)[solved[-1].samples :]
    left_out = ledger.left_out | {sample.number for sample in later}
    past = replace(ledger, steps=ledger.steps[: solved[-1].step], left_out=left_out)
    state = take_step(case, fitter, past, kept_start(run.path, len(ledger.steps)))
    if state.step.solve != "solved":
        return None
    readings = dict(state.step.readings)
    for weighed in state.weighed:
        effect, reading = 0.0, readings[weighed.target.name]
        for now, old, new in zip(weighed.situations, state.fits, failed.fits):
            before, after = (fit.surrogate.jet(now.weights.points, 0).values for fit in (old, new))
            effect += float((now.weights.values * (after - before)).sum())
        estimate = max(reading.error_estimate, 2 * abs(effect))
        readings[weighed.target.name] = replace(reading, error_estimate=estimate)
    step = replace(state.step, readings=readings).counted_as(solved[-1])
    return replace(state, step=step), left_out
