"""The strategy of the paper's supplement: reduce the error in a simulation's whole solution."""

from collections.abc import Callable

import numpy as np

from pyomo_sdasm.acquisition.pointwise import powers_after
from pyomo_sdasm.acquisition.situation import Situation
from pyomo_sdasm.arrays import Array
from pyomo_sdasm.surrogates.protocol import Probes

_STARTS = 6


def worst_case(apply: Callable[[Array], Array], radii: Array, signs: Array) -> tuple[Array, Array]:
    """A local maximum of d' M d over |d| <= radii, for each box in a batch, and its vertex.

    `apply` multiplies a batch by the positive semidefinite M. Each step goes to the vertex that is
    best for the tangent plane. By convexity the value never falls, so the search ends.
    """
    for _ in range(50):
        product = apply(radii * signs)
        value = (radii * signs * product).reshape(len(radii), -1).sum(axis=1)
        following = np.where(radii * product == 0, signs, np.sign(product))
        if np.array_equal(following, signs):
            break
        signs = following
    return value, signs


def best_vertex(apply: Callable[[Array], Array], radii: Array) -> tuple[float, Array]:
    """The greatest of the local maxima in one box that a few fixed starts lead to."""
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (_STARTS, *radii.shape))
    signs[0] = 1.0
    values, vertices = worst_case(apply, np.broadcast_to(radii, signs.shape), signs)
    return float(values.max()), vertices[values.argmax()]


class SolutionBound:
    """V = max |dx|_Q^2 over the changes dg that the pointwise error bounds allow."""

    def __init__(self, situation: Situation) -> None:
        assert situation.solution_error is not None
        self._apply, self._errors = situation.solution_error, situation.errors
        self._path = Probes.at(situation.weights.points)
        radii = np.column_stack([e.norm * np.sqrt(e.variance(self._path)) for e in self._errors])
        self._value, self._vertex = best_vertex(self._apply, radii)

    def __call__(self, candidates: Array) -> Array:
        powers = [e.norm * powers_after(e, self._path, candidates).T for e in self._errors]
        radii = np.stack(powers, axis=2)
        after, _ = worst_case(self._apply, radii, np.broadcast_to(self._vertex, radii.shape))
        return np.sqrt(self._value) - np.sqrt(np.maximum(after, 0.0))
