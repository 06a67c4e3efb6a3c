"""Several phases: against closed forms, the same problem in one phase, and re-solves."""

import math
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet
from pytest import approx

import pyomo_sdasm as sd
from pyomo_sdasm.models.flight import ode
from pyomo_sdasm.solving.guess import march
from pyomo_sdasm.solving.solver import Solver
from pyomo_sdasm.transcription.pipeline import transcribe
from tests import small_models
from tests.missions import bounces, cut_regulator, decays, goddard, law, phases


def solve(problem, **options):
    result = sd.solve(problem, **options or {"mesh_check": False})
    assert result.status == "solved", result.message
    return result


def test_a_problem_cut_in_two_has_the_same_answer_and_costates():
    whole, cut = small_models.solve(small_models.regulator()), solve(cut_regulator())
    assert cut.qoi == approx(whole.qoi, rel=1e-8)
    assert list(cut.trajectory.phase.unique()) == ["a", "b"]
    assert cut.roles["u"] == "control"
    for table in ("trajectory", "costates"):
        ours, theirs = getattr(cut, table), getattr(whole, table)
        assert ours.x.to_numpy() == approx(np.interp(ours.t, theirs.t, theirs.x), abs=1e-4)


def test_a_costate_jumps_as_the_link_says():
    costates = solve(cut_regulator(factor=0.5)).costates
    before, after = costates.x[costates.t == 0.5]
    assert before == approx(0.5 * after, rel=1e-3)


@pytest.mark.parametrize("final", [False, True])
def test_weights_match_resolves_across_a_jump(final):
    def result(size):
        return solve(cut_regulator(lambda x: {"r": x**2 + size * x**3}, 0.5, final=final))

    rows = result(0).sensitivity
    assert list(rows.place.unique()) == ["a.r", "b.r"]
    slope = (rows.r * rows.x**3 + rows.get("dr/dx", 0) * 3 * rows.x**2).sum()
    assert slope == approx((result(1e-3).qoi - result(-1e-3).qoi) / 2e-3, rel=1e-3)


@pytest.mark.parametrize("sensitivity", ["tracking", None])
def test_both_sensitivities_refine(sensitivity, tmp_path):
    problem = cut_regulator(lambda x: {"r": math.cosh(x)}, 0.5, final=True)
    result = sd.refine(problem, 12, rtol=1e-3, sensitivity=sensitivity, out=tmp_path)
    assert result.status == "converged"
    assert result.qoi == approx(solve(problem).qoi, rel=1e-3)
    for table in ("trajectory", "costates", "sensitivity"):
        stored, live = (getattr(r, table).to_csv() for r in (sd.load(tmp_path), result))
        assert stored == live


def test_branches_start_where_their_trunk_ends_and_each_mesh_is_adapted():
    m, blocks = decays("trunk", "left", "right")
    m.links.add(m.left.x[0] == m.trunk.x[1])
    m.links.add(m.right.x[0] == 5 * m.trunk.x[1])
    listed = [
        sd.Phase(m.trunk.t, ncp=4),
        sd.Phase(m.left.t, duration=3),
        sd.Phase(m.right.t, ncp=2, after=m.trunk.t),
    ]
    problem = sd.Problem(m, [law(blocks)], m.left.x[1] + m.right.x[1], nfe=2, phases=listed)
    result = solve(problem, rtol=1e-6)
    assert result.qoi == approx(1 / 3 + 1 / 1.4, rel=1e-6)
    times = result.trajectory.groupby("phase", sort=False).t
    assert (list(times.min()), list(times.max())) == ([0, 1, 1], [1, 4, 2])
    assert times.size()["right"] > 2 * times.size()["left"]
    assert "right.t from 0 to 1 after trunk.t, in 2 elements of 2" in sd.check(problem).mesh


@pytest.mark.parametrize("guess", [0.1, 1, 10])
def test_a_simulation_ends_each_phase_at_its_event(guess):
    result = solve(bounces(4, guess))
    assert result.qoi == approx(math.sqrt(2) * (1 + 2 * (0.8 + 0.8**2 + 0.8**3)))
    assert result.trajectory.t.iloc[-1] == approx(result.qoi)


def test_phases_may_be_flat_or_the_members_of_an_indexed_block():
    def fill(b, k):
        b.t = ContinuousSet(bounds=(0, k))
        b.x, b.r = pyo.Var(b.t), pyo.Var(b.t)
        ode(b.x, lambda t: -b.r[t])

    m = pyo.ConcreteModel()
    m.leg, m.s = pyo.Block([1, 2], rule=fill), ContinuousSet(bounds=(0, 1))
    m.z = pyo.Var(m.s)
    ode(m.z, lambda s: m.leg[2].x[2])
    m.leg[1].x[0].fix(1)
    m.z[0].fix(0)
    m.link = pyo.Constraint(expr=m.leg[2].x[0] == m.leg[1].x[1])
    ports = {"x": m.leg[:].x[:]}, {"r": m.leg[:].r}
    function = sd.ComponentFunction("law", *ports, {"x": (0, 2)}, small_models.square)
    listed = [sd.Phase(t) for t in (m.leg[1].t, m.leg[2].t, m.s)]
    result = solve(sd.Problem(m, [function], m.z[1], nfe=6, phases=listed))
    assert result.qoi == approx(1 / 4, rel=1e-5)
    assert list(result.trajectory.phase.unique()) == ["leg[1]", "leg[2]", "s"]


def test_goddards_rocket_reaches_its_published_height():
    result = solve(goddard(8))
    assert result.qoi == approx(18550.872, rel=1e-5)
    ends = result.trajectory.groupby("phase", sort=False).t.max()
    assert list(ends) == approx([13.75127, 21.987363, 42.887912], rel=1e-4)


def test_a_direction_of_unit_length_may_start_at_zero_and_change_sign():
    """The later phase is also undefined at x = 0, where it would start without its link."""
    m, blocks = phases("a", "b", others="uw", ends=[(0, 1), (1, 2)])
    for b in blocks:
        b.u[:].set_value(0.0)
        b.w[:].set_value(1.0)
        b.unit = pyo.Constraint(b.t, rule=lambda b, t: b.u[t] ** 2 + b.w[t] ** 2 == 1)
        b.r = pyo.Var(b.t)
        b.root = pyo.Constraint(b.t, rule=lambda b, t: b.r[t] == pyo.sqrt(b.x[t]))
        ode(b.x, lambda t, b=b: (t - 1.2) * b.u[t] + b.w[t])
    m.a.x[0].fix(3)
    m.links.add(m.b.x[1] == m.a.x[1])
    m.gain = pyo.Objective(expr=m.b.x[2], sense=pyo.maximize)
    problem = sd.Problem(m, [], nfe=3, phases=[sd.Phase(b.t) for b in blocks])
    solver = Solver(transcribe(problem))
    assert solver.transcription.qois(solver.given) == 3
    assert solver.transcription.qois(march(solver.structure, solver.given)) == approx(5)
    best = sum(s * math.hypot(1, s) + math.asinh(s) for s in (1.2, 0.8)) / 2
    assert solve(problem).qoi == approx(3 + best, rel=1e-6)


def test_a_missing_link_is_named():
    m, blocks = decays("a", "b")
    simulation = sd.Problem(m, [law(blocks)], m.b.x[1], phases=[sd.Phase(b.t) for b in blocks])
    for problem in (simulation, cut_regulator(linked=False)):
        with pytest.raises(sd.ModelError, match=r"No link .* for 'b.x'.* end of 'a.t'"):
            sd.check(problem)


@pytest.mark.parametrize(("order", "late"), [("abc", "c"), ("bac", "b")])
def test_an_order_that_the_links_contradict_gets_a_warning(order, late):
    m, blocks = decays("a", "b", "c")
    for branch in (m.b, m.c):
        m.links.add(branch.x[0] == m.a.x[1])
    listed = [sd.Phase(m.component(name).t) for name in order]
    (warning,) = sd.check(sd.Problem(m, [law(blocks)], m.c.x[1], nfe=2, phases=listed)).warnings
    assert warning.startswith(f"The start of '{late}.t' is linked to 'a.t'")


def mixed_constraint(m):
    m.follow = pyo.Constraint(m.a.t, rule=lambda m, t: m.a.x[t] >= m.b.x[t])


BAD = {
    "a constraint on two axes": (mixed_constraint, r"'follow' runs along 'a.t'.*'b.x'"),
    "a function on two axes": (
        lambda m: {"functions": [small_models.law(m.a, inputs={"x": m.b.x})]},
        r"Input 'x' .* along 'b.t', but .* 'a.t'",
    ),
    "a variable on two axes": (
        lambda m: m.add_component("both", pyo.Var(m.a.t, m.b.t)),
        "'both' is indexed by both 'a.t' and 'b.t'",
    ),
    "no phases": (lambda m: {"phases": ()}, r"pass phases=\[sd.Phase\(m.a.t\), sd.Phase\(m.b.t"),
    "one not listed": (lambda m: {"phases": [sd.Phase(m.a.t)]}, "'b.t' is not listed"),
    "after one not listed": (
        lambda m: {"phases": [sd.Phase(m.b.t, after=m.a.t)]},
        "'a.t', which is not listed",
    ),
    "one listed twice": (lambda m: {"phases": [sd.Phase(m.a.t)] * 2}, "lists 'a.t' twice"),
    "a circle": (
        lambda m: {"phases": [sd.Phase(m.a.t, after=m.b.t), sd.Phase(m.b.t)]},
        "'a.t', 'b.t' follow each other in a circle",
    ),
    "a Block for a time": (lambda m: {"phases": [sd.Phase(m.a)]}, "take a ContinuousSet.*'a'"),
    "one duration for all": (lambda m: {"duration": 2}, "give each its own"),
    "no elements": (lambda m: {"phases": [sd.Phase(m.a.t, nfe=0)]}, "nfe must be"),
}


@pytest.mark.parametrize(("change", "message"), BAD.values(), ids=BAD)
def test_bad_phases_are_refused_by_name(change, message):
    m, blocks = decays("a", "b")
    m.links.add(m.b.x[0] == m.a.x[1])
    given = {"functions": [law(blocks)], "phases": [sd.Phase(b.t) for b in blocks]}
    with pytest.raises(sd.ModelError, match=message):
        sd.check(sd.Problem(m, qoi=m.b.x[1], **given | (change(m) or {})))


def test_the_manuals_rocket_matches_its_closed_form():
    page = (Path(__file__).parents[2] / "docs" / "phases.md").read_text("utf-8")
    exec(page.split("```python")[1].split("```")[0], names := {})
    k, push, g = 0.001, 50 - 9.81, 9.81
    phase = 3 * math.sqrt(k * push)
    burnout = math.sqrt(push / k) * math.tanh(phase)
    apogee = (math.log(math.cosh(phase)) + math.log(1 + k * burnout**2 / g) / 2) / k
    assert (names["result"].status, names["result"].qoi) == ("converged", approx(apogee, rel=1e-3))
