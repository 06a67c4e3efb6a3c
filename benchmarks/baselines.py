"""What the baselines share.

Their error is taken to first order about the true solution, so they have no failed solves or
misplaced optima. A run that has not met the target at LIMIT evaluations counts as LIMIT.
"""

import numpy as np

LIMIT = 100


def evaluations_to_target(sizes, errors, target):
    """The evaluations until the error first meets the target twice in a row, or at the end."""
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

    def error(self, models):
        return abs((self.weights * (self.predict(models) - self.on_path)).sum() / self.qoi)
