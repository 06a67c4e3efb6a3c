"""The baselines: SMT's kriging on a Latin hypercube, and with maximum-variance sampling.

Three choices keep them affordable, and each favours them or is neutral. Their error is taken to
first order about the true solution, which spares them failed solves and misplaced optima. They
are tested on a ladder of sizes, and credited with the least size above the last rung that missed.
A run that has not arrived at LIMIT evaluations counts as arriving there.
"""

import warnings

import numpy as np
from scipy.stats import qmc
from smt.surrogate_models import KRG

LIMIT = 100


def ladder(start):
    sizes = [start]
    while sizes[-1] < LIMIT:
        sizes.append(min(LIMIT, max(sizes[-1] + 1, int(1.2 * sizes[-1]))))
    return sizes


def arrival(sizes, errors, target):
    """The evaluations from which the error is within the target twice running, or at the end."""
    met = [*(error <= target for error in errors), True]
    for k in range(len(errors)):
        if met[k] and met[k + 1]:
            return sizes[k - 1] + 1 if k else sizes[0]
    return LIMIT


class Baseline:
    def __init__(self, problem, exact):
        (function,) = problem.functions
        self.function, self.qoi = function, exact.qoi
        self.lower, self.upper = np.array(list(function.domain.values()), dtype=float).T
        path = exact.sensitivity[list(function.inputs)].to_numpy()
        self.path = (path - self.lower) / (self.upper - self.lower)
        self.weights = exact.sensitivity[list(function.outputs)].to_numpy()
        self.on_path = self.truth(self.path)

    def truth(self, unit):
        points = self.lower + unit * (self.upper - self.lower)
        results = [self.function.truth(*point) for point in points.tolist()]
        return np.array([[result[name] for name in self.function.outputs] for result in results])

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

    def error(self, models):
        return abs((self.weights * (self.predict(models) - self.on_path)).sum() / self.qoi)

    def evaluations(self, adaptive, seed, target):
        d, rng = len(self.lower), np.random.default_rng(seed)
        sizes, errors, models = ladder(d + 2), [], None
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
        return arrival(sizes, errors, target)
