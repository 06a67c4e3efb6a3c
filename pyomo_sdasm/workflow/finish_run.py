"""The result of a study or a solve that has stopped, with its warnings."""

import logging
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial

from pyomo_sdasm.adaptation.mesh_solution import MeshSolution
from pyomo_sdasm.adaptation.summits import Spread
from pyomo_sdasm.modeling.signature import CHEAP, TRUE
from pyomo_sdasm.nlp.scaled import Point
from pyomo_sdasm.nlp.threads import one_thread
from pyomo_sdasm.refinement.ask_tell import Study
from pyomo_sdasm.refinement.case import Case
from pyomo_sdasm.refinement.coverage import blind_stretches, invalid_stretches, widest_gaps
from pyomo_sdasm.refinement.families.family import Family
from pyomo_sdasm.refinement.families.members import Members
from pyomo_sdasm.refinement.families.sweep import Sweep
from pyomo_sdasm.refinement.findings import findings, suspects
from pyomo_sdasm.refinement.targets import limit_rtol
from pyomo_sdasm.refinement.verdicts import Verdict
from pyomo_sdasm.results.case_results import Cases, Outcome, case_table, case_warnings
from pyomo_sdasm.results.result import FAILURES, SHOWN, Result
from pyomo_sdasm.results.solution_review import Review, with_solution
from pyomo_sdasm.results.storage import so_far, store
from pyomo_sdasm.runs.starts import Start
from pyomo_sdasm.structure.series import unit_of
from pyomo_sdasm.surrogates.interpolant import KernelSurrogate
from pyomo_sdasm.transcription.settings import members_of

_log = logging.getLogger("pyomo_sdasm")


@one_thread
def conclude(study: Study, verdict: Verdict) -> Result:
    """Make the result, and store it."""
    state, case = study.state, study.case
    result = described(so_far(study.run), case, verdict)
    if state is not None:
        context = replace(result._context, suspects=suspects(study.ledger, state))
        result = replace(result, _context=context, _surrogates=lambda: state.answer.functions)
        if state.step.solve == "solved":
            result = replace(result, widest_gap=widest_gaps(study.ledger, state))
            estimates = {name: each.error_estimate for name, each in state.step.readings.items()}
            surrogates = [fit.surrogate for fit in state.fits]
            result = reviewed(
                result, case, state.solution, surrogates, estimates, state.step.rivals
            )
    result = replace(result, warnings=(*result.warnings, *_run_warnings(study, verdict)))
    if state is None or state.step.solve != "solved":
        result = replace(result, warnings=(*case.problem._plan.notes, *result.warnings))
    if state is not None and verdict.status != "converged":
        stretches = list(blind_stretches(study.ledger, state))
        message = " ".join([*stretches, result.message])
        result = replace(result, message=message, warnings=(*stretches, *result.warnings))
    if study.family:
        members = study.family.members(state, study.ledger) if state else None
        result = with_cases(result, study.family, members, study.sweep)
    store(result, study.run)
    return result


def with_cases(
    result: Result, family: Family, members: Members | None, sweep: Sweep | None
) -> Result:
    """All cases are solved only once a run has stopped with an answer."""
    names = [target.name for target in family.nominal.quantities]
    if not (members and sweep):
        status = result.status if result.status == "waiting" else "unsolved"
        return replace(
            result, cases=case_table(family.table, [Outcome(status)] * len(family.rows), names, [])
        )
    outcomes = list(sweep.outcomes)
    if result.status not in ("converged", "mesh_limit"):  # nothing has confirmed the estimates
        outcomes = [
            replace(e, status="unconverged") if e.status == "converged" else e for e in outcomes
        ]

    def solved(blank: Result, k: int) -> Result:
        case, kept = family.nominal.at(family.rows[k]), outcomes[k]
        start = Start(Point(kept.x.astype(float)), tuple(map(tuple, kept.ends)))
        state = one_thread(members.weighed)(case, start, {})
        if state.step.solve != "solved":
            state = one_thread(members.finished)(case, members.start)
        estimates = {name: reading.error_estimate for name, reading in state.step.readings.items()}
        surrogates = [fit.surrogate for fit in members.fits]
        return reviewed(
            replace(blank, warnings=()), case, state.solution, surrogates, estimates, []
        )

    table = case_table(family.table, outcomes, names, list(result.limits.index[:SHOWN]))
    units = {
        name: unit_of(members_of(family.nominal.problem.model, name)[0]) for name in family.table
    }
    return replace(
        result,
        cases=table,
        units={name: unit for name, unit in units.items() if unit} | dict(result.units),
        warnings=(*result.warnings, *case_warnings(table, outcomes)),
        _cases=Cases(lambda: outcomes, solved, sweep.files),
    )


def described(result: Result, case: Case, verdict: Verdict) -> Result:
    """With its status, and the names and the mesh of the problem."""
    meshes = case.own.structure.meshes
    context = replace(
        result._context,
        model=case.problem._model_name,
        quantity=case.problem._quantity_name,
        quantities=[target.name for target in case.quantities],
        ncp=[int(mesh.ncp) for mesh in meshes],
        first_nfe=[mesh.nfe for mesh in meshes],
    )
    return replace(result, status=verdict.status, message=verdict.message, _context=context)


def reviewed(
    result: Result,
    case: Case,
    found: MeshSolution,
    surrogates: Sequence[KernelSurrogate],
    estimates: Mapping[str, float],
    rivals: Sequence[float],
) -> Result:
    """With a valid solution. A solve with the true functions has no surrogates and no estimates."""
    sensitivity, spread = case.sensitivities(found)[0], Spread(found, surrogates)
    result, found = _with_mesh_warnings(result, case, found, estimates)
    rtol = partial(limit_rtol, given=case.method.settings.tolerance)
    return with_solution(result, Review(found, sensitivity, spread, estimates, rivals, rtol))


def _with_mesh_warnings(
    result: Result, case: Case, found: MeshSolution, estimates: Mapping[str, float]
) -> tuple[Result, MeshSolution]:
    """A mesh that was not adapted is measured here, and its errors are added to the solution."""
    warnings = []
    if result.status == "mesh_limit":
        warnings = [result.message]
    elif case.method.mesh_check and result.status != "waiting":
        if not case.method.adapting:
            found = case.adapter.estimated(found)
        elif (
            found.finer is None and math.inf not in found.mesh_errors
        ):  # they are an earlier step's
            found = replace(case.adapter.estimated(found), mesh_errors=found.mesh_errors)
        if math.inf in found.mesh_errors:
            warnings = [f"The mesh's error is unknown: {found.mesh_trouble}."]
        elif not case.method.adapting:
            warnings = list(_large_mesh_errors(case, found, estimates))
    return replace(result, warnings=(*result.warnings, *warnings)), found


def _large_mesh_errors(
    case: Case, found: MeshSolution, estimates: Mapping[str, float]
) -> Iterator[str]:
    meshes = found.structure.meshes
    for k, (target, qoi, error) in enumerate(zip(case.quantities, found.qois, found.mesh_errors)):
        round_off, estimate = 1e-8 * max(abs(qoi), found.size(k)), estimates.get(target.name, 0.0)
        if error > max(estimate or 1e-3 * abs(qoi), target.tolerance(qoi), round_off):
            which = f" in '{target.name}'" if case.quantities[1:] else ""
            beyond = f" exceeds the surrogate's ({estimate:.2g})" if estimate else " is large"
            yield (
                f"The mesh's error{which} (about {error:.2g}){beyond}. For a better answer give a"
                " tolerance (rtol), which adapts the mesh, or raise nfe in"
                f" sd.{'Phase' if len(meshes) > 1 else 'Problem'}, now"
                f" {', '.join(str(mesh.nfe) for mesh in meshes)}."
            )


def _run_warnings(study: Study, verdict: Verdict) -> Iterator[str]:
    ledger = study.ledger
    yield from filter(None, [verdict.warning])
    yield from ledger.warnings()
    for fidelity, kind in ((TRUE, ""), (CHEAP, " of the cheap code")):
        own = [s for s in ledger.samples if s.origin != "imported" and s.fidelity == fidelity]
        failed = [sample for sample in own if sample.status == "failed"]
        if failed and verdict.status != "evaluation_failed":
            share = f"{len(failed)} of {sum(sample.status != 'pending' for sample in own)}"
            yield f"{share} evaluations{kind} failed. The last: {failed[-1].cause}"
    if study.state is not None:
        yield from invalid_stretches(ledger, study.state) if verdict.status == "converged" else ()
        yield from findings(ledger, study.state, verdict)


def log_warnings(result: Result) -> Result:
    """Log any failure and warnings, since a caller in Python may read only `qoi`."""
    if result.status in FAILURES:
        _log.error("%s: %s", result.status, result.message)
    for warning in result.warnings:
        _log.warning("%s", warning)
    return result
