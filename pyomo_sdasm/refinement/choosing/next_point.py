"""Which point to evaluate next for a target."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pyomo_sdasm.acquisition.exploration import Gaps, most_promising, reach
from pyomo_sdasm.acquisition.search import Scorer
from pyomo_sdasm.acquisition.situation import Situation
from pyomo_sdasm.adaptation.mesh_solution import SOLVER_ACCURACY
from pyomo_sdasm.arrays import Array
from pyomo_sdasm.modeling.signature import TRUE, Signature
from pyomo_sdasm.refinement.case import Case
from pyomo_sdasm.refinement.choosing.astray import OUTSIDE, least_known
from pyomo_sdasm.refinement.choosing.cheap_choice import CheapCodes
from pyomo_sdasm.refinement.choosing.choice import (
    NEGLIGIBLE,
    Choice,
    most_useful,
    random_source,
    search,
)
from pyomo_sdasm.refinement.estimate import Weighed
from pyomo_sdasm.refinement.fitting import has_enough_samples
from pyomo_sdasm.refinement.verdicts import Reason
from pyomo_sdasm.runs.ledger import Ledger
from pyomo_sdasm.sensitivity.hamiltonian import Hamiltonian
from pyomo_sdasm.solving.scaling import cost_size

_EXPLORE_EVERY = 4
_UNSAMPLED = 0.05  # the share of the weight that may lie far from all samples
_BESIDE = 0.2  # of a sample's `reach`
_SPOT_CHECKS = 3
_ROUND_OFF = 1e-5  # relative: a smaller estimate may be the surrogate's own round-off


class Chooser:
    """Chooses for one target of the ledger's last step."""

    def __init__(self, case: Case, ledger: Ledger, weighed: Weighed) -> None:
        self._case, self._ledger, self._weighed = case, ledger, weighed
        self._method, self._settings = case.method, case.method.settings
        self._cheap = CheapCodes(case.method, ledger)
        self._reading = reading = ledger.steps[-1][weighed.target.name]
        noise = SOLVER_ACCURACY * abs(reading.qoi)
        self._at_solver_accuracy = reading.bound <= noise and reading.change <= noise

    def next(self, reason: Reason) -> Choice | None:
        """None if no point can add information."""
        if reason is Reason.UNSAMPLED:
            return self.before_stopping()
        if reason is Reason.ABOVE_TOLERANCE and (first := self._cheap_design()):
            return first
        if self._ledger.is_astray and (first := self._frontier()):
            return first
        tolerance = self._weighed.target.tolerance(self._reading.qoi)
        if self._weighed.blind_error > max(self._weighed.bound, tolerance):
            if choice := self._among_failures():
                return choice
            if tolerance and any(each.failures for each in self._weighed.blind):
                return None  # no other point can lead to convergence
            if tolerance and has_enough_samples(self._ledger):
                return self._widest_gap(_UNSAMPLED)  # a poor surrogate may lead it out of `valid`
        if reason is Reason.UNCONFIRMED and (test := self.before_stopping()):
            return test
        origins = [sample.origin for sample in self._ledger.samples if sample.fidelity == TRUE]
        due = origins[1 - _EXPLORE_EVERY :] == ["refine"] * (_EXPLORE_EVERY - 1)
        due &= not (tolerance and self._ledger.steps[-1].solve == "solved")  # or before stopping
        choice = (
            (due and self._exploration())
            or self._refinement()
            or self._exploration()
            or self._confirmation()
            or self._at_the_edge()
            or self._anywhere()
        )
        if reason is Reason.ABOVE_TOLERANCE and (choice is None or choice.origin == "refine"):
            paid = self._situations() if self._ledger.has_cheap_code else ()
            cheap = (self._cheap.by_bound(*each) for each in paid)
            return self._best([*filter(None, [choice, *cheap])])
        return choice

    def _cheap_design(self) -> Choice | None:
        designs = (self._cheap.design(*each) for each in self._situations())
        return next(filter(None, designs), None) if self._ledger.has_cheap_code else None

    def before_stopping(self) -> Choice | None:
        """A point that the bound does not ask for, but that `converged` needs."""
        if not self._method.safeguards:
            return None
        return (
            self._second_opinion()
            or self._spot_check()
            or self._exploration()
            or self._frontier()
            or self._at_the_edge()
            or self._widest_gap(_UNSAMPLED)
        )

    def _frontier(self) -> Choice | None:
        """Even a small bound does not hold past one: an unknown tiny rate may start a growth."""
        of, outputs = self._weighed.sensitivity, [s.explanations for s in self._weighed.situations]
        point = least_known(self._method, self._ledger, of.structure, of.solution.x, outputs)
        if not (point and point.is_frontier):
            return None
        allowed = self._ledger.is_astray or self._may_explore(point.choice.function)
        return self._cheap.scouting(point.choice) if allowed else None

    def _second_opinion(self) -> Choice | None:
        """A point beside an evaluation that the fit takes to be wrong, if none has followed there.

        It may instead have found a narrow peak, or shown that imported rows are out of date.
        """
        for (function, now), set_aside in zip(self._situations(), self._weighed.set_aside):
            good, tried = self._ledger.select("ok", function=function), self._ledger.tried(function)
            path = function.domain.clip(now.weights.points)
            beside = _BESIDE * reach(function.domain.to_unit(path))
            for k in (k for k in sorted(set_aside) if good[k].origin != "imported"):
                at = np.array([good[k].inputs])
                later = np.reshape([s.inputs for s in good[k + 1 :]], (-1, at.size))
                others = np.vstack([later, self._ledger.points(function, "pending", "failed")])
                if tried.distance(at, others).min(initial=np.inf) > 1.5 * beside:
                    gaps = np.maximum(tried.distance(at, path)[0], 1e-12)
                    j = np.argmin(np.abs(gaps - beside))
                    point = at + (path[j] - at) * min(beside / gaps[j], 1.0)
                    if tried.gain_factor(point).item() > 0:
                        return Choice(function, point[0], "refine")
        return None

    def _spot_check(self) -> Choice | None:
        """Imported rows are trusted once a few evaluations along the trajectory agree with them."""
        for function, situation in self._situations():
            known = self._ledger.select("ok", "pending", function=function)
            own = [sample.inputs for sample in known if sample.origin != "imported"]
            if 0 < len(own) < min(_SPOT_CHECKS, len(known)):
                point, gain = self._search(function, situation, Gaps(situation, np.array(own)))
                if gain > 0:
                    return Choice(function, point, "refine")
        return None

    def _among_failures(self) -> Choice | None:
        """The least tried point of a blind stretch, until `max_failures` have failed there."""
        k = int(np.argmax([each.error for each in self._weighed.blind]))
        function, blind = self._ledger.signatures[k], self._weighed.blind[k]
        tried = self._ledger.tried(function)
        gaps = tried.distance(blind.near, np.vstack([tried.taken, tried.failed])).min(axis=1)
        if blind.failures >= self._settings.max_failures or not gaps.max(initial=0.0):
            return None
        return Choice(function, blind.near[gaps.argmax()], "refine")

    def _confirmation(self) -> Choice | None:
        """A sample to test a bound that meets the tolerance but is not yet confirmed."""
        reading, pending = self._reading, self._ledger.select("pending")
        met = reading.bound <= self._weighed.target.tolerance(reading.qoi)
        return self._widest_gap(-1.0) if met and not (pending or self._at_solver_accuracy) else None

    def _at_the_edge(self) -> Choice | None:
        """The point of the domain nearest to where the trajectory is farthest outside it.

        Often the surrogate's error is the cause, as when a rate stays positive after its reactant
        is used up. The weights are then those of a wrong trajectory, and may not show the error.
        """
        for function, situation in self._situations():
            domain, path = situation.domain, situation.weights.points
            outside = domain.excess(path)
            edge, tried = domain.clip(path[[outside.argmax()]]), self._ledger.tried(function)
            new = tried.clearance(edge).item() > OUTSIDE and tried.gain_factor(edge).item() > 0.5
            if outside.max() > OUTSIDE and new and self._may_explore(function):
                return Choice(function, edge[0], "explore")
        return None

    def _anywhere(self) -> Choice | None:
        """A point far from all others, if the estimate is large and yet no point has a gain.

        The weights are then those of a wrong trajectory, such as one outside the domain.
        """
        reading, ledger = self._reading, self._ledger
        large = not reading.error_estimate <= _ROUND_OFF * abs(reading.qoi)
        large &= math.isfinite(reading.qoi)
        met = self._weighed.target.surrogate_meets(reading)
        if met or not (large and self._method.safeguards) or ledger.select("pending"):
            return None
        function = ledger.signatures[int(np.argmax([b.estimate for b in self._weighed.bounds]))]
        rng = random_source(self._settings.seed, ledger)
        return Choice(function, ledger.tried(function).farthest_point(rng), "explore")

    def _may_explore(self, function: Signature) -> bool:
        """The samples that a simulation took while it was astray do not count."""
        own = self._ledger.select("ok", "pending", "failed", function=function)
        astray = {step.step + 1 for step in self._ledger.steps if step.astray}
        explored = sum(s.origin == "explore" and s.step not in astray for s in own)
        return explored < 2 * len(function.inputs) + 2

    def _widest_gap(self, least: float) -> Choice | None:
        """A point in a gap, if more than the share `least` of the weight is far from samples."""
        choices, ledger, tried = [], self._ledger, ("ok", "pending", "failed")
        for function, situation in self._situations() if self._method.along_trajectory else ():
            served = [
                "" if s.origin == "explore" else s.quantity or ledger.targets[0]
                for s in ledger.select(*tried, function=function)
            ]
            own = np.array(served) == self._weighed.target.name
            score = Gaps(situation, ledger.points(function, *tried), own)
            if score.unsampled > least:
                point, gain = self._search(function, situation, score)
                choices += [Choice(function, point, "refine", gain)] if gain > 0 else []
        return self._best(choices)

    def _situations(self) -> Iterator[tuple[Signature, Situation]]:
        """Each function's situation, with pending points counted as samples to spread a batch."""
        weighed = self._weighed
        for k, (function, situation) in enumerate(zip(self._ledger.signatures, weighed.situations)):
            if weighed.shifted_weights:
                situation = replace(
                    situation, weights=weighed.shifted_weights[k], displacement=None
                )
            pending = self._ledger.points(function, "pending")
            yield function, situation.given(pending) if len(pending) else situation

    def _search(
        self, function: Signature, situation: Situation, score: Scorer
    ) -> tuple[Array, float]:
        return search(self._method, self._ledger, function, situation, score)

    def _refinement(self) -> Choice | None:
        if self._method.strategy is self._method.bound:
            return self._by_bound()
        choices = []
        for function, situation in self._situations():
            point, gain = self._search(function, situation, self._method.strategy(situation))
            choices.append(Choice(function, point, "refine", gain))
        return self._best([choice for choice in choices if choice.gain > -math.inf])

    def _best(self, choices: list[Choice]) -> Choice | None:
        """The choice with the largest gain per unit of cost."""
        costs = {f.name: f.cost for f in self._case.problem.functions}

        def cost(code: Signature) -> float:
            return costs[code.name] * code.share

        return max(choices, key=lambda choice: choice.gain / cost(choice.function), default=None)

    def _by_bound(self) -> Choice | None:
        """The point that most reduces the bound, unless the reduction is negligible.

        This gain is in the QoI's units, so it also gives a forecast of the next bound.
        """
        weighed, pending = self._weighed, bool(self._ledger.select("pending"))
        predictable = not pending and self._ledger.steps[-1].solve == "solved"
        choices = []
        for (function, situation), known in zip(self._situations(), weighed.bounds):
            bound = self._method.bound(situation) if pending or weighed.shifted_weights else known
            if choice := most_useful(self._method, self._ledger, function, situation, bound):
                forecast = max(weighed.bound - choice.gain, 0.0) if predictable else None
                choices.append(replace(choice, forecast=forecast))
        least = NEGLIGIBLE * sum(bound.estimate for bound in weighed.bounds)
        worthwhile = [c for c in choices if c.gain > least and not self._at_solver_accuracy]
        return self._best(worthwhile)

    def _exploration(self) -> Choice | None:
        """A point that the optimiser avoids, where the objective may be better by the tolerance."""
        method, target, of = self._method, self._weighed.target, self._weighed.sensitivity
        if not (method.optimising and method.along_trajectory) or target.is_limit:
            return None
        size = abs(self._reading.qoi)
        least = np.nan_to_num(target.tolerance(size) or self._reading.bound)
        if not of.qoi_is_cost:  # the same share of the objective
            least = min(least / (size or 1.0), 1.0) * cost_size(of.solution)
        choices = []
        for slot, (function, now) in zip(of.structure.slots, self._situations()):
            if self._may_explore(function):
                hamiltonian = Hamiltonian(of.structure, of.solution, slot)
                rng = random_source(self._settings.seed, self._ledger)
                point, gain = most_promising(now, self._ledger.tried(function), hamiltonian, rng)
                choices += [Choice(function, point, "explore", gain)] if gain > least else []
        return (best := self._best(choices)) and self._cheap.scouting(best)
