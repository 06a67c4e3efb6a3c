"""A radial kernel with a length for each input, on measurements of values and slopes."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist

from pyomo_sdasm.arrays import Array
from pyomo_sdasm.surrogates.kernels import Kernel
from pyomo_sdasm.surrogates.protocol import Jet, Probes

# Kernel matrices are built in blocks of this many entries, which stay in the processor's cache.
_BLOCK = 2**15
_STEP = 1e-4


@dataclass(frozen=True)
class Radial:
    """k(y, z) = phi(|(y - z) / lengths|)."""

    kernel: Kernel
    lengths: Array
    size: float = 1.0  # in a sum of kernels, this one is multiplied by size^2

    def matrix(self, left: Probes, right: Probes) -> Array:
        """L_a L_b' k for the measurements a of `left` and b of `right`."""
        size = max(1, _BLOCK // max(len(right), 1))
        if len(left) <= size:
            return _combined(left.sums, self._block(left, right), right.sums)
        result = np.zeros([len(p if p.sums is None else p.sums) for p in (left, right)])
        for rows in (slice(start, start + size) for start in range(0, len(left), size)):
            block = self._block(left.take(rows), right)
            if left.sums is None:
                result[rows] = _combined(None, block, right.sums)
            else:
                result += _combined(left.sums[:, rows], block, right.sums)
        return result

    def _block(self, left: Probes, right: Probes) -> Array:
        """With u = y - z and probes (a, b) at y and (c, e) at z, all in length scales:

        a c phi + (c b.u - a e.u - b.e) D phi - (b.u)(e.u) D^2 phi
        """
        y, z = left.points / self.lengths, right.points / self.lengths
        r = cdist(y, z)
        a, c = left.values[:, None], right.values
        profiles = self.kernel.profiles(r, (left.slopes is not None) + (right.slopes is not None))
        block = profiles[0] * a * c
        if len(profiles) == 1:
            return block
        first = np.zeros_like(r)
        if left.slopes is not None:
            b = left.slopes / self.lengths
            bu = (b * y).sum(axis=1)[:, None] - b @ z.T
            first += c * bu
        if right.slopes is not None:
            e = right.slopes / self.lengths
            eu = y @ e.T - (e * z).sum(axis=1)
            first -= a * eu
            if left.slopes is not None:
                first -= b @ e.T
                block -= bu * eu * profiles[2]
        return block + first * profiles[1]

    def diagonal(self, probes: Probes) -> Array:
        if probes.slopes is None:
            return probes.values**2
        curvature = -self.kernel.profile(np.zeros(1), 1)
        return probes.values**2 + curvature * ((probes.slopes / self.lengths) ** 2).sum(axis=1)

    def gram(self, probes: Probes) -> tuple[Array, Array]:
        """matrix(probes, probes), and on a last axis its slopes in the logarithms of the lengths.

        Each of u_j, b_j and e_j in `_block` is divided by length j.
        """
        u = (probes.points[:, None] - probes.points) / self.lengths
        squares = u * u
        r, ac = np.sqrt(squares.sum(axis=2)), probes.values[:, None] * probes.values
        phi, first = self.kernel.profiles(r, 1)
        if probes.slopes is None:
            return ac * phi, (-ac * first)[..., None] * squares
        b, second = probes.slopes / self.lengths, self.kernel.profile(r, 2)
        bu, eu = b[:, None] * u, b * u
        linear = probes.values[:, None] * bu - probes.values[:, None, None] * eu - b[:, None] * b
        b_dot, e_dot, linear_sum = (part.sum(axis=2) for part in (bu, eu, linear))
        slopes = (b_dot * e_dot * _third(self.kernel, r) - ac * first - linear_sum * second)[
            ..., None
        ] * squares
        slopes += 2 * second[..., None] * (bu * e_dot[..., None] + b_dot[..., None] * eu)
        slopes -= 2 * first[..., None] * linear
        return ac * phi + linear_sum * first - b_dot * e_dot * second, slopes


class RadialSum:
    """sum_j coefficients[j] L_j k, where L_j is centre j and the shape is (centres, outputs).

    With u = y - z, a centre (c, e) at z gives c phi - (e.u) D phi. Sums over u are expanded in
    powers of z, so each is one matrix product with a table that does not depend on y.
    """

    def __init__(self, radial: Radial, centres: Probes, coefficients: Array) -> None:
        self._kernel, self._lengths, self._c = radial.kernel, radial.lengths, centres.values
        self._origin = centres.points.mean(axis=0)
        self._z = (centres.points - self._origin) / radial.lengths
        self._e = None if centres.slopes is None else centres.slopes / radial.lengths
        self._coefficients = coefficients
        self._by_z = coefficients[:, :, None] * self._z[:, None, :]

    @cached_property
    def _by_zz(self) -> Array:
        return self._by_z[..., None] * self._z[:, None, None, :] / 2

    def jet(self, points: Array, order: int) -> Jet:
        y, z, e = (points - self._origin) / self._lengths, self._z, self._e
        r, coefficients = cdist(y, z), self._coefficients
        profiles = self._kernel.profiles(r, min(order + (e is not None), 2))
        terms = [profile * self._c for profile in profiles[: order + 1]]
        if e is not None:
            eu, by_e = y @ e.T - (e * z).sum(axis=1), coefficients[:, :, None] * e[:, None, :]
            higher = [*profiles[1:], _third(self._kernel, r)] if order == 2 else profiles[1:]
            terms = [term - eu * profile for term, profile in zip(terms, higher)]
        values = terms[0] @ coefficients
        if order == 0:
            return Jet(values)
        trace = (terms[1] @ coefficients)[:, :, None]
        gradients = trace * y[:, None] - _summed(terms[1], self._by_z)
        if e is not None:
            gradients -= _summed(profiles[1], by_e)
        if order == 1:
            return Jet(values, gradients / self._lengths)
        mixed = (terms[2] @ coefficients)[:, :, None] * y[:, None] / 2
        mixed -= _summed(terms[2], self._by_z)
        half = _summed(terms[2], self._by_zz)
        if e is not None:
            mixed -= _summed(profiles[2], by_e)
            half += _summed(profiles[2], by_e[..., None] * z[:, None, None, :])
        half += mixed[..., None] * y[:, None, None, :]
        hessians = half + half.swapaxes(2, 3) + trace[..., None] * np.eye(len(self._lengths))
        areas = self._lengths[:, None] * self._lengths
        return Jet(values, gradients / self._lengths, hessians / areas)


def _combined(left: Array | None, block: Array, right: Array | None) -> Array:
    """left @ block @ right', without the factors that are None."""
    block = block if right is None else block @ right.T
    return block if left is None else left @ block


def _third(kernel: Kernel, r: Array) -> Array:
    """D^3 phi by differences. It only ever multiplies three factors u, so 0 serves at r = 0."""
    ahead, behind = (kernel.profile(r * (1 + h), 2) for h in (_STEP, -_STEP))
    return np.divide(ahead - behind, 2 * _STEP * r * r, out=np.zeros_like(r), where=r > 1e-5)


def _summed(matrix: Array, terms: Array) -> Array:
    """matrix @ terms, over the first of any number of axes."""
    return (matrix @ terms.reshape(len(terms), -1)).reshape(-1, *terms.shape[1:])
