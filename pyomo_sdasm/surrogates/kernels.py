"""Radial kernels k(y, z) = phi(r), with r the distance in length scales and phi(0) = 1."""

import abc
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial import Polynomial

from pyomo_sdasm.arrays import Array
from pyomo_sdasm.errors import InputError


class Kernel(abc.ABC):
    """A positive definite radial kernel. Subclass it and write `profile`."""

    @abc.abstractmethod
    def profile(self, r: Array, order: int) -> Array:
        """D^order phi(r) for order 0, 1 or 2, where D = (1/r) d/dr; finite at r = 0.

        With u = y - z, the gradient of k is u D phi, and its Hessian is I D phi + u u' D^2 phi.
        """

    def profiles(self, r: Array, order: int) -> list[Array]:
        """All profiles up to `order`. Override it where they share work."""
        return [self.profile(r, k) for k in range(order + 1)]


def profile_of(kernel: Kernel) -> list[float]:
    """A few of its values, by which a kernel of the user's own is recognised later."""
    return np.asarray(kernel.profile(np.geomspace(0.02, 5, 6), 0), dtype=float).tolist()


def has_profile(kernel: Kernel, profile: Sequence[float]) -> bool:
    return np.allclose(profile_of(kernel), profile, rtol=1e-10, atol=1e-14)


@dataclass(frozen=True)
class Gaussian(Kernel):
    """phi = exp(-r^2 / 2)."""

    def profile(self, r: Array, order: int) -> Array:
        phi = np.exp(-0.5 * r * r)
        return -phi if order == 1 else phi


def _horner(coefficients: list[float], r: Array) -> Any:
    total = coefficients[-1] * r + coefficients[-2] if coefficients[1:] else coefficients[0]
    for coefficient in coefficients[-3::-1]:
        total *= r
        total += coefficient
    return total


def _matern_polynomials() -> dict[float, list[list[float]]]:
    """With s = sqrt(2 nu) r, phi is theta_p(s) exp(-s) / theta_p(0) for the reverse Bessel
    polynomial of degree p = nu - 1/2, and (1/s) d/ds maps theta_p exp(-s) to -theta_(p-1) exp(-s).
    """
    theta = [Polynomial([1.0]), Polynomial([1.0, 1.0])]
    for p in range(2, 7):
        theta.append((2 * p - 1) * theta[-1] + Polynomial([0, 0, 1]) * theta[-2])
    return {
        p + 0.5: [
            ((-(2 * p + 1)) ** k * theta[p - k].coef / theta[p].coef[0]).tolist() for k in range(3)
        ]
        for p in range(2, 7)
    }


_MATERN = _matern_polynomials()


@dataclass(frozen=True)
class Matern(Kernel):
    """The Matérn kernel of smoothness nu = 2.5, 3.5, 4.5, 5.5 or 6.5."""

    nu: float = 2.5

    def __post_init__(self) -> None:
        if self.nu not in _MATERN:
            raise InputError(f"Matern takes nu from {list(_MATERN)}, not {self.nu}.")

    def profile(self, r: Array, order: int) -> Array:
        return self.profiles(r, order)[order]

    def profiles(self, r: Array, order: int) -> list[Array]:
        s = (2 * self.nu) ** 0.5 * r
        decay = np.exp(-s)
        return [_horner(polynomial, s) * decay for polynomial in _MATERN[self.nu][: order + 1]]


@dataclass(frozen=True)
class Rough(Kernel):
    """The Matérn kernel of smoothness 3/2: the roughest whose interpolant has a Hessian."""

    def profile(self, r: Array, order: int) -> Array:
        s = np.sqrt(3) * r
        if order < 2:
            return (-3 if order else 1 + s) * np.exp(-s)
        return np.divide(9 * np.exp(-s), s, out=np.zeros_like(r), where=r > 1e-9)  # see Wendland


@dataclass(frozen=True)
class Wendland(Kernel):
    """Compactly supported, and positive definite for up to three inputs.

    smoothness 2:  phi = (1 - r)^4 (4 r + 1)
    smoothness 4:  phi = (1 - r)^6 (35 r^2 + 18 r + 3) / 3

    For more inputs, `dimension` raises the power of (1 - r) as Wendland's construction requires.
    """

    smoothness: int = 4
    dimension: int = 3

    def __post_init__(self) -> None:
        if self.smoothness not in (2, 4):
            raise InputError(f"Wendland takes a smoothness of 2 or 4, not {self.smoothness}.")

    def profile(self, r: Array, order: int) -> Array:
        k = self.smoothness // 2
        p = max(self.dimension, 3) // 2 + 2 * k + 1
        rest = np.maximum(1 - r, 0.0)
        decay = np.ones_like(rest)
        for _ in range(p - order):  # several times faster than pow
            decay *= rest
        if k == 2:
            if order == 0:
                return decay * (((p * p - 1) / 3 * r + p) * r + 1)
            slope = (p + 1) * (p + 2) / 3
            return -slope * decay * ((p - 1) * r + 1) if order == 1 else slope * p * (p - 1) * decay
        if order < 2:
            return decay * (p * r + 1) if order == 0 else -p * (p + 1) * decay
        # D^2 phi has a pole at 0, but only ever multiplies u u', and that product tends to 0.
        return np.divide((p - 1) * p * (p + 1) * decay, r, out=np.zeros_like(r), where=r > 1e-12)


KERNELS: dict[str, Kernel] = {
    "wendland2": Wendland(2),
    "wendland4": Wendland(4),
    **{f"matern{int(2 * nu)}2": Matern(nu) for nu in _MATERN},
    "gaussian": Gaussian(),
}
