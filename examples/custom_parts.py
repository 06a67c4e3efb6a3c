"""A kernel and a strategy of one's own.

python examples/custom_parts.py
"""

import numpy as np

import pyomo_sdasm as sd
from pyomo_sdasm.models import batch_reactor


class InverseMultiquadric(sd.Kernel):
    """phi(r) = (1 + r^2)^(-1/2)."""

    def profile(self, r, order):
        """phi, and what (1/r) d/dr makes of it once and twice."""
        return (1, -1, 3)[order] * (1 + r**2) ** (-0.5 - order)


def weighted_gap(situation):
    """A strategy takes the situation and returns a scorer. The best candidate is evaluated.

    This one scores a candidate by its variance, times the weight of the trajectory near it.
    """
    path = situation.domain.to_unit(situation.weights.points)

    def score(candidates):
        offsets = situation.domain.to_unit(candidates)[:, None] - path
        nearness = np.exp(-((offsets / 0.1) ** 2).sum(axis=2))
        weights = nearness @ np.abs(situation.weights.values)  # (candidates, outputs)
        variances = np.column_stack([error.novelty(candidates) for error in situation.errors])
        variances[np.isinf(variances)] = 0  # points that are sampled already
        sizes = np.array([error.norm for error in situation.errors])
        return (weights * sizes * np.sqrt(variances)).sum(axis=1)

    return score


def main():
    problem = batch_reactor.problem(nfe=20)
    own_kernel = sd.refine(problem, budget=8, kernel=InverseMultiquadric(), mesh_check=False)
    own_strategy = sd.refine(problem, budget=8, strategy=weighted_gap, mesh_check=False)
    print(own_kernel, own_strategy, sep="\n")
    return own_kernel, own_strategy


if __name__ == "__main__":
    main()
