"""Designs, candidates, and the search among them for the greatest gain."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist, pdist

from pyomo_sdasm.acquisition.situation import Situation
from pyomo_sdasm.arrays import Array
from pyomo_sdasm.errors import ModelError
from pyomo_sdasm.surrogates.protocol import Domain

Scorer = Callable[[Array], Array]

_DUPLICATE = 1e-5  # a point with a smaller `separation` is a duplicate
_CLOSE = 0.02  # the separation from a sample that halves a gain
_NEAR = 0.02  # in domain widths: the distance from the trajectory that halves a gain
_RELATIVE = 30.0  # within 1/30 of a width from zero or an edge, separations are relative
_ROUNDINGS, _MAX_EXCLUSION = 10, 5e-3  # see `_distinct`; the latter is in domain widths
_BATCH = 1000
_SEARCHED, _HALVINGS = 10_000, 12  # to find valid points


def latin_hypercube(count: int, inputs: int, rng: np.random.Generator, tries: int = 1) -> Array:
    """In the unit cube. Of several `tries`, the one whose closest points are farthest apart."""
    strata = rng.permuted(np.broadcast_to(np.arange(count), (tries, inputs, count)), axis=2)
    designs = ((strata + rng.random(strata.shape)) / count).swapaxes(1, 2)
    if tries == 1:
        return designs[0]
    return max(designs, key=lambda design: pdist(design).min(initial=1.0))


@dataclass(frozen=True)
class TriedPoints:
    """A function's known or pending points (`taken`), and those at which it failed."""

    domain: Domain
    taken: Array
    failed: Array
    rounding: Array | float = 0.0  # (taken, inputs): how far a table may have rounded each input

    def distance(self, candidates: Array, points: Array) -> Array:
        return cdist(self.domain.to_unit(candidates), self.domain.to_unit(points))

    def clearance(self, candidates: Array) -> Array:
        """The distance to the nearest taken point, in domain widths."""
        return self.distance(candidates, self.taken).min(axis=1, initial=1.0)

    def separation(self, candidates: Array) -> Array:
        """Like `clearance`, but near zero or an edge it is relative to the distance from there."""
        domain = self.domain

        def unit_length(y: Array) -> Array:
            to_origin = np.minimum(np.abs(y), np.minimum(y - domain.lower, domain.upper - y))
            return np.minimum(_RELATIVE * np.abs(to_origin), domain.width)

        units = np.maximum(unit_length(candidates)[:, None], unit_length(self.taken))
        gaps = np.abs(candidates[:, None] - self.taken) / np.maximum(units, 1e-14 * domain.width)
        return gaps.max(axis=2).min(axis=1, initial=1.0)

    def gain_factor(self, candidates: Array) -> Array:
        """From 0 to 1. It is 0 at duplicates and where not valid, and small near a failure."""
        clearance = np.maximum(self.clearance(candidates), 1e-300)
        to_failures = self.distance(candidates, self.failed)
        odds = np.minimum(to_failures / (1.5 * clearance[:, None]), 1e3) ** 6
        allowed = (self.separation(candidates) > _DUPLICATE) & (to_failures > 1e-2).all(axis=1)
        allowed &= self.domain.allows(candidates)
        return allowed * self._distinct(candidates) * (odds / (1 + odds)).prod(axis=1)

    def _distinct(self, candidates: Array) -> Array:
        """0 within a few rounding steps of a taken point, where a sample gives a false slope."""
        exclusion = np.minimum(_ROUNDINGS * self.rounding, _MAX_EXCLUSION * self.domain.width)
        exclusion = np.broadcast_to(exclusion, self.taken.shape)
        rounded = exclusion.any(axis=1)
        within = np.ones((len(candidates), rounded.sum()), dtype=bool)
        for values, centres, radii in zip(
            candidates.T, self.taken[rounded].T, exclusion[rounded].T
        ):
            within &= np.abs(values[:, None] - centres) <= radii
        return np.where(within.any(axis=1), 0.0, 1.0)

    def farthest_point(self, rng: np.random.Generator) -> Array:
        """A point far from all others, for when there is no solution to guide the choice."""
        candidates = self._valid_points(self.taken, rng)
        return candidates[np.argmax(self.clearance(candidates) * self.gain_factor(candidates))]

    def valid_point_near(self, point: Array, path: Array, rng: np.random.Generator) -> Array:
        """In place of one that is not valid."""
        candidates = self._valid_points(np.vstack([self.taken, self.domain.clip(path)]), rng)
        gaps, clear = self.distance(candidates, point[None])[:, 0], self.clearance(candidates)
        return candidates[np.argmax(clear / (gaps + clear))]

    def _valid_points(self, likely: Array, rng: np.random.Generator) -> Array:
        """Across the domain. One that is not valid is moved towards a `likely` one until it is."""
        domain = self.domain
        points = domain.from_unit(latin_hypercube(200, len(domain.lower), rng))
        if (valid := domain.allows(points)).all():
            return points
        anywhere = domain.from_unit(latin_hypercube(_SEARCHED, len(domain.lower), rng))
        anchors = likely[domain.allows(likely)]
        anchors = anchors if len(anchors) else anywhere[domain.allows(anywhere)]
        for _ in range(_HALVINGS if len(anchors) else 0):
            ends = anchors[np.arange(len(points)) % len(anchors)]
            points[~valid] = (points + ends)[~valid] / 2
            valid[~valid] = domain.allows(points[~valid])
        if not valid.any():
            raise ModelError(
                "valid= is False at nearly every point that was tried. Check it and its units, or"
                " narrow the domain."
            )
        return points[valid]


def discounted(score: Scorer, situation: Situation, tried: TriedPoints) -> Scorer:
    """The score, lowered far from the trajectory and close to a sample.

    A distant sample helps only if the kernel describes the function correctly in between. A close
    pair gives a slope only if the function has no scatter. A smooth kernel overestimates both
    gains.
    """
    domain = situation.domain
    path = KDTree(domain.to_unit(domain.clip(situation.weights.points)))

    def lowered(points: Array) -> Array:
        far, squares = path.query(domain.to_unit(points))[0], tried.separation(points) ** 2
        return score(points) / (1 + far / _NEAR) * squares / (squares + _CLOSE**2)

    return lowered


def scores(score: Scorer, tried: TriedPoints, candidates: Array) -> Array:
    batches = np.split(candidates, range(_BATCH, len(candidates), _BATCH))
    gain_factor = np.concatenate([tried.gain_factor(batch) for batch in batches])
    gains = np.concatenate([np.asarray(score(batch), dtype=float) for batch in batches])
    allowed = (gain_factor > 0) & ~np.isnan(gains)
    return np.where(allowed, np.where(gains > 0, gains * gain_factor, gains), -np.inf)


def among_candidates(
    score: Scorer, situation: Situation, tried: TriedPoints, count: int, rng: np.random.Generator
) -> tuple[Array, float]:
    """The paper's scheme: half a Latin hypercube, half the trajectory at equispaced times."""
    domain, times = situation.domain, situation.times
    even_times = np.linspace(times[0], times[-1], count // 2)
    on_path = np.column_stack([np.interp(even_times, times, y) for y in situation.weights.points.T])
    spread = domain.from_unit(latin_hypercube(count - count // 2, len(domain.lower), rng))
    candidates = np.vstack([domain.clip(on_path), spread])
    gains = scores(score, tried, candidates)
    return candidates[gains.argmax()], float(gains.max())


def continuously(
    score: Scorer, situation: Situation, tried: TriedPoints, count: int, rng: np.random.Generator
) -> tuple[Array, float]:
    """Score points on the trajectory, near it and across the domain; then improve the best.

    The local search is a pattern search over shrinking random stencils. Gradient methods fail here:
    near clustered samples the gain is noisy with round-off, and at a duplicate it drops to zero.
    """
    domain, d = situation.domain, len(situation.domain.lower)
    path = domain.to_unit(domain.clip(situation.weights.points))
    on_path = path[np.linspace(0, len(path) - 1, min(len(path), count // 3)).astype(int)]
    radii = 10 ** rng.uniform(-2.5, -0.5, (count // 3, 1))
    near_path = path[rng.integers(len(path), size=len(radii))]
    near_path += radii * rng.standard_normal(near_path.shape)
    anywhere = latin_hypercube(count - len(on_path) - len(near_path), d, rng)
    points = np.vstack([on_path, near_path, anywhere])
    gains = scores(score, tried, domain.from_unit(points))
    best = np.argsort(-gains, kind="stable")[:3]
    points, gains = np.clip(points[best], 0, 1), gains[best]
    for radius in (0.05, 0.015, 0.005):
        steps = rng.standard_normal((len(points), 8 + 4 * d, d))
        trials = np.clip(points[:, None] + radius * steps / np.sqrt(d), 0, 1)
        found = scores(score, tried, domain.from_unit(trials.reshape(-1, d)))
        found = found.reshape(len(points), -1)
        better = found.max(axis=1) > gains
        points[better] = trials[better, found.argmax(axis=1)[better]]
        gains = np.maximum(gains, found.max(axis=1))
    return domain.from_unit(points[gains.argmax()]), float(gains.max())
