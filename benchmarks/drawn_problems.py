"""Problems drawn at random: a plant, a law of one of seven kinds, and an independent reference.

    x' = A x + b u + c g(y)        y: some of the states, u, and signals that are given in time

In a simulation u is a signal too. The law's features are placed on the trajectory of its smooth
part, so that each one matters.
"""

import contextlib
import hashlib
import itertools
import math
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, Integral
from scipy.integrate import solve_ivp
from scipy.interpolate import NdBSpline

import pyomo_sdasm as sd
from pyomo_sdasm.models.flight import ode

RESULTS = Path(__file__).parent / "results" / "drawn"
STREAMS = {"tuning": 1, "reporting": 2}
KINDS = ("smooth", "table", "kink", "scatter", "patch", "peak", "switch")
CONTROL_SHARE = 0.35
MAX_CALLS = 400_000  # of the law, for a control problem's reference
U_RANGE = (-1.0, 1.0)


@dataclass(frozen=True)
class Drawn:
    kind: str
    control: bool
    inputs: int
    rtol: float
    problem: sd.Problem
    reference: float
    plant: "Plant"
    law: object  # without any scatter
    domain: np.ndarray
    offset: float
    smooth: object  # the law without its feature


@dataclass(frozen=True)
class Plant:
    A: np.ndarray
    b: np.ndarray
    c: np.ndarray
    start: np.ndarray
    reward: np.ndarray
    signals: np.ndarray  # (5, 2): frequencies and phases. The first is u, unless that is free.
    sources: list  # for each input: ("x", i), or ("s", k) for a signal
    effort: float = 2.0  # the price of u^2

    @classmethod
    def drawn(cls, rng, inputs):
        n = int(rng.integers(1, 4))
        pool = [("x", i) for i in range(1, n)] + [("s", k) for k in range(5)]
        pool.insert(
            0, pool.pop(n - 1)
        )  # u comes early, so that most control problems steer the law
        sources = [("x", 0), *pool][:inputs]
        A = 0.8 * rng.standard_normal((n, n)) * (1 - np.eye(n)) - np.diag(rng.uniform(0.3, 2, n))
        signs = rng.choice([-1, 1], (2, n))
        b, c = signs * rng.uniform(0.5, 1.5, (2, n))
        signals = np.column_stack([rng.uniform(1, 4, 5), rng.uniform(0, 2 * math.pi, 5)])
        return cls(A, b, c, rng.uniform(-1, 1, n), rng.uniform(0.5, 1.5, n), signals, sources)

    def signal(self, k, t):
        return 0.8 * math.sin(self.signals[k, 0] * t + self.signals[k, 1])

    def inputs(self, t, x):
        return np.array([x[k] if what == "x" else self.signal(k, t) for what, k in self.sources])

    def states(self, law, times):

        def rates(t, x):
            return self.A @ x + self.b * self.signal(0, t) + self.c * law(self.inputs(t, x))

        found = solve_ivp(
            rates, (0, 1), self.start, t_eval=times, rtol=1e-7, atol=1e-8, max_step=0.01
        )
        return found.y.T

    def simulate(self, law):
        """The inputs along the trajectory, and the QoI."""
        states = self.states(law, times := np.linspace(0, 1, 101))
        path = np.array([self.inputs(t, x) for t, x in zip(times, states)])
        return path, float(self.reward @ states[-1])

    def problem(self, law, domain, control, offset, design=False):
        """With `design`, the optimiser also chooses a constant force."""
        m, states = pyo.ConcreteModel(), range(len(self.start))
        m.t = ContinuousSet(bounds=(0, 1))
        m.x, m.g = pyo.Var(m.t, states), pyo.Var(m.t)
        m.s = pyo.Expression(m.t, range(5), rule=lambda m, t, k: self.signal(k, t))
        if control:
            m.u = pyo.Var(m.t, bounds=U_RANGE, initialize=0)
        else:
            m.u = pyo.Expression(m.t, rule=lambda m, t: self.signal(0, t))
        m.p = pyo.Var(initialize=0) if design else pyo.Param(initialize=0)
        A, b, c, reward = (each.tolist() for each in (self.A, self.b, self.c, self.reward))
        ode(
            m.x,
            lambda t, i: (
                sum(A[i][j] * m.x[t, j] for j in states) + b[i] * m.u[t] + c[i] * (m.g[t] + m.p)
            ),
        )
        for i in states:
            m.x[0, i].fix(float(self.start[i]))
        final = offset + sum(reward[i] * m.x[1, i] for i in states)
        if control:
            m.effort = Integral(m.t, wrt=m.t, rule=lambda m, t: self.effort * m.u[t] ** 2)
            m.cost = pyo.Objective(expr=final + m.effort + 4 * m.p**2)
        ports = [m.x[:, k] if what == "x" else m.s[:, k] if k else m.u for what, k in self.sources]
        names = [f"y{j}" for j in range(len(ports))]

        def truth(**inputs):
            return {"g": float(law(np.array([inputs[name] for name in names])))}

        ranges = dict(zip(names, domain.T.tolist()))
        function = sd.ComponentFunction("law", dict(zip(names, ports)), {"g": m.g}, ranges, truth)
        return sd.Problem(m, [function], None if control else final, nfe=8)


def smooth_law(rng, inputs):
    waves, phases = rng.normal(0, 1.5 / math.sqrt(inputs), (3, inputs)), rng.uniform(0, 6.3, 3)
    sizes, growth = rng.uniform(0.1, 0.35, 3), rng.normal(0, 0.2, inputs)
    return lambda y: (0.8 + sizes @ np.sin(waves @ y + phases)) * np.exp(np.tanh(growth @ y))


def with_feature(rng, kind, smooth, path, domain):
    """The law of this kind, without any scatter."""
    inputs, width = path.shape[1], domain[1] - domain[0]
    centre, size = path[rng.integers(20, 80)], rng.choice([-1, 1]) * rng.uniform(0.1, 0.4)
    slant = rng.standard_normal(inputs) / np.ptp(path, axis=0) / math.sqrt(inputs)
    if kind == "table":  # in the first two inputs, times a smooth factor of the others
        axes = [np.linspace(*ends, rng.integers(5, 10)) for ends in domain.T[:2]]
        grid = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
        values = np.apply_along_axis(lambda y: smooth(np.append(y, centre[2:])), -1, grid)
        knots = tuple(np.hstack([axis[0], axis, axis[-1]]) for axis in axes)
        table = NdBSpline(knots, values / smooth(centre), 1)
        return lambda y: table(y[:2]) * smooth(np.append(centre[:2], y[2:]))
    if kind == "kink":
        return lambda y: smooth(y) + size * abs(slant @ (y - centre))
    if kind == "patch":  # another correlation beyond one value of the last input
        return lambda y: smooth(y) * (1 + size / 3 * (y[-1] > centre[-1]))
    if kind == "peak":
        radius = rng.uniform(0.08, 0.2) * width * math.sqrt(inputs)
        return lambda y: smooth(y) + size * math.exp(-(((y - centre) / radius) ** 2).sum())
    if kind == "switch":  # from one regime to another, over a tenth of the path or less
        other, steepness = smooth_law(rng, inputs), rng.uniform(10, 30)

        def switching(y):
            share = (1 + math.tanh(steepness * slant @ (y - centre))) / 4
            return (1 - share) * smooth(y) + share * other(y)

        return switching
    return smooth


def with_scatter(law, share):
    def scattered(y):
        seed = int.from_bytes(hashlib.sha256(y.tobytes()).digest()[:8], "little")
        return law(y) * (1 + share * np.random.default_rng(seed).standard_normal())

    return scattered


def _optimum(problem, rtol, name):
    """NaN unless one clear optimum is found soon. It is kept, since that can take seconds."""
    if not (file := RESULTS / "references" / f"{name}.txt").exists():
        (law,), calls, optimum = problem.functions, iter(range(MAX_CALLS)), math.nan
        limited = replace(law, truth=lambda **inputs: (next(calls), law.truth(**inputs))[1])
        with contextlib.suppress(sd.EvaluationError):
            exact = sd.solve(replace(problem, functions=[limited]), rtol=rtol)
            clear = not any("optima" in text or "domain" in text for text in exact.warnings)
            optimum = exact.qoi if exact.status == "solved" and clear else math.nan
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(repr(optimum))
    return float(file.read_text())


def _attempt(rng, kind, name):
    inputs, control = int(rng.integers(1, 6)), bool(rng.random() < CONTROL_SHARE)
    plant, smooth = Plant.drawn(rng, inputs), smooth_law(rng, inputs)
    path, value = plant.simulate(smooth)
    if np.ptp(path, axis=0).min() < 0.2:
        return None
    margins = np.ptp(path, axis=0) * rng.uniform(0.2, 0.8, (2, inputs)) + 0.5 * control
    domain = np.array([path.min(axis=0) - margins[0], path.max(axis=0) + margins[1]])
    if control and ("s", 0) in plant.sources:
        domain[:, plant.sources.index(("s", 0))] = U_RANGE
    law = with_feature(rng, kind, smooth, path, domain)
    offset = 2 - value  # the QoI is about as large as the law's effect on it, and not near zero
    rtol = float(rng.choice([1e-3, 1e-4, 1e-5] if kind == "smooth" else [3e-3, 1e-3, 3e-4]))
    if control and kind == "patch" and plant.sources[-1] not in [("s", k) for k in range(1, 5)]:
        return None  # `solve` is no reference where the optimiser can move a jump
    if control:
        reference = _optimum(plant.problem(law, domain, True, offset), rtol / 3, name)
    else:
        path, value = plant.simulate(law)
        if not (path == np.clip(path, *domain)).all():
            return None
        reference = value + offset
    if not abs(reference) > 0.5:
        return None
    truth = with_scatter(law, rtol * rng.uniform(0.3, 1.5)) if kind == "scatter" else law
    problem = plant.problem(truth, domain, control, offset)
    return Drawn(
        kind, control, inputs, rtol, problem, reference, plant, law, domain, offset, smooth
    )


def draw(stream, number):
    """The kinds take turns. A draw is repeated if it has no clear reference inside its domain."""
    rng, kind = np.random.default_rng([STREAMS[stream], number]), KINDS[number % len(KINDS)]
    attempts = (_attempt(rng, kind, f"{stream}-{number}-{k}") for k in itertools.count())
    return next(filter(None, attempts))
