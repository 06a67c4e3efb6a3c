"""A radial kernel with a length for each input, on measurements of values and slopes."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist

from pyomo_sdasm.arrays import Array
from pyomo_sdasm.surrogates.kernels import Kernel
from pyomo_sdasm.surrogates.protocol import Jet, Probes, Smooth

# Kernel matrices are built in blocks of this many entries, which stay in the processor's cache.
_BLOCK = 2**15
_STEP = 1e-4
_AT_ANCHOR = 1e-6  # the size of an anchored kernel there, which keeps its matrix regular


@dataclass(frozen=True)
class Anchor:
    """The functions m(y) = (_AT_ANCHOR, (y - point) / widths), for a kernel m(y) . m(z) k(y, z).

    That is the kernel of sum_j m_j(y) h_j(y), with smooth h_j. It suits an output that nearly
    vanishes at the point, like a rate of reaction without radicals. Its uncertainty, its nugget and
    its round-off all shrink towards there, so growth over many decades can be followed.
    """

    point: Array
    widths: Array

    def jet(self, points: Array, order: int) -> Jet:
        n, d = points.shape
        values = np.column_stack([np.full(n, _AT_ANCHOR), (points - self.point) / self.widths])
        return Jet(values, np.broadcast_to(np.eye(d + 1, d, -1) / self.widths, (n, d + 1, d)))


@dataclass(frozen=True)
class Radial:
    """k(y, z) = phi(|(y - z) / lengths|), times m(y) . m(z) if it has an anchor."""

    kernel: Kernel
    lengths: Array
    size: float = 1.0  # in a sum of kernels, this one is multiplied by size^2
    anchor: Anchor | None = None

    def expanded(self, centres: Probes, coefficients: Array) -> Smooth:
        """sum_j coefficients[j] L_j k, where L_j is centre j."""
        return (_AnchoredSum if self.anchor else RadialSum)(self, centres, coefficients)

    def _factors(self, left: Probes, right: Probes) -> tuple[Array, Array, Array, Array]:
        """a c, c, a and 1 in `_block`. With an anchor, each is summed over the m_j.

        By the product rule, a probe (a, b) of m_j h is the probe (its reading of m_j, b m_j) of h.
        """
        if self.anchor is None:
            a, c = left.values[:, None], right.values[None]
            return a * c, c, a, np.ones((1, 1))
        a, c = (probes.take(slice(None)).read(self.anchor) for probes in (left, right))
        m, n = (self.anchor.jet(probes.points, 0).values for probes in (left, right))
        return a @ c.T, m @ c.T, a @ n.T, m @ n.T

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
        ac, c, a, one = self._factors(left, right)
        profiles = self.kernel.profiles(r, (left.slopes is not None) + (right.slopes is not None))
        block = profiles[0] * ac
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
                first -= b @ e.T * one
                block -= bu * eu * profiles[2] * one
        return block + first * profiles[1]

    def blocks(self, probes: Probes, size: int) -> Array:
        """The diagonal blocks of the matrix. Each has `size` measurements at one point."""

        def products(rows: Array) -> Array:
            rows = rows.reshape(-1, size, rows.shape[1])
            return rows @ rows.swapaxes(1, 2)

        blocks = products(probes.read(self.anchor) if self.anchor else probes.values[:, None])
        if probes.slopes is not None:
            one = products(self.anchor.jet(probes.points, 0).values) if self.anchor else 1.0
            curvature = -self.kernel.profile(np.zeros(1), 1)
            blocks += curvature * one * products(probes.slopes / self.lengths)
        return blocks

    def gram(self, probes: Probes) -> tuple[Array, Array]:
        """matrix(probes, probes), and on a last axis its slopes in the logarithms of the lengths.

        Each of u_j, b_j and e_j in `_block` is divided by length j.
        """
        u = (probes.points[:, None] - probes.points) / self.lengths
        squares = u * u
        r, (ac, c, a, one) = np.sqrt(squares.sum(axis=2)), self._factors(probes, probes)
        phi, first = self.kernel.profiles(r, 1)
        if probes.slopes is None:
            return ac * phi, (-ac * first)[..., None] * squares
        b, second = probes.slopes / self.lengths, self.kernel.profile(r, 2)
        bu, eu = b[:, None] * u, b * u
        linear = c[..., None] * bu - a[..., None] * eu - one[..., None] * b[:, None] * b
        bu = one[..., None] * bu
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


class _AnchoredSum:
    """sum_j m_j(y) h_j(y), where the h_j are the columns of one plain sum."""

    def __init__(self, radial: Radial, centres: Probes, coefficients: Array) -> None:
        assert radial.anchor is not None
        self._anchor, m = radial.anchor, radial.anchor.jet(centres.points, 0).values
        shares = centres.read(radial.anchor)
        if centres.slopes is not None:
            slopes = replace(centres, values=0 * centres.values)
            centres = Probes.joined([Probes.at(centres.points), slopes])
            shares, coefficients = np.vstack([shares, m]), np.vstack([coefficients] * 2)
        else:
            centres = Probes.at(centres.points)
        columns = (coefficients[:, :, None] * shares[:, None]).reshape(len(shares), -1)
        self._parts = RadialSum(radial, centres, columns)

    def jet(self, points: Array, order: int) -> Jet:
        m, dm, _ = self._anchor.jet(points, 1)
        parts = self._parts.jet(points, order)[: order + 1]
        h = [part.reshape(len(points), -1, m.shape[1], *part.shape[2:]) for part in parts]
        jet = [np.einsum("kij...,kj->ki...", part, m) for part in h]
        if order:
            jet[1] += h[0] @ dm
        if order == 2:
            cross = h[1].swapaxes(2, 3) @ dm[:, None]
            jet[2] += cross + cross.swapaxes(2, 3)
        return Jet(*jet)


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
