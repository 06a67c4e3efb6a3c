"""Baselines that ignore the trajectory: SMT's kriging, by Latin hypercube or maximum variance.

They are tested at sizes that grow by 20%, and credited with one more than the last size that missed
the target.
"""

import warnings

import numpy as np
from baselines import LIMIT, Baseline, evaluations_to_target
from scipy.stats import qmc
from smt.surrogate_models import KRG


def design_sizes(start):
    sizes = [start]
    while sizes[-1] < LIMIT:
        sizes.append(min(LIMIT, max(sizes[-1] + 1, int(1.2 * sizes[-1]))))
    return sizes


class Kriging(Baseline):
    def fit(self, points, like=None):
        """One model for each output; with `like`, at those models' hyperparameters."""
        models = []
        for k, values in enumerate(self.truth(points).T):
            fixed = {"hyper_opt": "NoOp", "theta0": like[k].optimal_theta} if like else {}
            model = KRG(print_global=False, n_start=2, **fixed)
            model.set_training_values(points, values)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                model.train()
            models.append(model)
        return models

    def predict(self, models):
        return np.hstack([model.predict_values(self.path) for model in models])

    def evaluations(self, adaptive, seed, target):
        d, rng = len(self.lower), np.random.default_rng(seed)
        sizes, errors, models = design_sizes(d + 2), [], None
        for size in sizes:
            if models is None or not adaptive:
                points = qmc.LatinHypercube(d, seed=rng).random(size)
            while len(points) < size:
                candidates = qmc.LatinHypercube(d, seed=rng).random(500)
                variances = [m.predict_variances(candidates)[:, 0] / m.y_std**2 for m in models]
                points = np.vstack([points, candidates[np.argmax(sum(variances))]])
                if len(points) < size:
                    models = self.fit(points, like=models)
            models = self.fit(points)
            errors.append(self.error(models))
            if len(errors) > 1 and max(errors[-2:]) <= target:
                break
        return evaluations_to_target(sizes, errors, target)
