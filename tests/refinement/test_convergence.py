"""The verdict, from evidence that is set by hand."""

import math
from dataclasses import replace

import pytest

from pyomo_sdasm.evaluation.executors import Inline
from pyomo_sdasm.refinement.convergence import verdict
from pyomo_sdasm.refinement.verdicts import Reason
from pyomo_sdasm.runs.steps import Reading
from pyomo_sdasm.workflow.dispatch import drive
from pyomo_sdasm.workflow.open_run import new_study
from tests.toys import QUICK, problem

GOOD = Reading(qoi=1.0, error_estimate=4e-4, change=1e-4, bound=4e-4, mesh_error=4e-4)


@pytest.fixture(scope="module")
def judge(tmp_path_factory):
    one = problem()
    two = replace(one, qoi={"end": one.qoi, "twice": 2 * one.qoi})
    options = {"budget": 4, "rtol": 1e-3, **QUICK}
    with new_study(two, tmp_path_factory.mktemp("run"), options, 1) as study:
        drive(study, Inline(), 1)

    def judged(end=GOOD, twice=GOOD, before=GOOD, unsampled=False, no_useful_point=False):
        step = replace(study.state.step, readings={"end": end, "twice": twice})
        ledger = replace(
            study.ledger, steps=[replace(step, readings={"end": before, "twice": GOOD}), step]
        )
        state = replace(study.state, step=step)
        found = verdict(study.case, ledger, state, lambda _: unsampled, no_useful_point)
        return found.status, [(target.name, reason) for target, reason in found.reasons.items()]

    return judged


def test_every_target_must_meet_its_tolerance(judge):
    assert judge() == ("converged", [])
    for name in ("end", "twice"):
        short = {name: replace(GOOD, mesh_error=7e-4)}
        assert judge(**short) == ("budget_spent", [(name, Reason.ABOVE_TOLERANCE)])


def test_the_target_that_is_furthest_comes_first(judge):
    _, reasons = judge(replace(GOOD, error_estimate=0.01), replace(GOOD, error_estimate=0.1))
    assert [name for name, _ in reasons] == ["twice", "end"]


def test_an_estimate_needs_confirmation_and_no_gap(judge):
    assert judge(replace(GOOD, change=0.01))[1] == [("end", Reason.UNCONFIRMED)]
    assert judge(before=replace(GOOD, error_estimate=0.01))[1] == [("end", Reason.UNCONFIRMED)]
    assert {reason for _, reason in judge(unsampled=True)[1]} == {Reason.UNSAMPLED}


@pytest.mark.parametrize("unknown", [{"error_estimate": math.nan}, {"mesh_error": math.inf}])
def test_an_unknown_error_never_converges(judge, unknown):
    assert judge(replace(GOOD, **unknown), no_useful_point=True)[0] == "no_information"
