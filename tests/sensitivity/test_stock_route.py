"""Pyomo's own cyipopt solver, given the very same grey-box model."""

import importlib.util
import os

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.pynumero.asl import AmplInterface

import pyomo_sdasm as sd
from tests.sensitivity.oscillator import problem

pytestmark = pytest.mark.skipif(
    not (importlib.util.find_spec("cyipopt") and AmplInterface.available())
    and os.environ.get("SDASM_REQUIRE_ALL") != "1",
    reason="needs cyipopt and libpynumero_ASL, which .ci/stock-route installs",
)


def test_it_finds_the_same_solution_and_multipliers():
    ours = sd.refine(problem(), 16, preset="paper", sensitivity="direct")
    model = ours.model()
    for variable in (*model.u.values(), *model.v.values(), model.p):
        if not variable.fixed:
            variable.value *= 0.9
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    results, nlp = pyo.SolverFactory("cyipopt", options={"tol": 1e-10, "print_level": 0}).solve(
        model, return_nlp=True
    )
    pyo.assert_optimal_termination(results)

    assert pyo.value(model.cost) == pytest.approx(ours.qoi, rel=1e-7)
    for name in ("x", "v", "u"):
        found = [variable.value for variable in model.component(name).values()]
        assert found == pytest.approx(ours.trajectory[name].tolist(), abs=1e-5)
    in_box = np.char.find(nlp.constraint_names(), ".box.") >= 0
    duals = nlp.get_duals()[in_box].reshape(-1, 2)[1:]
    assert duals == pytest.approx(ours.sensitivity[["force", "wear"]].to_numpy(), abs=1e-6)
