"""One function at many places: by indices, Blocks, lists, and a ContinuousSet for space."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar, Integral
from pytest import approx

import pyomo_sdasm as sd
from pyomo_sdasm.models import column
from pyomo_sdasm.models.flight import ode
from tests.small_models import integrated, timed

FACTORS = {1: 1.0, 2: 2.0, 3: 0.5}


def rate(x, k, p):
    return {"r": k * p * x**2}


def tanks(truth=rate, **changes):
    """x[i]' = -k[i] p x[i]^2 with p = 2 t, so that x[i] ends at 1 / (1 + k[i])."""
    m = timed()
    m.i = pyo.Set(initialize=list(FACTORS))
    m.k, m.p = pyo.Param(m.i, initialize=FACTORS), pyo.Expression(m.t, rule=lambda m, t: 2 * t)
    m.x, m.r, m.spare = pyo.Var(m.t, m.i), pyo.Var(m.i, m.t), pyo.Var(m.t, [1, 2])
    ode(m.x, lambda t, i: -m.r[i, t])
    m.x[0, :].fix(1)
    ports = {"x": m.x, "k": m.k, "p": m.p, "r": m.r} | {n: f(m) for n, f in changes.items()}
    outputs, domain = {"r": ports.pop("r")}, {"x": (0, 1), "k": (0, 2), "p": (0, 2)}
    function = sd.ComponentFunction("rate", ports, outputs, domain, truth)
    return sd.Problem(m, [function], qoi=sum(i * m.x[1, i] for i in m.i), nfe=6)


LISTS = {
    "x": lambda m: [m.x[:, i] for i in m.i],
    "k": lambda m: list(FACTORS.values()),
    "r": lambda m: [m.r[i, :] for i in m.i],
}


@pytest.mark.parametrize("ports", [{}, LISTS, {"x": lambda m: m.x[...]}])
def test_places_are_matched_by_index_or_by_list(ports):
    result = sd.solve(tanks(**ports), mesh_check=False)
    assert result.qoi == approx(sum(i / (1 + k) for i, k in FACTORS.items()), rel=1e-5)
    factors = result.sensitivity.groupby("place").k.mean()
    assert dict(factors) == {f"r[{i}]": k for i, k in FACTORS.items()}


def test_weights_over_places_match_resolves():
    def result(size):
        changed = tanks(lambda x, k, p: {"r": k * p * x**2 + size * math.sin(3 * x + k)})
        return sd.solve(changed, mesh_check=False)

    rows = result(0).sensitivity
    slope = (result(1e-4).qoi - result(-1e-4).qoi) / 2e-4
    assert (rows.r * np.sin(3 * rows.x + rows.k)).sum() == approx(slope, rel=1e-5)


def test_slices_over_blocks_share_a_control_and_an_input_with_fewer_indices():
    m = timed()
    m.u = pyo.Var(m.t, bounds=(0, 2), initialize=0.5)

    @m.Block(["a", "b"])
    def tank(b, name):
        b.x, b.r = pyo.Var(m.t, [1, 2]), pyo.Var(m.t, [1, 2])
        b.k = pyo.Var(initialize=1 + (name == "b"))
        b.k.fix()
        b.dx = DerivativeVar(b.x, wrt=m.t)
        b.ode = pyo.Constraint(m.t, [1, 2], rule=lambda b, t, j: b.dx[t, j] == j * b.r[t, j])
        b.x[0, :].fix(0)

    m.gain = pyo.Objective(expr=sum(m.tank[:].x[1, :]), sense=pyo.maximize)
    function = sd.ComponentFunction(
        "rate",
        {"u": m.u, "k": m.tank[:].k},
        {"r": m.tank[:].r[:, :]},
        {"u": (0, 2), "k": (1, 2)},
        lambda u, k: {"r": k * u - u**2},
    )
    result = sd.solve(sd.Problem(m, [function], nfe=3))
    assert result.qoi == approx(3 * (3 * 0.75 - 2 * 0.75**2))
    assert result.sensitivity.place.nunique() == 4


@pytest.mark.parametrize(
    ("ports", "message"),
    [
        (LISTS | {"k": lambda m: [1, 2]}, "equal length.*3 for 'x', 2 for 'k'"),
        ({"x": LISTS["x"]}, "output 'r' needs a list"),
        ({"x": lambda m: m.spare}, r"Input 'x'.*'spare' has the indices \[1\], \[2\], and"),
        ({"r": lambda m: m.r[1, :]}, r"Input 'x'.*m.x\[:, 'a'\]"),
        (LISTS | {"r": lambda m: [m.r[1, :]] * 3}, "same variable"),
    ],
)
def test_places_that_do_not_match_are_refused(ports, message):
    with pytest.raises(sd.ModelError, match=message):
        sd.check(tanks(**ports))


def reaction(u):
    return {"r": 3 * u / (1 + 2 * u) + 0.3 * math.sin(3 * u)}


CELLS = 8


def slab(scheme="CENTRAL", wall=lambda m, t: m.u[1, t] == m.u[m.z.prev(1), t]):
    """u_t = u_zz - r(u), with u = 1 at the left and no flux at the right."""
    m = timed(0, 0.5)
    m.z = ContinuousSet(bounds=(0, 1))
    m.u, m.r = pyo.Var(m.z, m.t), pyo.Var(m.z, m.t)
    m.ut, m.uz = DerivativeVar(m.u, wrt=m.t), DerivativeVar(m.u, wrt=m.z)
    m.uzz = DerivativeVar(m.u, wrt=(m.z, m.z))

    @m.Constraint(m.z, m.t)
    def pde(m, z, t):
        return m.ut[z, t] == m.uzz[z, t] - m.r[z, t] if 0 < z < 1 else pyo.Constraint.Skip

    m.start = pyo.Constraint(
        m.z, rule=lambda m, z: m.u[z, 0] == (1 - z) ** 2 if 0 < z < 1 else pyo.Constraint.Skip
    )
    m.u[0, :].fix(1)
    m.total = Integral(m.z, m.t, wrt=m.z, rule=lambda m, z, t: m.u[z, t])
    m.dose = Integral(m.t, wrt=m.t, rule=lambda m, t: m.total[t])
    if scheme:
        pyo.TransformationFactory("dae.finite_difference").apply_to(
            m, wrt=m.z, nfe=CELLS, scheme=scheme
        )
    m.wall = pyo.Constraint(m.t, rule=wall)
    function = sd.ComponentFunction("rate", {"u": m.u}, {"r": m.r}, {"u": (0, 1)}, reaction)
    return sd.Problem(m, [function], qoi={"wall": m.u[1, 0.5], "dose": m.dose}, nfe=5)


def test_reaction_and_diffusion_match_scipy():
    def rates(t, y):
        u = np.concatenate([[1], y[:-1], y[-2:-1]])
        inner = np.diff(u, 2) * CELLS**2 - [reaction(value)["r"] for value in u[1:-1]]
        return np.append(inner, (u[1:] + u[:-1]).mean() / 2)

    start = (1 - np.linspace(0, 1, CELLS + 1)[1:-1]) ** 2
    expected = integrated(rates, np.append(start, 0), 0.5)[-2:]
    result = sd.refine(slab(), 20, rtol=1e-4)
    assert (result.status, result.warnings) == ("converged", ())
    assert result.quantities["value"].to_numpy() == approx(expected, rel=1e-4)


def test_check_has_no_complaint_about_a_sound_pde():
    assert sd.check(slab()).warnings == ()


def test_space_that_is_not_discretised_gets_the_line_to_add():
    with pytest.raises(sd.ModelError, match=r"finite_difference'\).apply_to\(m, wrt=m.z.*CENTRAL"):
        sd.check(slab(scheme=None))


def test_a_scheme_that_does_not_fit_the_equations_is_named():
    with pytest.raises(sd.ModelError, match="second derivative 'uzz' is taken from one side"):
        sd.check(slab("BACKWARD"))
    with pytest.raises(sd.ModelError, match=r"gives 'uz\[1\]' no equation"):
        sd.check(slab(wall=lambda m, t: m.uz[1, t] == 0))


@pytest.mark.parametrize("at_inlet_too", [False, True])
def test_a_tube_with_collocation_in_space_and_the_position_as_input(at_inlet_too):
    """c_t + c_z = -2 z c settles at exp(-z^2)."""
    m = timed(0, 6)
    m.z = ContinuousSet(bounds=(0, 1))
    m.c, m.r = pyo.Var(m.t, m.z), pyo.Var(m.t, m.z)
    m.ct, m.cz = DerivativeVar(m.c, wrt=m.t), DerivativeVar(m.c, wrt=m.z)

    @m.Constraint(m.t, m.z)
    def pde(m, t, z):
        return m.ct[t, z] + m.cz[t, z] == -m.r[t, z] if z or at_inlet_too else pyo.Constraint.Skip

    m.inlet = pyo.Constraint(m.t, rule=lambda m, t: m.c[t, 0] == 1 if t else pyo.Constraint.Skip)
    pyo.TransformationFactory("dae.collocation").apply_to(m, wrt=m.z, nfe=3, ncp=3)
    m.c[0, :].fix(1)
    ports = {"c": m.c, "z": m.z}, {"r": m.r}, {"c": (0, 2), "z": (0, 1)}
    function = sd.ComponentFunction("rate", *ports, lambda c, z: {"r": 2 * z * c})
    result = sd.solve(sd.Problem(m, [function], m.c[6, 1], nfe=6), mesh_check=False)
    assert (result.qoi, result.warnings) == (approx(math.exp(-1), rel=1e-4), ())


def test_ten_times_the_trays_need_few_more_evaluations():
    short, tall = (sd.refine(column.problem(n, 6), 30, rtol=1e-2) for n in (3, 30))
    assert (short.status, tall.status) == ("converged", "converged")
    assert tall.evaluations <= 1.5 * short.evaluations
    assert tall.qoi == approx(sd.solve(column.problem(30), mesh_check=False).qoi, rel=1e-2)
