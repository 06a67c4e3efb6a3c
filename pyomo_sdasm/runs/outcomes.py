"""Recording outcomes in the ledger, and correcting them when stored output is read again."""

from collections.abc import Mapping
from dataclasses import replace

from pyomo_sdasm.errors import listed
from pyomo_sdasm.evaluation.command import Command
from pyomo_sdasm.evaluation.outcome import Outcome, outcome_of, stored_outcome
from pyomo_sdasm.evaluation.run_once import Task, Truth, read_again
from pyomo_sdasm.modeling.signature import Signature
from pyomo_sdasm.runs.folder import Run
from pyomo_sdasm.runs.ledger import Ledger, Sample

_UNREADABLE = (
    "the Command as it is now finds no outputs for some earlier samples, so their recorded values"
    " stand; to withdraw one, use tell --replace"
)


def task_of(run: Run, sample: Sample, function: Signature, truth: Truth) -> Task:
    inputs, units = run.ledger.inputs_of(sample), run.ledger.units.get(function.name, {})
    return Task(truth, inputs, function.outputs, run.folder_of(sample), units)


def collect(run: Run) -> None:
    """Record the evaluations that finished after the last driver had exited."""
    for sample in run.ledger.select("pending"):
        if outcome := stored_outcome(run.folder_of(sample)):
            record(run, sample, outcome)


def record(run: Run, sample: Sample, outcome: Outcome) -> None:
    ledger, function = run.ledger, run.ledger.code_of(sample)
    if outcome.values and not outcome.values.keys() >= set(function.outputs):
        outcome = outcome_of(outcome.values, function.outputs)  # they changed while it was running
    ledger.settle(sample, _outputs(function, outcome.values), outcome.cause)
    _annotate(sample, function, outcome)
    for failure in ledger.select("failed", function=function):
        if failure.fatal and failure.order > ledger.counted_after:
            stored = outcome if failure is sample else stored_outcome(run.folder_of(failure))
            failure.fatal = not stored or _is_fatal(run, failure, stored)


def _is_fatal(run: Run, sample: Sample, outcome: Outcome) -> bool:
    """Whether a failure is fatal: it stops the run, and `resume` evaluates its point again.

    Missing outputs may mean wrong names, or a solver that gave up at this point. They are not
    fatal once another point has succeeded. Nor are they when a command's run is resumed: new names
    apply to its stored output, so running the program again would only repeat an evaluation.
    """
    if not (outcome.fatal and outcome.incomplete):
        return outcome.fatal
    ledger = run.ledger
    good = ledger.select("ok", function=ledger.code_of(sample))
    resumed = sample.order <= ledger.counted_after
    return not (resumed or any(other.origin != "imported" for other in good))


def reread_outputs(run: Run, function: Signature, truth: Truth | None) -> dict[int, Outcome]:
    """By the sample's number, its stored output as the present command reads it."""
    if not isinstance(truth, Command):
        return {}
    samples = run.ledger.select("ok", "failed", function=function)
    found = {s.number: read_again(task_of(run, s, function, truth)) for s in samples}
    return {number: outcome for number, outcome in found.items() if outcome}


def apply_rereads(run: Run, command: Command, outcomes: Mapping[int, Outcome]) -> None:
    """Correct the samples that now read differently, except those that came from a table."""
    ledger, changed = run.ledger, []
    samples = [s for s in ledger.samples if s.number in outcomes and not s.from_table]
    for sample in samples:
        outcome, function = outcomes[sample.number], ledger.code_of(sample)
        old, new = ledger.values_of(sample), outcome.values or {}
        if old and not new and not command._reported_failure(run.folder_of(sample)):
            # The files may have been deleted, or the new parser may be the one at fault.
            sample.notes = [_UNREADABLE]
            continue
        if new and not old and _is_superseded(ledger, sample):
            continue
        if bool(old) != bool(new) or any(new.get(name, old[name]) != old[name] for name in old):
            ledger.correct(
                sample, _outputs(function, new), outcome.cause, "reading the output again"
            )
            changed.append(sample)
        sample.cause = outcome.cause
        _annotate(sample, function, replace(outcome, values=new and sample.derivatives | new))
    for sample in samples:
        sample.fatal = sample.fatal and _is_fatal(run, sample, outcomes[sample.number])
    if changed:
        numbers = listed((sample.number for sample in changed), 8)
        ledger.note(f"The kept output was read again, which changed these samples: {numbers}.")


def _is_superseded(ledger: Ledger, failed: Sample) -> bool:
    others = ledger.select("ok", "pending", function=ledger.code_of(failed))
    return any(other.inputs == failed.inputs for other in others)


def _outputs(function: Signature, values: Mapping[str, float] | None) -> list[float] | None:
    return [values[name] for name in function.outputs] if values else None


def _annotate(sample: Sample, function: Signature, outcome: Outcome) -> None:
    names, values = function.possible_derivatives, outcome.values or {}
    sample.derivatives = {name: values[name] for name in names if name in values}
    sample.notes, sample.fatal = outcome.notes, outcome.fatal
