"""Fits of a cheap model's many samples, on which the true output's explanations can build."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pyomo_sdasm.learning.evidence import Evidence, Fit, Parameters
from pyomo_sdasm.learning.explanations import best_fit, stretched, wrong_sample
from pyomo_sdasm.learning.hypotheses import SCATTER, Hypothesis, on_each_scale
from pyomo_sdasm.learning.screening import without_wild_value
from pyomo_sdasm.learning.views import Output, views
from pyomo_sdasm.surrogates.interpolant import Interpolant
from pyomo_sdasm.surrogates.kernels import Gaussian, Matern, Rough

_SAMPLES = 90  # used to fit the parameters; half as many choose the scales
_MOST_TYPOS = 6
_CLEAR = 15.0  # a smaller difference in the cost of two fits decides nothing


def cheap_interpolants(output: Output) -> list[Interpolant]:
    """Of its values, and of their logarithm.

    A row that stands out may be a typo or a narrow peak. So the first fit keeps it, the others
    do not, and the true samples decide.
    """
    fits = list(_fits(output := without_wild_value(output)))
    if typos := _typos(fits[0]):
        points, values = (np.delete(a, typos, axis=0) for a in (output.points, output.values))
        fits[1:] = _fits(Output(output.domain, points, values))
    return [fit.interpolant(1.0, False) for fit in fits]


def _fits(output: Output) -> Iterator[Fit]:
    """The best for each view. A rough one may be due to one feature, so a smooth one follows it.

    A smoother kernel starts with shorter lengths. From longer ones, its fit does not recover.
    """
    for view in views(output, always_logarithm=True):
        scales = on_each_scale(output, view, Matern(2.5))
        first = best_fit([Evidence(each, _SAMPLES // 2).maximise({}) for each in scales])
        own = first.hypothesis
        rough = [first := _fitted(own, first.parameters)]
        rough.append(_fitted(replace(own, kernel=Rough()), first.parameters))
        smooth = _fitted(replace(own, kernel=Matern(4.5)), stretched(first, 0.6))
        smoothest = _fitted(replace(own, kernel=Gaussian()), stretched(smooth, 0.6))
        noisy = _fitted(smooth.hypothesis.plus(SCATTER), smooth.parameters)
        yield (best := best_fit([smooth, smoothest, noisy, *rough]))
        if best in rough and smooth.cost < best.cost + _CLEAR:
            yield smooth


def _fitted(hypothesis: Hypothesis, start: Parameters) -> Fit:
    return Evidence(hypothesis, _SAMPLES).maximise(start)


def _typos(fit: Fit) -> list[int]:
    for _ in range(_MOST_TYPOS):
        if not (wrong := wrong_sample(fit)):
            break
        noises = (*(noise for noise in fit.hypothesis.noises if noise != SCATTER), wrong)
        mended = _fitted(replace(fit.hypothesis, kernel=Matern(2.5), noises=noises), {wrong: 0.3})
        if mended.cost > fit.cost - _CLEAR:
            break
        fit = mended
    return [noise.sample for noise in fit.hypothesis.noises if noise.sample is not None]
