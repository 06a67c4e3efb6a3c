"""An interpolant with every kind of part that one can have."""

import numpy as np

from pyomo_sdasm.surrogates.conditioning import Conditioned
from pyomo_sdasm.surrogates.features import Break, Logarithm, Multiples, Warp
from pyomo_sdasm.surrogates.interpolant import Interpolant
from pyomo_sdasm.surrogates.kernels import KERNELS, Matern
from pyomo_sdasm.surrogates.prior import Prior, Trend
from pyomo_sdasm.surrogates.protocol import Domain, Jet, Probes
from pyomo_sdasm.surrogates.radial import Radial

DOMAIN = Domain(np.array([-1.0, 10.0]), np.array([1.0, 30.0]))
LENGTHS = np.array([1.5, 20.0])
TREND = (3.0, 1.0, 0.5)


def scattered(count, seed):
    return DOMAIN.from_unit(np.random.default_rng(seed).random((count, 2)))


def wave(points):
    return np.sin(2 * points[:, :1] + points[:, 1:] / 9)


class Wave:
    def jet(self, points, order):
        slope = np.cos(2 * points[:, :1] + points[:, 1:] / 9)
        return Jet(wave(points), slope[..., None] * [2, 1 / 9])


def conditioned(name, points, trend=()):
    prior = Prior((Radial(KERNELS[name], LENGTHS),), Trend(DOMAIN, trend))
    return Conditioned(prior, Probes.at(points))


def assorted(name="matern72", sign=1, slopes=True):
    """It measures `wave` at scattered(6, 0). Its knees lie inside the domain."""
    points, warp = scattered(6, 0), Warp((Logarithm(1, 18.0),))
    cheap = Interpolant(conditioned("gaussian", scattered(9, 5)), 0.3 * wave(scattered(9, 5)))
    features = (
        Break(0, 0.1, 0.1, 2.0, True),
        Break(1, 22.0, 2.0, 20.0, False),
        Logarithm(0, 0.4, 1.0, -1.0),
        Multiples(cheap, DOMAIN, 2.0),
    )
    radials = Radial(KERNELS[name], np.array([1.5, 1.0])), Radial(Matern(2.5), np.ones(2) / 3, 0.1)
    box = Domain(warp(DOMAIN.lower), warp(DOMAIN.upper))
    prior = Prior(radials, Trend(box, TREND), warp, features, (0.3,) * 12)
    samples = Probes.at(points)
    if slopes:
        derivatives = Probes(points[[0, 0, 2]], np.zeros(3), np.array([[2.0, 0], [0, 20], [2, 0]]))
        samples = Probes.joined([samples, derivatives])
    values = samples.read(Wave()) - samples.read(cheap)
    kernel = Conditioned(prior, samples)
    return Interpolant(kernel, values, 0.0, sign, (2.0,), (1.0,), cheap)
