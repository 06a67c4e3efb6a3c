"""When the samples cover the trajectory and the controls well enough for a run to stop."""

from dataclasses import replace

import numpy as np

from pyomo_sdasm.acquisition.exploration import Gaps, untried
from tests.acquisition.test_strategies import explanation, situation

NOW = situation(0, gradients=False, norms=(1.0,), n=200)
NOW = replace(NOW, errors=[explanation(NOW.errors[0].kernel, 1.0, offset=1.0).error])
PATH = NOW.weights.points


def unsampled(*samples):
    return Gaps(NOW, np.vstack(samples)).unsampled


def test_evenly_spread_samples_cover_the_trajectory_and_a_few_do_not():
    assert unsampled(PATH[10::20]) == 0
    assert unsampled(PATH[[0, 100, 199]]) > 0.1


def test_a_cluster_on_the_trajectory_calls_for_closer_samples_along_the_rest():
    assert unsampled(PATH[10::20], PATH[:40]) > 0.1


def test_a_cluster_that_was_chosen_for_another_target_does_not():
    assert Gaps(NOW, np.vstack([PATH[10::20], PATH[:40]]), np.arange(50) < 10).unsampled == 0


def test_samples_away_from_the_trajectory_do_not():
    table = np.random.default_rng(0).random((200, 2)) * [1, 0.1]
    assert unsampled(PATH[10::20], table) == 0


def test_a_new_combination_of_tried_controls_is_not_untried():
    known = np.array([[0.0, 0.0], [0.5, 0.5], [1.0, 1.0]])
    points = np.array([[0.0, 1.0], [0.55, 0.05], [0.25, 0.5], [1.0, 0.75]])
    assert untried(points, known).tolist() == [False, False, True, True]
    assert not untried(points[:, :0], known[:, :0]).any()  # a function of states alone
