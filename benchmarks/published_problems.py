"""Published problems, written without tuning for the solver.

None is scaled. Each has the default mesh, constant guesses or none, and one law declared expensive.
`PROBLEMS` gives each one's right value, and where that comes from.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar, Integral
from pyomo.environ import cos, sin, sqrt
from scipy.integrate import quad, solve_bvp, solve_ivp
from scipy.optimize import brentq, fsolve

import pyomo_sdasm as sd
from pyomo_sdasm.models import shuttle as bundled_shuttle


def model(horizon, states, **others):
    """`states` gives each one's start, or its start and end; `others` the options of each Var."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, horizon))
    for name, ends in states.items():
        m.add_component(name, state := pyo.Var(m.t, **others.pop(name, {})))
        m.add_component(f"d{name}", DerivativeVar(state))
        for t, value in zip((0, horizon), np.atleast_1d(ends).tolist()):
            state[t].fix(value)
    for name, options in others.items():
        m.add_component(name, pyo.Var(m.t, **options))
    m.law = pyo.Var(m.t)
    return m


def odes(m, duration=1, **rates):
    def rule(m, name, t):
        return m.component(f"d{name}")[t] == duration * rates[name](t)

    m.odes = pyo.Constraint(list(rates), m.t, rule=rule)


def problem(m, law, domain, *, least=None, most=None, **options):
    """`law` takes the variables that `domain` names, and gives m.law."""
    if least is not None:
        m.objective = pyo.Objective(expr=least)
    if most is not None:
        m.objective = pyo.Objective(expr=most, sense=pyo.maximize)
    inputs = {name: m.component(name) for name in domain}

    def truth(**point):
        return {"law": law(**point)}

    function = sd.ComponentFunction("law", inputs, {"law": m.law}, domain, truth)
    return sd.Problem(m, [function], duration=m.component("T"), **options)


def integral(m, rule):
    total = Integral(m.t, wrt=m.t, rule=lambda m, t: rule(t))
    m.add_component(f"integral{len(m.component_map(Integral))}", total)
    return total


def brachistochrone():
    m = model(1, {"x": (0, 10), "y": (10, 5), "v": 0}, angle={"bounds": (0.001, 3.14)})
    m.T = pyo.Var()
    odes(
        m,
        m.T,
        x=lambda t: m.v[t] * sin(m.angle[t]),
        y=lambda t: -m.v[t] * cos(m.angle[t]),
        v=lambda t: m.law[t],
    )
    return problem(m, lambda angle: 9.81 * math.cos(angle), {"angle": (0, 3.15)}, least=m.T)


def cycloid():
    angle = brentq(lambda a: (a - math.sin(a)) / (1 - math.cos(a)) - 10 / 5, 1, 6)
    return angle * math.sqrt(5 / (1 - math.cos(angle)) / 9.81)


def bryson_denham(limit=0.11):
    m = model(1, {"x": (0, 0), "v": (1, -1)}, x={"bounds": (None, limit)}, u={})
    odes(m, x=lambda t: m.v[t], v=lambda t: m.u[t])
    effort = integral(m, lambda t: m.law[t])
    return problem(m, lambda u: u * u / 2, {"u": (-10, 5)}, least=effort)


def hypersensitive(horizon=10_000):
    m = model(horizon, {"x": (1, 1.5)}, u={})
    odes(m, x=lambda t: m.u[t] - m.law[t])
    cost = integral(m, lambda t: m.x[t] ** 2 + m.u[t] ** 2)
    return problem(m, lambda x: x**3, {"x": (-1, 2)}, least=cost)


def two_layers():
    """Down to rest and up again, each along a branch of the Hamilton-Jacobi equation."""
    down = quad(lambda x: 2 * (math.hypot(x**3, x) - x**3), 0, 1)[0]
    return down + quad(lambda x: 2 * (math.hypot(x**3, x) + x**3), 0, 1.5)[0]


def shuttle(heat_limit=None):
    """From straight lines between the end conditions, and controls of zero."""
    given = bundled_shuttle.problem(heat_limit)
    m = given.model
    for name, start in bundled_shuttle.START.items():
        m.component(name)[1].set_value(bundled_shuttle.END.get(name, start))
    for control in (m.alpha, m.beta):
        control.set_values(dict.fromkeys(m.t, 0.0))
    return sd.Problem(m, given.functions, duration=m.T)


def goddard():
    bounds = {"h": (1, None), "v": (0, None), "mass": (0.6, 1), "thrust": (0, 3.5)}
    options = {name: {"bounds": pair} for name, pair in bounds.items()}
    m = model(1, {"h": 1, "v": 0, "mass": (1, 0.6)}, **options)
    m.T = pyo.Var(bounds=(0, None), initialize=1)
    odes(
        m,
        m.T,
        h=lambda t: m.v[t],
        v=lambda t: (m.thrust[t] - m.law[t] * m.v[t] ** 2) / m.mass[t] - 1 / m.h[t] ** 2,
        mass=lambda t: -2 * m.thrust[t],
    )
    return problem(m, lambda h: 310 * math.exp(500 * (1 - h)), {"h": (1, 1.02)}, most=m.h[1])


def steering():
    quarter = math.pi / 2
    m = model(1, {"y": (0, 5), "vx": (0, 45), "vy": (0, 0)}, u={"bounds": (-quarter, quarter)})
    m.T = pyo.Var(bounds=(0, None), initialize=1)
    odes(m, m.T, y=lambda t: m.vy[t], vx=lambda t: 100 * cos(m.u[t]), vy=lambda t: m.law[t])
    return problem(m, lambda u: 100 * math.sin(u), {"u": (-quarter, quarter)}, least=m.T)


def linear_tangent():
    """tan u falls linearly from `slope` to `-slope`."""

    def misses(unknowns):
        slope, duration = unknowns
        speed = 100 * duration * math.asinh(slope) / slope
        lift = quad(lambda s: (1 - s) * math.sin(math.atan(slope * (1 - 2 * s))), 0, 1)[0]
        return speed - 45, 100 * duration**2 * lift - 5

    return fsolve(misses, (1, 0.5), xtol=1e-12)[1]


def catalyst_mixing():
    m = model(1, {"a": 1, "b": 0}, u={"bounds": (0, 1), "initialize": 0})
    odes(m, a=lambda t: m.u[t] * m.law[t], b=lambda t: -m.u[t] * m.law[t] - (1 - m.u[t]) * m.b[t])
    domain = {"a": (0.8, 1), "b": (0, 0.15)}
    return problem(m, lambda a, b: 10 * b - a, domain, least=m.a[1] + m.b[1] - 1)


def hanging_chain():
    m = model(1, {"x": (1, 3)}, u={})
    odes(m, x=lambda t: m.u[t])
    m.length = pyo.Constraint(expr=integral(m, lambda t: m.law[t]) == 4)
    energy = integral(m, lambda t: m.x[t] * m.law[t])
    return problem(m, lambda u: math.hypot(1, u), {"u": (-10, 20)}, least=energy)


def catenary():
    a = brentq(lambda a: 2 * a * math.sinh(0.5 / a) - math.sqrt(4**2 - 2**2), 0.05, 1)
    lowest = 0.5 - a * math.atanh(2 / 4)

    def stretch(t):
        return math.cosh((t - lowest) / a)

    return quad(lambda t: (1 + a * (stretch(t) - stretch(0))) * stretch(t), 0, 1)[0]


def robot_arm():
    ends = {"rho": (4.5, 4.5), "theta": (0, 2 * math.pi / 3), "phi": (math.pi / 4, math.pi / 4)}
    ends |= dict.fromkeys(("vrho", "vtheta", "vphi"), (0, 0))
    options = {name: {"bounds": (-1, 1)} for name in ("urho", "utheta", "uphi")}
    m = model(1, ends, rho={"bounds": (0, 5)}, phi={"bounds": (0, math.pi)}, **options)
    m.T = pyo.Var(bounds=(0, None), initialize=1)
    odes(
        m,
        m.T,
        rho=lambda t: m.vrho[t],
        theta=lambda t: m.vtheta[t],
        phi=lambda t: m.vphi[t],
        vrho=lambda t: m.urho[t] / 5,
        vtheta=lambda t: m.utheta[t] / (m.law[t] * sin(m.phi[t]) ** 2),
        vphi=lambda t: m.uphi[t] / m.law[t],
    )
    return problem(m, lambda rho: ((5 - rho) ** 3 + rho**3) / 3, {"rho": (0, 5)}, least=m.T)


def orbit_raising():
    m = model(3.32, {"r": 1, "u": (0, 0), "v": 1}, angle={})

    def push(t):
        return 0.1405 / (1 - 0.0749 * t)

    odes(
        m,
        r=lambda t: m.u[t],
        u=lambda t: m.v[t] ** 2 / m.r[t] - m.law[t] + push(t) * sin(m.angle[t]),
        v=lambda t: -m.u[t] * m.v[t] / m.r[t] + push(t) * cos(m.angle[t]),
    )
    m.circular = pyo.Constraint(expr=m.v[3.32] == 1 / sqrt(m.r[3.32]))
    return problem(m, lambda r: 1 / r**2, {"r": (0.8, 2)}, most=m.r[3.32])


def widest_orbit():
    """Pontryagin's boundary value problem."""

    def rates(t, y):
        r, u, v, pr, pu, pv = y
        push = 0.1405 / (1 - 0.0749 * t) / np.hypot(pu, pv)
        states = u, v * v / r - 1 / r**2 + push * pu, -u * v / r + push * pv
        radial = pu * (v * v / r**2 - 2 / r**3) - pv * u * v / r**2
        return np.array([*states, radial, -pr + pv * v / r, (pv * u - 2 * pu * v) / r])

    def ends(a, b):
        circular = b[2] - b[0] ** -0.5, b[3] - 1 - b[5] / (2 * b[0] ** 1.5)
        return np.array([a[0] - 1, a[1], a[2] - 1, b[1], *circular])

    guess = np.linspace([1, 0, 1, 2, 1, 2], [1.5, 0, 0.8, 1, -1, 0.5], 50).T
    times = np.linspace(0, 3.32, 50)
    return solve_bvp(rates, ends, times, guess, tol=1e-8, max_nodes=10**4).y[0, -1]


def moon_landing():
    m = model(1, {"h": (10, 0), "v": (-2, 0)}, u={"bounds": (0, 3)})
    m.T = pyo.Var(bounds=(0.1, 100), initialize=1)
    odes(m, m.T, h=lambda t: m.v[t], v=lambda t: m.law[t])
    fuel = m.T * integral(m, lambda t: m.u[t])
    return problem(m, lambda u: u - 1.5, {"u": (0, 3)}, least=fuel)


def tightest_turn():
    m = model(1, {"a": math.pi / 2, "x": (4, 0), "y": (0, 0)}, u={"bounds": (-2, 2)})
    m.T = pyo.Var(bounds=(0.1, 100), initialize=1)
    odes(m, m.T, a=lambda t: m.law[t], x=lambda t: cos(m.a[t]), y=lambda t: sin(m.a[t]))
    return problem(m, lambda u: 2 * math.tanh(u / 2) / math.tanh(1), {"u": (-2, 2)}, least=m.T)


def arc_and_line():
    return 0.5 * (math.pi - math.acos(0.5 / 3.5)) + math.sqrt(3.5**2 - 0.5**2)


@dataclass(frozen=True)
class Stiff:
    """An initial value problem, written once for Pyomo and for SciPy."""

    horizon: float
    start: dict[str, float]
    rates: Callable  # of the law's value and the states
    law: Callable
    domain: dict[str, tuple[float, float]]
    qoi: str

    def problem(self):
        m = model(self.horizon, self.start)

        def rate(k):
            return lambda t: self.rates(m.law[t], *(m.component(n)[t] for n in self.start))[k]

        odes(m, **{name: rate(k) for k, name in enumerate(self.start)})
        return problem(m, self.law, self.domain, qoi=m.component(self.qoi)[self.horizon])

    def value(self):
        def rates(_, y):
            named = dict(zip(self.start, y))
            return self.rates(self.law(**{name: named[name] for name in self.domain}), *y)

        start = list(self.start.values())
        end = solve_ivp(rates, (0, self.horizon), start, "LSODA", rtol=1e-11, atol=1e-16).y[:, -1]
        return dict(zip(self.start, end))[self.qoi]


def hires_rates(law, a, b, c, d, e, f, g, h):
    return (
        -1.71 * a + 0.43 * b + 8.32 * c + 0.0007,
        1.71 * a - 8.75 * b,
        -10.03 * c + 0.43 * d + 0.035 * e,
        8.32 * b + 1.71 * c - 1.12 * d,
        -1.745 * e + 0.43 * f + 0.43 * g,
        -law + 0.69 * d + 1.71 * e - 0.43 * f + 0.69 * g,
        law - 1.81 * g,
        -law + 1.81 * g,
    )


STIFF = {
    "Robertson": Stiff(
        1e5,
        {"a": 1, "b": 0, "c": 0},
        lambda law, a, b, c: (1e4 * b * c - 0.04 * a, 0.04 * a - 1e4 * b * c - law, law),
        lambda b: 3e7 * b * b,
        {"b": (0, 4e-5)},
        "a",
    ),
    "HIRES": Stiff(
        321.8122,
        dict.fromkeys("abcdefgh", 0) | {"a": 1, "h": 0.0057},
        hires_rates,
        lambda f, h: 280 * f * h,
        {"f": (0, 0.8), "h": (0, 0.006)},
        "f",
    ),
    "Van der Pol": Stiff(
        2,
        {"x": 2, "v": 0},
        lambda law, x, v: (v, (law * v - x) / 1e-3),
        lambda x: 1 - x * x,
        {"x": (-2.5, 2.5)},
        "x",
    ),
    "Brusselator": Stiff(
        20,
        {"x": 1.5, "y": 3},
        lambda law, x, y: (1 + law - 4 * x, 3 * x - law),
        lambda x, y: x * x * y,
        {"x": (0, 4), "y": (0, 5)},
        "x",
    ),
}


@dataclass(frozen=True)
class Published:
    """`slack` is how far the published value itself may be off."""

    problem: Callable[[], sd.Problem]
    value: Callable[[], float]
    source: str
    slack: float = 0.0
    sharp: bool = False  # it has a layer or a switch


COPS = "COPS 3, as listed in the tests of COPSBenchmark.jl"
BETTS = "Betts, as listed in the tests of Dymos"
PROBLEMS = {
    "brachistochrone": Published(brachistochrone, cycloid, "the cycloid"),
    "Bryson-Denham": Published(bryson_denham, lambda: 4 / (9 * 0.11), "4 / (9 l)"),
    "hypersensitive": Published(hypersensitive, two_layers, "Hamilton-Jacobi", sharp=True),
    "shuttle": Published(shuttle, lambda: 34.1412, BETTS, 5e-5),
    "shuttle, heat limit": Published(lambda: shuttle(70), lambda: 30.6255, BETTS, 5e-5),
    "Goddard rocket": Published(goddard, lambda: 1.01283, COPS, 1e-5),
    "particle steering": Published(steering, linear_tangent, "the linear tangent law"),
    "catalyst mixing": Published(catalyst_mixing, lambda: -4.80556e-2, COPS, 1e-7),
    "hanging chain": Published(hanging_chain, catenary, "the catenary"),
    "robot arm": Published(robot_arm, lambda: 9.14138, COPS, 5e-6, sharp=True),
    "orbit raising": Published(orbit_raising, widest_orbit, "SciPy's solve_bvp"),
    "moon landing": Published(moon_landing, lambda: math.sqrt(68), "closed form", sharp=True),
    "tightest turn": Published(tightest_turn, arc_and_line, "an arc and a line", sharp=True),
} | {
    name: Published(stiff.problem, stiff.value, "SciPy's LSODA", sharp=name != "Brusselator")
    for name, stiff in STIFF.items()
}
