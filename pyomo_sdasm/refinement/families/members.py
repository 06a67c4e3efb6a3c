"""Solving a problem's further cases, each from its nearest solved neighbour."""

import contextlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain

import numpy as np

from pyomo_sdasm.adaptation.adapter import Goal
from pyomo_sdasm.adaptation.mesh_solution import MeshSolution
from pyomo_sdasm.adaptation.summits import Spread
from pyomo_sdasm.arrays import Array
from pyomo_sdasm.errors import EvaluationError, ModelError
from pyomo_sdasm.nlp.threads import one_thread
from pyomo_sdasm.refinement.case import Case
from pyomo_sdasm.refinement.convergence import exact_verdict, limited_by_mesh
from pyomo_sdasm.refinement.estimate import State, weigh
from pyomo_sdasm.refinement.fitting import Fitted
from pyomo_sdasm.refinement.step import with_mesh_errors
from pyomo_sdasm.refinement.targets import MESH_SHARE, limit_rtol, mesh_goals
from pyomo_sdasm.refinement.verdicts import unsolved
from pyomo_sdasm.results.case_results import OUTSIDE, Outcome
from pyomo_sdasm.results.limit_table import LimitReview
from pyomo_sdasm.results.solution_review import domain_warnings
from pyomo_sdasm.results.solution_tables import Tabulator
from pyomo_sdasm.runs.ledger import Ledger
from pyomo_sdasm.runs.starts import Start
from pyomo_sdasm.runs.steps import Reading, Step
from pyomo_sdasm.surrogates.protocol import Smooth
from pyomo_sdasm.transcription.settings import outside_bounds

# Of a further case's tolerance. It is more than the nominal's, so that most can keep that mesh.
CASE_MESH_SHARE = 0.3


@dataclass(frozen=True)
class Members:
    """What all cases share. A solve with the true functions has no fits and no ledger."""

    functions: Sequence[Smooth]
    start: Start  # the nominal solution
    fits: Sequence[Fitted] = ()
    ledger: Ledger | None = None
    has_rivals: bool = False  # whether the nominal case has had several local optima

    def weighed(self, case: Case, start: Start, before: Mapping[str, float]) -> State:
        """On the mesh of `start`. Raises ModelError if the case is evidently infeasible."""
        return self._state(case, self._solved(case, start), before)

    def guiding(self, case: Case, before: Mapping[str, float]) -> State:
        """On the nominal mesh, at the optimum that the samples should serve."""
        if self.has_rivals:
            return self._state(case, self._best(case, self.start, True)[0], before)
        return self.weighed(case, self.start, before)

    def _best(self, case: Case, start: Start, thorough: bool) -> tuple[MeshSolution, bool]:
        """The best optimum from other starts too, and whether there is more than one."""
        found = self._solved(case, start)
        if not (case.method.optimising and case.method.safeguards):
            return found, False
        samples = [fit.surrogate.points for fit in self.fits]
        better, rivals = case.restart(found, samples, thorough, lambda better: better)
        return better or found, bool(rivals)

    def _solved(self, case: Case, start: Start) -> MeshSolution:
        solver = case.adapter.solver(start.ends) or case.own
        return case.adapter.solve(solver, self.functions, start.point, False)

    def _state(self, case: Case, found: MeshSolution, before: Mapping[str, float]) -> State:
        if self.ledger is not None:
            return weigh(case, self.fits, self.ledger, found, before)
        readings = {t.name: Reading(q, 0.0, bound=0.0) for t, q in zip(case.quantities, found.qois)}
        return State((), found, Step(0, 0, 0, found.outcome, 0, readings=readings))

    def finished(self, case: Case, start: Start, thorough: bool = True) -> State:
        """With other starts for an optimum, and with the error of its mesh."""
        found = self._best(case, start, thorough)[0]
        state = self._state(case, found, {})
        if case.method.adapting:
            estimates = [state.step[target.name].bound for target in case.quantities]

            def goals(qois: Array) -> Array:
                return CASE_MESH_SHARE / MESH_SHARE * mesh_goals(case.quantities, estimates, qois)

            limits = {target.name: target.tolerance for target in case.limits if self.fits}
            found = case.adapter.adapt(found, Goal(goals, may_merge=False, limits=limits))
        elif case.method.mesh_check and found.outcome == "solved":
            found = case.adapter.estimated(found)
        state = state if found.answer is state.answer else self._state(case, found, {})
        return with_mesh_errors(state, found)

    @one_thread
    def solve(self, nominal: Case, rows: Array, places: Array) -> list[Outcome]:
        """`places` has the cases' coordinates, in which the nominal lies at the origin.

        A warm start follows one local optimum, although another may have become better. So the
        farthest case gets the full search, and if that finds several optima, then all do.
        """
        thorough, distances = self.has_rivals, np.linalg.norm(places, axis=1)
        if nominal.method.optimising and not thorough:
            with contextlib.suppress(ModelError, EvaluationError):
                thorough = self._best(nominal.at(rows[distances.argmax()]), self.start, True)[1]
        outcomes, starts = dict[int, Outcome](), [self.start] * len(rows)
        while waiting := [k for k in range(len(rows)) if k not in outcomes]:
            k = waiting[distances[waiting].argmin()]
            case = nominal.at(rows[k])
            try:
                state = self.finished(case, starts[k], thorough)
            except (ModelError, EvaluationError) as error:
                status = "solve_failed" if isinstance(error, EvaluationError) else "infeasible"
                outcomes[k] = Outcome(status, " ".join(str(error).split()))
                continue
            outcomes[k] = _outcome(case, state)
            if state.step.solve == "solved":
                reached = Start(state.answer.solution.point, state.solution.structure.ends)
                nearer = (apart := np.linalg.norm(places - places[k], axis=1)) < distances
                starts = [reached if is_nearer else old for is_nearer, old in zip(nearer, starts)]
                distances = np.minimum(distances, apart)
        return [outcomes[k] for k in range(len(rows))]


def _outcome(case: Case, state: State) -> Outcome:
    found, step, method = state.solution, state.step, case.method
    if step.solve != "solved":
        verdict = unsolved(found, method.adapting)
        in_doubt = step.solve == "relaxed" and bool(state.fits) and not step.certainly_infeasible
        causes = [verdict.message]
        if step.solve == "relaxed":
            causes += domain_warnings(found.transcription, found.answer.solution)
        return Outcome(verdict.status, " ".join(causes), math.inf if in_doubt else 0.0)
    spread = Spread(found, [fit.surrogate for fit in state.fits])
    estimates = {name: reading.error_estimate for name, reading in step.readings.items()}
    limits = LimitReview(found, partial(spread.along, held=method.optimising), estimates)
    broken = limits.warnings(partial(limit_rtol, given=method.settings.tolerance))
    cause = next(chain(outside_bounds(found.structure), broken), "")
    status, shortfall = "solved", 0.0
    trouble = limited_by_mesh(case.targets, step) if state.fits else exact_verdict(case, found)
    if outside := next(domain_warnings(found.transcription, found.answer.solution), ""):
        status, cause = OUTSIDE, outside
    elif method.adapting and trouble and trouble.status == "mesh_limit":
        status, cause = trouble.status, trouble.message
    elif state.fits and method.settings.tolerance:
        shortfall = max(target.load(step[target.name]) for target in case.targets)
        status = "converged" if shortfall <= 1 else "unconverged"
    readings = ((target.name, step[target.name]) for target in case.quantities)
    numbers = {name: [r.qoi, r.error_estimate, r.mesh_error] for name, r in readings}
    tabulator = Tabulator.of(found.transcription, found.sensitivities[0])
    trajectory, parameters = tabulator.values(found.structure, found.x)
    tables = limits.rows(), parameters, found.structure.ends, tabulator.columns, trajectory
    return Outcome(status, cause, shortfall, numbers, *tables, found.x.astype(np.float32))
