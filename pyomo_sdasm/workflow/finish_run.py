"""The result of a study that has stopped, with its warnings."""

import logging
import math
from collections.abc import Iterator
from dataclasses import replace

from pyomo_sdasm.adaptation.mesh_solution import MeshSolution
from pyomo_sdasm.nlp.threads import one_thread
from pyomo_sdasm.refinement.ask_tell import Study
from pyomo_sdasm.refinement.estimate import State
from pyomo_sdasm.refinement.findings import findings, suspects
from pyomo_sdasm.refinement.stopping import Stop
from pyomo_sdasm.results.result import FAILURES, Result
from pyomo_sdasm.results.solution_review import mesh_review, review
from pyomo_sdasm.results.storage import ledger_fields, store

_log = logging.getLogger("pyomo_sdasm")


@one_thread
def conclude(study: Study, stop: Stop) -> Result:
    """Make the result, and store it."""
    state, fields = study.state, ledger_fields(study.run)
    fields["_context"] = fields["_context"].of(study.stepper.transcription)
    if state is not None:
        wrong = suspects(study.ledger, study.stepper.fitter)
        fields["_context"] = replace(fields["_context"], suspects=wrong)
        fields["_surrogates"] = lambda: state.surrogates
        if state.step.solve == "solved" and state.sensitivity is not None:
            answer = replace(state.answer, rivals=tuple(state.step.rivals))
            found = MeshSolution(study.stepper.solver, answer)
            estimates = [step.error_estimate for step in state.step.each]
            mesh = _mesh_errors(study, state, found, stop)
            fields |= review(found, state.sensitivity, estimates, *mesh)
    fields["warnings"] = (*fields.get("warnings", ()), *_run_warnings(study, stop))
    result = Result(stop.status, stop.message, **fields)
    store(result, study.run)
    return result


def _mesh_errors(
    study: Study, state: State, found: MeshSolution, stop: Stop
) -> tuple[list[float], list[str]]:
    """The mesh's error in each quantity, and any warnings."""
    steps, stepper = state.step.each, study.stepper
    if stepper.adapting:
        errors = [step.mesh_error for step in steps]
        if stop.status == "mesh_limit":
            return errors, [stop.message]
        unknown = math.inf in errors and stop.status != "waiting"
        return errors, [f"The mesh's error is unknown: {state.step.mesh_trouble}."] * unknown
    if not study.method.mesh_check or stop.status == "waiting":
        return [math.nan] * len(steps), []
    estimates = [step.error_estimate for step in steps]
    return mesh_review(stepper.adapter, found, estimates, study.settings.tolerance)


def _run_warnings(study: Study, stop: Stop) -> Iterator[str]:
    ledger = study.ledger
    yield from ledger.warnings()
    failed = [sample for sample in ledger.select("failed") if sample.origin != "imported"]
    if failed and stop.status != "evaluation_failed":
        share = f"{len(failed)} of {ledger.evaluations}"
        yield f"{share} evaluations failed. The last: {failed[-1].cause}"
    if study.state is not None:
        yield from findings(ledger, study.settings, study.stepper.fitter, study.state, stop.status)


def log_warnings(result: Result) -> Result:
    """Log any failure and warnings, since a caller in Python may read only `qoi`."""
    if result.status in FAILURES:
        _log.error("%s: %s", result.status, result.message)
    for warning in result.warnings:
        _log.warning("%s", warning)
    return result
