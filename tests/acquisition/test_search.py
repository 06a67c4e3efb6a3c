import numpy as np
import pytest

from pyomo_sdasm.acquisition.search import (
    TriedPoints,
    among_candidates,
    continuously,
    discounted,
    latin_hypercube,
)
from pyomo_sdasm.acquisition.situation import Situation
from pyomo_sdasm.surrogates.protocol import Domain, Weights

DOMAIN = Domain(np.array([0.0, -10.0]), np.array([1.0, 10.0]))
TIMES = np.linspace(0, 1, 31)
PATH = np.column_stack([1.2 * TIMES, 5 * TIMES])  # its end lies outside
NOW = Situation(DOMAIN, [], Weights(PATH, np.ones((31, 1))), TIMES, TIMES)
NOWHERE = np.zeros((0, 2))


def peak_at(top):
    return lambda points: 1 / (1 + 30 * (((points - top) / DOMAIN.width) ** 2).sum(axis=1))


def search(score, taken=NOWHERE, failed=NOWHERE, seed=0):
    tried = TriedPoints(DOMAIN, np.array(taken), np.array(failed))
    return continuously(score, NOW, tried, 300, np.random.default_rng(seed))[0]


@pytest.mark.parametrize("tries", [1, 30])
def test_a_latin_hypercube_has_one_point_in_each_stratum(tries):
    points = latin_hypercube(7, 3, np.random.default_rng(0), tries)
    assert (np.arange(7) == np.sort((7 * points).astype(int), axis=0).T).all()


def test_the_papers_candidates_are_half_on_the_trajectory():
    seen = []

    def score(candidates):
        seen.append(candidates)
        return candidates[:, 1]

    tried = TriedPoints(DOMAIN, NOWHERE, NOWHERE)
    best, gain = among_candidates(score, NOW, tried, 20, np.random.default_rng(0))
    (candidates,), moments = seen, np.linspace(0, 1, 10)
    assert pytest.approx(np.array([np.minimum(1.2 * moments, 1), 5 * moments])) == candidates[:10].T
    assert (len(candidates), best[1], gain) == (20, candidates[:, 1].max(), best[1])


@pytest.mark.parametrize("seed", range(5))
def test_the_continuous_search_finds_a_peak_and_stays_inside(seed):
    assert DOMAIN.to_unit(search(peak_at([0.3, -6]), seed=seed)) == pytest.approx(
        [0.3, 0.2], abs=3e-3
    )
    assert search(peak_at([1.5, 20]), seed=seed) == pytest.approx(DOMAIN.upper)


def test_it_never_proposes_a_point_twice():
    assert not np.array_equal(search(peak_at([1.5, 20]), taken=[DOMAIN.upper]), DOMAIN.upper)


def test_it_backs_away_from_a_failure_towards_the_successes():
    point = search(peak_at([0.8, 0]), taken=[[0.2, 0]], failed=[[0.8, 0]])
    assert np.linalg.norm((point - [0.8, 0]) / DOMAIN.width) > 0.25


def test_of_similar_gains_it_takes_one_on_the_trajectory():
    tried = TriedPoints(DOMAIN, NOWHERE, NOWHERE)
    point = search(discounted(lambda points: 2 - points[:, 1] / 10, NOW, tried))
    assert DOMAIN.to_unit(point) == pytest.approx(DOMAIN.to_unit(PATH[0]), abs=3e-3)
