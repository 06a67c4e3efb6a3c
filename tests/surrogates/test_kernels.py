import numpy as np
import pytest
from scipy.spatial.distance import cdist
from scipy.special import gamma, kv

from pyomo_sdasm import InputError
from pyomo_sdasm.surrogates.kernels import KERNELS, Matern, Wendland

R = np.linspace(0.05, 0.95, 19)
ALL = [*KERNELS.values(), Wendland(2, 8), Wendland(4, 8)]


def test_wendland_kernels_are_the_papers():
    assert Wendland(2).profile(R, 0) == pytest.approx((1 - R) ** 4 * (4 * R + 1))
    assert Wendland(4).profile(R, 0) == pytest.approx((1 - R) ** 6 * (35 * R**2 + 18 * R + 3) / 3)
    assert not Wendland(4).profile(np.array([1.0, 7.0]), 0).any()


@pytest.mark.parametrize("nu", [2.5, 3.5, 4.5, 5.5, 6.5])
def test_matern_agrees_with_its_bessel_form(nu):
    s = np.sqrt(2 * nu) * R
    assert Matern(nu).profile(R, 0) == pytest.approx(2 ** (1 - nu) / gamma(nu) * s**nu * kv(nu, s))


@pytest.mark.parametrize("kernel", ALL, ids=repr)
@pytest.mark.parametrize("order", [1, 2])
def test_each_order_is_the_radial_derivative_of_the_one_before(kernel, order):
    slope = (kernel.profile(R + 1e-6, order - 1) - kernel.profile(R - 1e-6, order - 1)) / 2e-6
    assert kernel.profile(R, order) == pytest.approx(slope / R, rel=1e-6, abs=1e-9)
    assert np.isfinite(kernel.profile(np.zeros(1), order)).all()


@pytest.mark.parametrize("kernel", ALL, ids=repr)
def test_gram_matrices_are_positive_definite(kernel):
    points = 0.5 * np.random.default_rng(0).random((60, getattr(kernel, "dimension", 8)))
    assert np.linalg.eigvalsh(kernel.profile(cdist(points, points), 0))[0] > 0


def test_a_smoothness_without_a_closed_form_is_refused():
    with pytest.raises(InputError, match=r"2\.5"):
        Matern(3.0)
    with pytest.raises(InputError, match="2 or 4"):
        Wendland(3)
