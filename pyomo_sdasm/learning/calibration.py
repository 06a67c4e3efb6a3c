"""Every rule that widens an error estimate, in the order in which they act.

    a kernel's norm = `safety_factor` * its fitted sigma
    the bound       = from those norms and the weights, in `acquisition`
    the estimate    = the bound, or `after_shifted_solve` if that meets the tolerance

The paper's preset uses none of them. `benchmarks/ablation.py` measures what each one buys. A scale
learned from how well new samples were predicted was no better than the constant one.
"""

import numpy as np

from pyomo_sdasm.learning.evidence import Fit

_MARGIN, _FEW_SAMPLES = 3.8, 15.0
_NONLINEAR = 1.2  # a change larger than this many estimates is not of first order


def safety_factor(fit: Fit) -> float:
    """The native-space norm divided by the fitted sigma.

    A fit is overconfident, because it chose its own samples. That is worse with very few.
    """
    return _MARGIN + _FEW_SAMPLES / len(fit.seen.data) ** 2


def after_shifted_solve(estimate: float, moved: float, tolerance: float) -> float:
    """The estimate, given how far a target `moved` with the surrogates shifted by their bounds.

    An error can move the trajectory to where the weights are quite different. If the solve failed,
    `moved` is NaN, and the tolerance cannot be taken as met.
    """
    if np.isnan(moved):
        return max(2 * tolerance, estimate)
    return moved if moved > _NONLINEAR * estimate else estimate
