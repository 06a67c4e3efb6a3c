"""Under any order of ask, tell, failure and correction, no result is lost and none is repeated."""

import shutil
import tempfile
from pathlib import Path

import pandas as pd
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule
from pytest import approx

import pyomo_sdasm as sd
from tests.toys import QUICK, drag, points_of, problem

BUDGET = 9
PICK = st.integers(0, BUDGET)


class Campaign(RuleBasedStateMachine):
    """A run by ask and tell, beside a plain record of what it was told."""

    def __init__(self):
        super().__init__()
        self.folder, self.problem = Path(tempfile.mkdtemp()), problem(None)
        self.asked = []  # every point, in order
        self.told = {}  # by point: its value, or None if it failed or was withdrawn
        self.imported = 0

    @property
    def pending(self):
        return [point for point in self.asked if point not in self.told]

    @property
    def good(self):
        return [point for point, value in self.told.items() if value is not None]

    def tell(self, rows, replace=False):
        table = [(*point, "failed" if value is None else value) for point, value in rows.items()]
        sd.tell(self.problem, self.folder, pd.DataFrame(table, columns=[*"xuf"]), replace=replace)
        self.told |= rows

    @initialize(seed=st.integers(0, 9))
    def begin(self, seed):
        options = {"budget": BUDGET, "seed": seed, "max_failures": BUDGET, **QUICK}
        self.asked = points_of(sd.ask(self.problem, self.folder, 3, **options))

    @rule(count=st.integers(1, 4))
    def ask(self, count):
        pending, points = self.pending, points_of(sd.ask(self.problem, self.folder, count))
        assert points[: len(pending)] == pending[:count]
        new = points[len(pending) :]
        assert not set(new) & {*self.asked, *self.told}
        self.asked += new

    @precondition(lambda self: self.pending)
    @rule(picks=st.lists(st.tuples(PICK, st.sampled_from([True, True, False])), min_size=1))
    def answer_or_fail(self, picks):
        chosen = {self.pending[k % len(self.pending)]: succeeds for k, succeeds in picks}
        self.tell({point: drag(*point)["f"] if ok else None for point, ok in chosen.items()})

    @precondition(lambda self: self.good)
    @rule(k=PICK)
    def tell_again(self, k):
        point = self.good[k % len(self.good)]
        self.tell({point: self.told[point]})

    @precondition(lambda self: self.good)
    @rule(k=PICK, withdraw=st.booleans())
    def correct(self, k, withdraw):
        point = self.good[k % len(self.good)]
        self.tell({point: None if withdraw else self.told[point] + 0.05}, replace=True)

    @rule()
    def tell_unasked(self):
        self.imported += 1
        point = (-0.5 + 0.03 * self.imported, 1.0)  # a corner that no trajectory comes near
        self.tell({point: drag(*point)["f"]})

    @invariant()
    def the_folder_holds_what_was_told(self):
        result = sd.load(self.folder)
        samples = result.samples
        assert sorted(points_of(samples)) == sorted({*self.asked, *self.told})
        assert points_of(samples[samples.status == "pending"]) == self.pending
        good = samples[samples.status == "ok"]
        assert dict(zip(points_of(good), good.f)) == {p: self.told[p] for p in self.good}
        assert (
            result.evaluations == len(self.asked) - len(self.pending) and len(self.asked) <= BUDGET
        )

    def teardown(self):
        """The answer is that of a new run from the good samples: corrected ones leave no trace."""
        result = sd.load(self.folder) if self.asked else None
        shutil.rmtree(self.folder)
        if result and len(result.trajectory):
            good = result.samples[result.samples.status == "ok"]
            afresh = sd.refine(self.problem, 0, initial=good, **QUICK)
            assert result.qoi == approx(afresh.qoi, rel=1e-6)


TestCampaign = Campaign.TestCase
TestCampaign.settings = settings(max_examples=10, stateful_step_count=12)
