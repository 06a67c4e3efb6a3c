"""The baseline with a cheap code: SMT's multi-fidelity kriging, sampled along the true trajectory.

Its samples are spread evenly along that path, and each true one has a cheap twin. Of several
ratios of cheap to true samples, the one that turns out best for each run counts.
"""

import warnings

import numpy as np
from aids import CHEAP_COST, similar
from baselines import LIMIT, Baseline, evaluations_to_target
from kriging import design_sizes
from smt.applications.mfk import MFK

from pyomo_sdasm.spreading import spread_out

RATIOS = (2, 5)
BESIDE = 1e-3  # in domain widths: the points' scatter about the path, which may be a line


class TwoCodes(Baseline):
    def fit(self, points, count):
        """The first `count` points are the true samples. One model for each output."""
        cheap, outputs = similar(self.function), list(self.function.outputs)
        inputs = self.lower + points * (self.upper - self.lower)
        rows = [cheap(**dict(zip(self.function.inputs, point))) for point in inputs.tolist()]
        models = []
        for name, true in zip(outputs, self.truth(points[:count]).T):
            models.append(model := MFK(print_global=False, n_start=2))
            model.set_training_values(points, np.array([row[name] for row in rows]), name=0)
            model.set_training_values(points[:count], true)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                model.train()
        return models

    def predict(self, models):
        return np.hstack([model.predict_values(self.path) for model in models])

    def cost(self, seed, target):
        rng, along = np.random.default_rng(seed), np.linspace(0, len(self.path) - 1, 2000)
        dense = np.column_stack([np.interp(along, range(len(y)), y) for y in self.path.T])
        dense = np.clip(dense + rng.normal(0, BESIDE, dense.shape), 0, 1)
        points = dense[spread_out(dense, RATIOS[-1] * LIMIT, [rng.integers(len(dense))])[0]]
        best = LIMIT
        for ratio in RATIOS:
            each, errors = 1 + ratio * CHEAP_COST, []
            sizes = [size for size in design_sizes(3) if size * each < 1.5 * best]
            for size in sizes:
                errors.append(self.error(self.fit(points[: ratio * size], size)))
                if errors[1:] and max(errors[-2:]) <= target:
                    break
            best = min(best, each * evaluations_to_target(sizes, errors, target))
        return best
