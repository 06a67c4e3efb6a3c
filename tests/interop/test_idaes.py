"""A refined surrogate in IDAES's own machinery."""

import io
import json
import re
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from idaes.core.surrogate.metrics import compute_fit_metrics
from idaes.core.surrogate.plotting import sm_plotter
from idaes.core.surrogate.surrogate_block import SurrogateBlock
from pyomo.util.check_units import assert_units_consistent
from pytest import approx

import pyomo_sdasm as sd
from pyomo_sdasm.interop.idaes import RefinedSurrogate
from pyomo_sdasm.learning.explanations import explain
from pyomo_sdasm.learning.fixed import interpolate
from pyomo_sdasm.learning.views import Output
from pyomo_sdasm.nlp.translation import translate
from pyomo_sdasm.surrogates.interpolant import KernelSurrogate
from pyomo_sdasm.surrogates.kernels import KERNELS, Wendland
from pyomo_sdasm.surrogates.protocol import Domain
from tests.small_models import decay, law, problem
from tests.surrogates.assorted import DOMAIN as WIDE
from tests.surrogates.assorted import assorted, scattered

DOMAIN = Domain(np.array([0.05, 300.0]), np.array([1.0, 400.0]))
POINTS = DOMAIN.from_unit(np.random.default_rng(0).random((25, 2)))
STORED = Path(__file__).with_name("surrogate-format-1.json")


def truth(points):
    c, T = np.transpose(points)
    return np.column_stack([np.sin(3 * c) - T / 350, -(c**1.5) * np.exp(-9000 * (1 / T - 1 / 350))])


def wrapped(surrogate):
    return RefinedSurrogate(["c", "T"], ["heat", "rate"], surrogate)


@pytest.fixture(scope="module")
def learned():
    parts = [explain(Output(DOMAIN, POINTS, values))[0].interpolant for values in truth(POINTS).T]
    return wrapped(KernelSurrogate(tuple(parts), DOMAIN, POINTS))


@pytest.fixture(scope="module")
def table():
    points = DOMAIN.from_unit(np.random.default_rng(1).uniform(0.2, 0.8, (12, 2)))
    return pd.DataFrame(np.hstack([points, truth(points)]), columns=["c", "T", "heat", "rate"])


class Cauchy(sd.Kernel):
    def profile(self, r, order):
        return (1, -2, 8)[order] / (1 + r * r) ** (order + 1)


def built(surrogate):
    m = pyo.ConcreteModel()
    m.law = SurrogateBlock()
    m.law.build_model(surrogate)
    return m


@pytest.mark.parametrize(
    "kernel",
    [*KERNELS.values(), Wendland(4, 6), Cauchy(), None],
    ids=[*KERNELS, "six-dimensional", "custom", "learned"],
)
def test_the_block_has_the_surrogates_values_and_slopes(kernel, learned):
    surrogate = learned._surrogate
    if kernel is not None:
        surrogate = interpolate(DOMAIN, POINTS[:6], truth(POINTS[:6]), kernel, 6)
    m = built(wrapped(surrogate))
    translation = translate(m)
    columns = [translation.column(variable) for variable in m.law.inputs.values()]
    sign = 1 if isinstance(kernel, Cauchy) else -1  # of g in its rows
    # On a sample, away from all, and below the knee of a logarithmic input.
    for point in (POINTS[0], np.array([0.3, 333.0]), np.array([0.01, 333.0])):
        x = np.zeros(len(translation.variables))
        x[columns] = point
        jet, function = surrogate.jet(point[None], 1), translation.function
        assert sign * function.values(x)[:2] == approx(jet.values[0], rel=1e-6)
        slopes = sign * function.jacobian(x).toarray()[:2, columns]
        assert slopes == approx(jet.gradients[0], rel=1e-5)
        assert np.isfinite(function.hessian(x, np.ones(function.n_rows)).data).all()


@pytest.mark.parametrize("name", [*KERNELS])
def test_the_block_has_derivative_data_breaks_ripples_and_a_cheap_model(name):
    part = assorted(name, slopes=name != "wendland2")
    m = built(RefinedSurrogate(["a", "b"], ["g"], KernelSurrogate((part,), WIDE, scattered(6, 0))))
    translation = translate(m)
    for point in scattered(4, 1):
        x = np.zeros(len(translation.variables))
        x[[translation.column(variable) for variable in m.law.inputs.values()]] = point
        assert -translation.function.values(x)[0] == approx(part.jet(point[None], 0).values[0, 0])


def test_optimising_over_a_block_with_units(learned, tmp_path):
    m = pyo.ConcreteModel()
    m.c, m.T = pyo.Var(initialize=0.3), pyo.Var(initialize=350, units=pyo.units.K)
    m.heat, m.rate = pyo.Var(units=pyo.units.W), pyo.Var()
    m.law = SurrogateBlock()
    m.law.build_model(learned, input_vars=[m.c, m.T], output_vars=[m.heat, m.rate])
    m.T.fix()
    m.most = pyo.Objective(expr=m.heat, sense=pyo.maximize)
    assert_units_consistent(m)
    pyo.assert_optimal_termination(pyo.SolverFactory("sdasm").solve(m))
    assert (m.c.value, m.c.bounds) == (approx(np.pi / 6, rel=1e-3), (0.05, 1))
    m.write(str(tmp_path / "for_any_solver.nl"))


def test_metrics_and_plots(learned, table, tmp_path):
    matplotlib.use("agg")
    metrics = compute_fit_metrics(learned, table.set_index(table.index + 100))
    assert [metrics[name]["R2"] for name in ("heat", "rate")] == approx([1, 1], abs=1e-4)
    for plot in ("scatter2D", "scatter3D", "parity", "residual"):
        file = tmp_path / f"{plot}.pdf"
        getattr(sm_plotter, f"surrogate_{plot}")(learned, table, str(file), show=False)
        assert file.read_bytes().startswith(b"%PDF")


def test_from_a_result_and_from_its_folder(tmp_path):
    m = decay()
    result = sd.refine(problem(m, [law(m)]), budget=6, out=tmp_path / "run", mesh_check=False)
    points = pd.DataFrame({"x": [0.6, 0.9]})
    for source in (result, sd.load(tmp_path / "run")):
        surrogate = RefinedSurrogate.from_result(source)
        assert surrogate.input_bounds() == {"x": (-1, 3)}
        assert surrogate.evaluate_surrogate(points).r.tolist() == approx([0.36, 0.81], rel=1e-3)


def test_saving_changes_nothing(learned, table, tmp_path):
    learned.save_to_file(tmp_path / "law.json")
    loaded = RefinedSurrogate.load_from_file(tmp_path / "law.json")
    pd.testing.assert_frame_equal(*(s.evaluate_surrogate(table) for s in (learned, loaded)))


def test_format_1_still_loads(table):
    values = RefinedSurrogate.load_from_file(STORED).evaluate_surrogate(table)
    assert values.to_numpy() == approx(table[["heat", "rate"]].to_numpy(), rel=1e-2, abs=1e-3)


def test_format_2_still_loads():
    """It has every kind of part. These are the values that it gave before it was stored."""
    surrogate = RefinedSurrogate.load_from_file(STORED.with_name("surrogate-format-2.json"))
    points = pd.DataFrame({"c": [-0.7, 0.15, 0.8], "T": [12, 22.5, 27]})
    values = surrogate.evaluate_surrogate(points)
    assert values.heat.tolist() == approx([1.06555423, 1.36748450, 0.38961669])
    assert values.rate.tolist() == approx([-0.05173045, 0.26058150, -1.00036078])


@pytest.mark.parametrize(
    ("damage", "pattern"),
    [
        (lambda data: json.dumps(data)[:200], "damaged"),
        (lambda data: "[]", "damaged"),
        (lambda data: json.dumps(data | {"kind": "other"}), "not a saved RefinedSurrogate"),
        (lambda data: json.dumps(data | {"format": 4}), "format 4.*Upgrade"),
        (lambda data: json.dumps(data | {"format": "1"}), "damaged"),
        (lambda data: re.sub(r'("lower": \[)[^,]*', r"\1null", json.dumps(data)), "damaged"),
        (lambda data: json.dumps(data | {"outputs": ["heat"]}), "labels do not fit"),
    ],
)
def test_a_bad_file_is_explained(damage, pattern):
    with pytest.raises(sd.InputError, match=pattern):
        RefinedSurrogate.load(io.StringIO(damage(json.loads(STORED.read_text()))))
