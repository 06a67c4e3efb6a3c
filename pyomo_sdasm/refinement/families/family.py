"""A problem's cases in the loop. A few guide the samples, and all are solved before it stops."""

import hashlib
import json
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from pyomo_sdasm.errors import ModelError
from pyomo_sdasm.refinement.case import Case
from pyomo_sdasm.refinement.estimate import State, Weighed
from pyomo_sdasm.refinement.families.members import CASE_MESH_SHARE, Members
from pyomo_sdasm.refinement.targets import Target
from pyomo_sdasm.results.case_results import Outcome
from pyomo_sdasm.results.solution_review import domain_warnings
from pyomo_sdasm.runs.ledger import Ledger
from pyomo_sdasm.runs.settings import Tolerance
from pyomo_sdasm.runs.starts import Start
from pyomo_sdasm.runs.steps import Reading
from pyomo_sdasm.spreading import spread_out
from pyomo_sdasm.structure.limits import LIMIT
from pyomo_sdasm.transcription.settings import require_effect

Entry = tuple[Target, Reading, list[Weighed]]

_FIRST, _JOINING, _MOST = 4, 3, 8  # cases in the working set
_PRICE = 100  # of a violation, in sizes of the objective


class Family:
    """The cases of one problem. A run's record knows each by a hash of its values."""

    def __init__(self, nominal: Case) -> None:
        self.nominal, self.table = nominal, nominal.problem.cases
        self.rows = self.table.to_numpy()
        transcription = nominal.own.transcription
        require_effect(transcription.structure, self.table.columns, transcription.set_counts)
        firsts = np.cumsum([0, *transcription.set_counts])[:-1]
        own = np.array([transcription.translation.settings[k][1] for k in firsts])
        widths = np.ptp(np.vstack([own, self.rows]), axis=0)
        self.places = (self.rows - own) / np.where(widths > 0, widths, np.inf)
        names = json.dumps(list(self.table.columns)).encode()
        self.keys = [hashlib.sha256(names + row.tobytes()).hexdigest()[:12] for row in self.rows]
        self._by_key = {key: k for k, key in enumerate(self.keys)}

    def members(self, state: State, ledger: Ledger) -> Members:
        start = Start(state.answer.solution.point, state.solution.structure.ends)
        has_rivals = any(step.rivals for step in ledger.steps)
        return Members(state.answer.functions, start, state.fits, ledger, has_rivals)

    def working(self, ledger: Ledger) -> list[int]:
        """At first, the cases at the ends of each column, and others far from those."""
        if known := [self._by_key[key] for key in ledger.working if key in self._by_key]:
            return known
        ends = np.unique([self.places.argmin(axis=0), self.places.argmax(axis=0)])
        first = ends[spread_out(self.places[ends], _MOST)[0]].tolist()
        return spread_out(self.places, _FIRST, first)[0]

    def joined(self, ledger: Ledger, outcomes: Sequence[Outcome]) -> list[str]:
        """The working set with the worst case that falls short, and others far from that one."""
        shortfalls = np.array([outcome.shortfall for outcome in outcomes])
        if not len(short := np.flatnonzero(shortfalls > 1)):
            return ledger.working
        worst = int(np.argmax(np.where(np.isinf(shortfalls), 1.5, shortfalls)[short]))
        new = short[spread_out(self.places[short], _JOINING, [worst])[0]].tolist()
        old = sorted(self.working(ledger), key=lambda k: -shortfalls[k])
        return [self.keys[k] for k in list(dict.fromkeys(new + old))[:_MOST]]

    def with_working_set(
        self, state: State, ledger: Ledger, outcomes: Sequence[Outcome] = ()
    ) -> State:
        """`ledger` ends with the step before. `outcomes` has all cases, if they are solved."""
        if state.step.solve != "solved":
            return state
        weighed, further, readings = list(state.weighed), [], dict(state.step.readings)
        for k in self.working(ledger):
            found = list(self._targets(k, state, ledger))
            if found and outcomes and outcomes[k].shortfall > 1:  # as on its own mesh
                target, reading, _ = worst = max(found, key=lambda f: f[0].urgency(f[1]))
                least = min(outcomes[k].shortfall, 2.0) * target.tolerance(reading.qoi)
                raised = replace(reading, error_estimate=max(reading.error_estimate, least))
                found = [(target, raised, worst[2]) if each is worst else each for each in found]
            for target, reading, own in found:
                further.append(target)
                readings[target.name] = reading
                weighed += own
        step = replace(state.step, readings=readings)
        return replace(state, step=step, weighed=weighed, further=further)

    def _targets(self, k: int, nominal: State, ledger: Ledger) -> Iterator[Entry]:
        """They leave room for a mesh error. A case that fails, or leaves the domain, has none."""
        case, members = self.nominal.at(self.rows[k]), self.members(nominal, ledger)
        prefix, title = f"{LIMIT}{self.keys[k]} ", f" in case {self.table.index[k]!r}"
        last = ledger.comparable_steps[-1].readings if ledger.comparable_steps else {}
        before = {n.removeprefix(prefix): r.qoi for n, r in last.items() if n.startswith(prefix)}
        try:
            state = members.guiding(case, before)
        except ModelError:
            return
        if state.step.solve == "relaxed" and not state.step.certainly_infeasible:
            first, (violation,) = case.quantities[0], state.weighed
            least = _PRICE * first.tolerance(nominal.step[first.name].qoi)
            target = Target(prefix, Tolerance(1 / 3, least), f"the feasibility{title}", True)
            reading = Reading(state.answer.penalty, violation.bound, 0.0, violation.bound)
            yield target, reading, [replace(violation, target=target)]
        outside = domain_warnings(state.solution.transcription, state.answer.solution)
        is_inside = state.step.solve == "solved" and not any(outside)
        for old in (each for each in case.targets if is_inside and each.counts):
            tolerance = _share(old.tolerance, 1 - CASE_MESH_SHARE)
            target = Target(prefix + old.name, tolerance, old.title + title, old.is_limit)
            own = state.weighed_for(old)
            yield target, state.step[old.name], [replace(own, target=target)] if own else []


def _share(tolerance: Tolerance, share: float) -> Tolerance:
    rtol, atol = (given and share * given for given in (tolerance.rtol, tolerance.atol))
    return replace(tolerance, rtol=rtol, atol=atol)
