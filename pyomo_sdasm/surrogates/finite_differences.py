"""A cheap true function in a grey box, with derivatives by central differences."""

from collections.abc import Callable

import numpy as np

from pyomo_sdasm.arrays import Array
from pyomo_sdasm.surrogates.protocol import Domain, Jet

# In domain widths: truncation and round-off then leave about 1e-9 in a gradient, 1e-6 in a Hessian.
_STEP = 2e-5


class Differenced:
    """Near the domain's edge the stencil moves inward, so it does not leave the domain."""

    def __init__(self, function: Callable[[Array], Array], domain: Domain) -> None:
        """`function` maps points (n, inputs) to values (n, outputs)."""
        self._function, self._domain = function, domain
        self._steps = _STEP * domain.width
        self._points: Array = np.zeros(0)
        self._known: dict[bytes, Array] = {}

    def _at(self, points: Array) -> Array:
        key = points.tobytes()
        if key not in self._known:
            self._known[key] = self._function(points)
        return self._known[key]

    def jet(self, points: Array, order: int) -> Jet:
        if not np.array_equal(points, self._points):
            self._points, self._known = points.copy(), {}
        domain, h = self._domain, self._steps
        near = np.abs(points - domain.clip(points)) <= h
        inside = np.where(near, domain.clip(points), points)
        if order == 0 and np.array_equal(inside, points):
            return Jet(self._at(points))

        inward = np.clip(points, domain.lower + 1.01 * h, domain.upper - 1.01 * h)
        centres = np.where(near, inward, points)
        moves, middle = np.diag(h), self._at(centres)
        ahead = np.stack([self._at(centres + move) for move in moves], axis=2)
        behind = np.stack([self._at(centres - move) for move in moves], axis=2)
        bends = ahead + behind - 2 * middle[..., None]
        hessians = (bends / h**2)[..., None] * np.eye(len(h))
        if order == 2 or not np.array_equal(centres, points):
            for i, j in zip(*np.triu_indices(len(h), 1)):
                both = moves[i] + moves[j]
                bend = self._at(centres + both) + self._at(centres - both) - 2 * middle
                mixed = (bend - bends[..., i] - bends[..., j]) / (2 * h[i] * h[j])
                hessians[..., i, j] = hessians[..., j, i] = mixed
        gradients = (ahead - behind) / (2 * h) + np.einsum(
            "kiab,kb->kia", hessians, points - centres
        )
        values = self._at(inside) + np.einsum("kia,ka->ki", gradients, points - inside)
        return Jet(values, gradients, hessians)
