"""What has changed since a run was stored is noticed: the model, a value, a kernel's arguments."""

import dataclasses
import math

import pandas as pd
import pyomo.environ as pyo
import pytest
from pytest import approx

import pyomo_sdasm as sd
from pyomo_sdasm.models.flight import ode
from tests.refinement.test_method import decay, sine
from tests.refinement.test_rough_functions import warning
from tests.small_models import integrated, law, timed


def cooling(rate=1.0, start=1.0, guess=None):
    m = timed()
    m.k = pyo.Param(initialize=rate, mutable=True)
    m.x, m.r = pyo.Var(m.t, initialize=guess), pyo.Var(m.t)
    ode(m.x, lambda t: -m.k * m.r[t])
    m.x[0].fix(start)
    return sd.Problem(m, [law(m, lambda x: {"r": math.sin(x)})], qoi=m.x[1], nfe=6)


@pytest.mark.parametrize(("rate", "start", "name"), [(1.2, 1, "k"), (1, 0.9, "x")])
def test_a_changed_model_is_named_and_its_jump_is_not_taken_for_an_error(
    rate, start, name, tmp_path
):
    first = sd.refine(cooling(), rtol=1e-3, out=tmp_path)
    result = sd.resume(cooling(rate, start), tmp_path)
    exact = integrated(lambda t, x: [-rate * math.sin(x[0])], [start])[0]
    assert (result.status, result.qoi) == ("converged", approx(exact, 1e-3))
    assert warning(result, f"The model has changed since the run began, in '{name}'")
    assert result.history.error_estimate[len(first.history) - 1 :].max() < 0.01


def test_another_guess_is_no_change(tmp_path):
    first = sd.refine(cooling(), rtol=1e-3, out=tmp_path)
    again = sd.resume(cooling(guess=0.5), tmp_path)
    assert (again.evaluations, again.warnings) == (first.evaluations, ())


def test_a_correction_in_the_seventh_digit_is_applied(tmp_path):
    def results(offset):
        return pd.DataFrame({"x": [0, 0.3, 0.6, 0.9, 1.2], "f": 1e6 + offset})

    m = (plain := decay(None)).model
    m.del_component(m.ode)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == 1e6 - m.f[t])
    assert sd.refine(plain, 0, initial=results(0.45), out=tmp_path).qoi == approx(0.1, abs=1e-5)
    sd.tell(plain, tmp_path, results(0.15), replace=True)
    assert sd.load(tmp_path).qoi == approx(0.7, abs=1e-5)


class Quadric(sd.Kernel):
    def __init__(self, power=0.5):
        self.power = power

    def profile(self, r, order):
        a = self.power
        return (1, -2 * a, 4 * a * (a + 1))[order] / (1 + r * r) ** (a + order)


@dataclasses.dataclass(frozen=True)
class FrozenQuadric(Quadric):
    power: float


class Hidden(Quadric):
    """Its argument is not a plain attribute."""

    def __init__(self, power=0.5):
        self.powers = [power]

    power = property(lambda self: self.powers[0])


@pytest.mark.parametrize("kind", [Quadric, FrozenQuadric])
def test_a_kernel_reloads_with_its_arguments(kind, tmp_path):
    result = sd.refine(decay(sine), 4, kernel=kind(6.0), out=tmp_path)
    at = {"x": [0.0, 1.2]}
    assert sd.load(tmp_path).predict(at).f.tolist() == approx(result.predict(at).f.tolist(), 1e-9)
    with pytest.raises(sd.InputError, match="other arguments"):
        sd.resume(decay(sine), tmp_path, kernel=kind(0.5))
    assert sd.resume(decay(sine), tmp_path, 5, kernel=kind(6.0)).evaluations == 5


def test_a_kernel_that_cannot_be_restored_is_refused(tmp_path):
    sd.refine(decay(sine), 4, kernel=Hidden(6.0), out=tmp_path)
    with pytest.raises(sd.InputError, match="Hidden, which cannot be restored"):
        sd.load(tmp_path).predict({"x": 0.5})
