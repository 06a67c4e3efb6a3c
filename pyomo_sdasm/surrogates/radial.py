"""A radial kernel with a length for each input, on measurements of values and slopes."""

from dataclasses import dataclass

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
    size: float = 1.0  # in a sum of kernels, this one counts size^2 times

    def matrix(self, left: Probes, right: Probes) -> Array:
        """L_a L_b' k for the measurements a of `left` and b of `right`."""
        size = max(1, _BLOCK // max(len(right), 1))
        shape = [len(p if p.sums is None else p.sums) for p in (left, right)]
        result = np.zeros(shape)
        for start in range(0, len(left), size):
            rows = slice(start, start + size)
            block = self._block(left.take(rows), right)
            if right.sums is not None:
                block = block @ right.sums.T
            if left.sums is None:
                result[rows] = block
            else:
                result += left.sums[:, rows] @ block
        return result

    def _block(self, left: Probes, right: Probes) -> Array:
        """With u = y - z and probes (a, b) at y and (c, e) at z, all in length scales:

        a c phi + (c b.u - a e.u - b.e) D phi - (b.u)(e.u) D^2 phi
        """
        y, z = left.points / self.lengths, right.points / self.lengths
        r = cdist(y, z)
        a, c = left.values[:, None], right.values
        block = self.kernel.profile(r, 0) * a * c
        if left.slopes is None and right.slopes is None:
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
                block -= bu * eu * self.kernel.profile(r, 2)
        return block + first * self.kernel.profile(r, 1)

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
        phi, first = self.kernel.profile(r, 0), self.kernel.profile(r, 1)
        if probes.slopes is None:
            return ac * phi, (-ac * first)[..., None] * squares
        b, second = probes.slopes / self.lengths, self.kernel.profile(r, 2)
        bu, eu = b[:, None] * u, b * u
        linear = probes.values[:, None] * bu - probes.values[:, None, None] * eu - b[:, None] * b
        b_dot, e_dot, linear_sum = (part.sum(axis=2) for part in (bu, eu, linear))
        slopes = (b_dot * e_dot * self._third(r) - ac * first - linear_sum * second)[
            ..., None
        ] * squares
        slopes += 2 * second[..., None] * (bu * e_dot[..., None] + b_dot[..., None] * eu)
        slopes -= 2 * first[..., None] * linear
        return ac * phi + linear_sum * first - b_dot * e_dot * second, slopes

    def _third(self, r: Array) -> Array:
        """D^3 phi by differences. It only ever multiplies three factors u, so 0 serves at r = 0."""
        ahead, behind = (self.kernel.profile(r * (1 + h), 2) for h in (_STEP, -_STEP))
        return np.divide(ahead - behind, 2 * _STEP * r * r, out=np.zeros_like(r), where=r > 1e-5)

    def jet(self, points: Array, centres: Probes, coefficients: Array, order: int) -> Jet:
        """Of sum_j coefficients[j] L_j k, where L_j is centre j and the shape is (n, outputs).

        With u = y - z, a centre (c, e) at z gives c phi - (e.u) D phi.
        """
        origin = centres.points.mean(axis=0)
        y, z = (points - origin) / self.lengths, (centres.points - origin) / self.lengths
        r, sloped = cdist(y, z), centres.slopes is not None
        profiles = [self.kernel.profile(r, k) for k in range(min(order + sloped, 2) + 1)]
        terms = [profile * centres.values for profile in profiles[: order + 1]]
        if centres.slopes is not None:
            e = centres.slopes / self.lengths
            eu, ce = y @ e.T - (e * z).sum(axis=1), coefficients[:, :, None] * e[:, None, :]
            higher = [*profiles[1:], self._third(r)] if order == 2 else profiles[1:]
            terms = [term - eu * profile for term, profile in zip(terms, higher)]
        values = terms[0] @ coefficients
        if order == 0:
            return Jet(values)
        # Sums over u = y - z are expanded in powers of z, so each is one matrix product.
        cz, trace = coefficients[:, :, None] * z[:, None, :], terms[1] @ coefficients
        gradients = trace[:, :, None] * y[:, None] - _summed(terms[1], cz)
        if sloped:
            gradients -= _summed(profiles[1], ce)
        if order == 1:
            return Jet(values, gradients / self.lengths)
        mixed = (terms[2] @ coefficients)[:, :, None] * y[:, None] / 2 - _summed(terms[2], cz)
        half = _summed(terms[2], cz[..., None] * z[:, None, None, :]) / 2
        if sloped:
            mixed -= _summed(profiles[2], ce)
            half += _summed(profiles[2], ce[..., None] * z[:, None, None, :])
        half += mixed[..., None] * y[:, None, None, :]
        hessians = half + half.swapaxes(2, 3) + trace[:, :, None, None] * np.eye(len(self.lengths))
        return Jet(
            values, gradients / self.lengths, hessians / np.outer(self.lengths, self.lengths)
        )


def _summed(matrix: Array, terms: Array) -> Array:
    """matrix @ terms, over the first of any number of axes."""
    return (matrix @ terms.reshape(len(terms), -1)).reshape(-1, *terms.shape[1:])
