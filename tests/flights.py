"""A shell, a pump and a cart: small models with Params, limits and independent answers."""

import math

import pyomo.environ as pyo
from pyomo.dae import Integral
from scipy.integrate import solve_ivp

import pyomo_sdasm as sd
from pyomo_sdasm.models.flight import ode
from tests.small_models import timed


def drag(v):
    return {"cd": 0.3 + 0.2 * math.tanh((v - 340) / 100)}


def shell(truth=drag, **options):
    m = timed(0, 10)
    m.v, m.cd, m.x = pyo.Var(m.t, doc="speed [m/s]"), pyo.Var(m.t), pyo.Var(m.t, doc="range [m]")
    m.mass = pyo.Param(initialize=40, mutable=True, doc="[kg]")
    m.area, m.unused = pyo.Param(initialize=0.04), pyo.Param(initialize=1, mutable=True)
    m.heat = pyo.Expression(m.t, rule=lambda m, t: m.cd[t] * m.v[t] * t * (1 - t / 25) / m.mass)
    m.hot = pyo.Constraint(m.t, rule=lambda m, t: m.heat[t] <= 9)
    ode(m.v, lambda t: -m.area * m.cd[t] * m.v[t] ** 2 / m.mass)
    ode(m.x, lambda t: m.v[t])
    m.v[0].fix(600), m.x[0].fix(0)
    aero = sd.ComponentFunction("aero", {"v": m.v}, {"cd": m.cd}, {"v": (150, 750)}, truth)
    return sd.Problem(m, [aero], **{"qoi": m.x[10], "nfe": 10} | options)


def flown(mass=40, speed=600):
    """The speed and the range, as a function of time."""

    def rates(t, y):
        return [-0.04 * drag(y[0])["cd"] * y[0] ** 2 / mass, y[0]]

    return solve_ivp(rates, (0, 10), [speed, 0], rtol=1e-11, atol=1e-10, dense_output=True).sol


def pump_law(flow, level):
    bump = 0.35 * flow * math.exp(-(((level - 0.6) / 0.25) ** 2))
    return {"power": flow**2 * (1 + 0.3 * level), "cavitation": 0.4 + 0.3 * flow + bump}


def pump(most=1.0, **options):
    """Fill a tank with the least energy. The limit costs little, so has little weight."""
    m = timed()
    m.level, m.flow = pyo.Var(m.t, initialize=0.5), pyo.Var(m.t, bounds=(0, 2), initialize=1)
    m.power, m.cavitation = pyo.Var(m.t), pyo.Var(m.t)
    m.most, m.price = (pyo.Param(initialize=value, mutable=True) for value in (most, 1))
    ode(m.level, lambda t: m.flow[t])
    m.level[0].fix(0), m.level[1].fix(1)
    m.limit = pyo.Constraint(m.t, rule=lambda m, t: m.cavitation[t] <= m.most)
    m.energy = Integral(m.t, wrt=m.t, rule=lambda m, t: m.power[t])
    m.cost = pyo.Objective(expr=m.price * m.energy)
    inputs = {"flow": m.flow, "level": m.level}
    outputs, domain = (
        {"power": m.power, "cavitation": m.cavitation},
        {"flow": (0, 2), "level": (-0.2, 1.2)},
    )
    law = sd.ComponentFunction("pump", inputs, outputs, domain, pump_law)
    return sd.Problem(m, [law], **{"nfe": 8} | options)


def cart(growth=0.0, **options):
    """Reach a speed on the least fuel, with an engine of the best size, in a free time."""
    m = timed()
    m.v, m.u = pyo.Var(m.t, initialize=0.5), pyo.Var(m.t, bounds=(0, 0.8), initialize=0.5)
    m.resistance, m.size = pyo.Var(m.t), pyo.Var(bounds=(0.5, 5), initialize=1)
    m.seconds, m.price = (
        pyo.Var(bounds=(0.5, 4), initialize=2),
        pyo.Param(initialize=0.3, mutable=True),
    )
    ode(m.v, lambda t: m.size * m.u[t] - m.resistance[t] + growth * (m.v[t] - t), m.seconds)
    m.v[0].fix(0), m.v[1].fix(1)
    m.fuel = Integral(m.t, wrt=m.t, rule=lambda m, t: m.seconds * m.u[t] ** 2)
    m.cost = pyo.Objective(expr=m.fuel + m.price * m.size + 0.1 * m.seconds)

    def law(v):
        return {"resistance": 0.4 * math.sinh(v)}

    road = sd.ComponentFunction(
        "road", {"v": m.v}, {"resistance": m.resistance}, {"v": (-1, 2)}, law
    )
    return sd.Problem(m, [road], **{"nfe": 8, "duration": m.seconds} | options)
