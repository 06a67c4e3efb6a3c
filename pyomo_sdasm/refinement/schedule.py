"""When a step spends time on the mesh and on other starts. None of it costs an evaluation."""

import math
from dataclasses import dataclass, replace
from functools import partial

from pyomo_sdasm.adaptation.adapter import Goal
from pyomo_sdasm.adaptation.mesh_solution import MeshSolution
from pyomo_sdasm.refinement.case import Case
from pyomo_sdasm.refinement.choosing.astray import least_known_of, leaves_domain
from pyomo_sdasm.refinement.estimate import State
from pyomo_sdasm.refinement.fitting import FEW, has_enough_samples
from pyomo_sdasm.refinement.targets import mesh_goals, surrogates_meet
from pyomo_sdasm.runs.ledger import Ledger
from pyomo_sdasm.runs.steps import Step


@dataclass(frozen=True)
class Schedule:
    """For the step after the ledger's last."""

    case: Case
    ledger: Ledger

    @property
    def _began_with_few_samples(self) -> bool:
        """Such a surrogate can keep IPOPT busy for hundreds of iterations, and its optimum is a
        worse start than the user's guess. So the first solve is brief, and the second is cold."""
        ledger, method = self.ledger, self.case.method
        samples = ledger.steps[0].samples if ledger.steps else len(ledger.select("ok"))
        few = samples < sum(len(function.inputs) + FEW for function in ledger.signatures)
        return few and method.optimising and method.safeguards

    @property
    def brief(self) -> bool:
        return self._began_with_few_samples and not self.ledger.steps and not self._budget_is_spent

    @property
    def cold(self) -> bool:
        """Whether the last step's solution is no guide to this one."""
        second = self._began_with_few_samples and len(self.ledger.steps) == 1
        return second or self.ledger.is_astray

    def passes_frontier(self, found: MeshSolution) -> bool:
        """Once the budget is spent, all that remains is to try for an answer."""
        if self._budget_is_spent:
            return False
        point = least_known_of(self.case.method, self.ledger, found)
        return point is not None and point.is_frontier

    def judged(self, state: State) -> State:
        """A simulation is astray if it passes a frontier, and then fails or has a wild answer."""
        found, step = state.solution, state.step
        readings = [(target, step[target.name]) for target in self.case.quantities]
        wild = any(r.bound > max(abs(r.qoi), t.tolerance(0.0)) for t, r in readings)
        lost = any(math.isnan(r.bound) for _, r in readings) or (wild and leaves_domain(found))
        return replace(state, step=replace(step, astray=lost and self.passes_frontier(found)))

    @property
    def _budget_is_spent(self) -> bool:
        return self.ledger.cost("ok") + 1 > self.case.method.settings.budget

    def met(self, step: Step) -> bool:
        return surrogates_meet(self.case.targets, step)

    def _may_be_last(self, step: Step) -> bool:
        return self._budget_is_spent or self.met(step)

    def adapts(self, step: Step) -> bool:
        failed, enough = step.solve == "failed", has_enough_samples(self.ledger, FEW)
        due = (enough or failed or self._may_be_last(step)) and not step.astray
        return self.case.method.adapting and due

    def mesh_goal(self, step: Step) -> Goal:
        estimates = [step[target.name].bound for target in self.case.quantities]
        trusted = has_enough_samples(self.ledger) and not self.ledger.is_astray
        early = not (trusted or self.met(step))
        errors = partial(mesh_goals, self.case.quantities, estimates)
        limits = {target.name: target.tolerance for target in self.case.limits if self.met(step)}
        final = self._may_be_last(step)
        return Goal(errors, final, early, limits=limits, blames_functions=self.passes_frontier)

    def rechecks(self, step: Step) -> bool:
        """The mesh and the starts: at steps 4, 8, 16, ..., before stopping, and while astray."""
        due = step.step > 2 and step.step.bit_count() == 1
        return due or self.met(step) or self.ledger.is_astray

    def restarts(self, step: Step) -> bool:
        explored = any((s.origin, s.step) == ("explore", step.step) for s in self.ledger.samples)
        due = explored or step.certainly_infeasible or self.rechecks(step) or self.thorough(step)
        return due and self.case.method.optimising and self.case.method.safeguards

    def thorough(self, step: Step) -> bool:
        """Whether the budget is spent, the tolerance is newly met, or three steps had no answer."""
        steps = self.ledger.steps
        newly_met = self.met(step) and not any(map(self.met, steps[-1:]))
        stuck = sum(s.certainly_infeasible or s.solve == "failed" for s in [*steps[-2:], step])
        return self._budget_is_spent or newly_met or stuck == 3
