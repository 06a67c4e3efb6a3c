"""The explanations that an output's samples allow, and how probable each is.

An output may be smooth or rough, on plain or logarithmic scales, with breaks, ripples, scatter, a
wrong sample or wrong derivatives. The search is greedy: each stage varies the best fit so far.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pyomo_sdasm.learning.breaks import likeliest_break
from pyomo_sdasm.learning.calibration import safety_factor
from pyomo_sdasm.learning.evidence import Evidence, Fit, Parameters
from pyomo_sdasm.learning.hypotheses import (
    KERNELS,
    PENALTIES,
    RIPPLE,
    SCATTER,
    Hypothesis,
    Noise,
    on_each_scale,
)
from pyomo_sdasm.learning.screening import credible_derivatives, without_wild_value
from pyomo_sdasm.learning.views import Output, views
from pyomo_sdasm.surrogates.interpolant import Explanation, Interpolant
from pyomo_sdasm.surrogates.kernels import Kernel, Rough

_MAX_LOCAL_FAULTS = 6
_MANY_INPUTS = 6  # with fewer, looking for idle ones saves nothing and makes fits overconfident
_VARIED = 0.01  # in domain widths: an input that most samples do not vary cannot be shown idle
_IDLE_SLACK = 2.0  # as _COST_SLACK, for a further idle input
_COST_SLACK = 5.0  # a fit whose cost is within this of the best is still varied

# Ripples of these shares of the output's size are assumed until samples rule them out.
_PRECAUTION_SIZES = (2e-2, 7e-3, 2.5e-3, 1e-3, 3e-4)
_PRECAUTION_ODDS = 0.3  # the odds on each of them
_FULL_ODDS_SIZE = 2e-3  # for smaller sizes, the odds fall in proportion
_NO_BREAKS_ODDS, _NO_BREAKS_TEMPERATURE = 0.1, 25.0

_TEMPERATURE = 1.3  # weakens the evidence, since no hypothesis is exactly true
_RULED_OUT = 0.005  # less probable explanations are dropped


@dataclass(frozen=True)
class Explained:
    probability: float
    fit: Fit
    interpolant: Interpolant
    precaution: bool  # the samples allow it, but give no evidence for it

    @property
    def explanation(self) -> Explanation:
        return Explanation(self.probability, self.interpolant.errors[0])


def explain(output: Output, kernel: Kernel | None = None) -> list[Explained]:
    """The explanations that the samples have not ruled out. The most probable comes first."""
    output, kernels = without_wild_value(output), [kernel] if kernel else list(KERNELS)
    if output.gradients is None:
        fits = _smooth_fits(output, kernels)
    else:
        alone = best_fit(_smooth_fits(replace(output, gradients=None), kernels[:1]))
        output = replace(output, gradients=credible_derivatives(output, alone))
        fits = _smooth_fits(output, kernels)
        fits += _with_noisy_derivatives(fits[0].hypothesis, output, alone)
    fits += _with_idle_inputs(best_fit(fits), output)
    fits += _with_scatter_or_ripple(fits)
    fits += _with_local_faults(fits, output)
    if (leader := best_fit(fits)).hypothesis.breaks and not kernel:  # one break suggests others
        fits.append(_fitted(replace(leader.hypothesis, kernel=Rough()), leader.parameters))
    precautions = _unseen_ripples(fits) + _without_breaks(fits)
    weighted = _by_kind(fits) + precautions
    total, derivatives = sum(odds for odds, _ in weighted), output.gradients is not None
    return [
        Explained(
            odds / total,
            fit,
            fit.interpolant(safety_factor(fit), derivatives),
            (odds, fit) in precautions,
        )
        for odds, fit in weighted
        if odds > _RULED_OUT * total
    ]


def best_fit(fits: Sequence[Fit]) -> Fit:
    return min(fits, key=lambda fit: fit.cost)


def _fitted(hypothesis: Hypothesis, start: Parameters) -> Fit:
    return Evidence(hypothesis).maximise(start)


def stretched(fit: Fit, factor: float) -> Parameters:
    lengths = range(len(fit.hypothesis.box.lower))
    return {**fit.parameters, **{j: factor * fit.parameters[j] for j in lengths}}


def _smooth_fits(output: Output, kernels: Sequence[Kernel]) -> list[Fit]:
    """Fit each choice of scales with the first kernel, and the best with the other kernels."""
    first, *others = kernels
    fits = [_fitted(h, {}) for view in views(output) for h in on_each_scale(output, view, first)]
    leader = best_fit(fits)
    if len(output.values) > 2 * len(output.domain.lower) + 3:  # enough to show narrow features
        narrow = _fitted(leader.hypothesis, stretched(leader, 0.2))
        fits[fits.index(leader)] = best_fit([leader, narrow])
        leader = best_fit(fits)
    return fits + [_fitted(replace(leader.hypothesis, kernel=k), leader.parameters) for k in others]


def _with_noisy_derivatives(plain: Hypothesis, output: Output, alone: Fit) -> list[Fit]:
    """A fit with noise on the derivatives. Its scales and lengths start from the values `alone`."""
    if not (noises := [Noise(j) for j in np.unique(plain.view.kind).tolist() if j >= 0]):
        return []
    chosen, latent = alone.hypothesis, replace(alone.interpolant(1.0, False), sign=0, baseline=None)
    kind = chosen.view.sign, chosen.view.baseline is None
    view = next(v for v in views(output) if (v.sign, v.baseline is None) == kind)
    residuals = (view.data - view.probes.read(latent)[:, 0]) / view.scale
    start = dict(alone.parameters)
    start.update(
        (n, np.sqrt(np.average(residuals**2, weights=n.rows(view) + 1e-99))) for n in noises
    )
    hypothesis = replace(chosen, view=view).plus(*noises)
    return [_fitted(hypothesis, start)]


def _with_idle_inputs(fit: Fit, output: Output) -> list[Fit]:
    """Fits in which some inputs hardly matter. Each round adds the one with the least slope."""
    found, d = [fit], len(output.domain.lower)
    if d < _MANY_INPUTS:
        return []
    unit = output.domain.to_unit(output.points)
    varied = np.median(np.abs(unit - np.median(unit, axis=0)), axis=0) > _VARIED
    for _ in range(min(varied.sum(), d - 1)):
        latent = replace(fit.interpolant(1.0, False), sign=0, baseline=None)
        slopes = latent.jet(output.points, 1).gradients[:, 0] * output.domain.width
        effects = np.where(varied, np.linalg.norm(slopes, axis=0), np.inf)
        effects[list(fit.hypothesis.idle)] = np.inf
        weakest = int(effects.argmin())
        start = {name: value for name, value in fit.parameters.items() if name != weakest}
        found.append(fit := _fitted(fit.hypothesis.with_idle(weakest), start))
        if fit.cost >= best_fit(found).cost + _IDLE_SLACK:
            break
    return found[1:]


def _with_scatter_or_ripple(fits: Sequence[Fit]) -> list[Fit]:
    """Fits with a ripple or scatter. Both look like roughness, so kernel and lengths are reset."""
    smooth = replace(best_fit(fits).hypothesis, kernel=fits[0].hypothesis.kernel)
    found = [_fitted(replace(smooth, ripple=True), {RIPPLE: 0.03})]
    if SCATTER not in smooth.noises:
        found.append(_fitted(smooth.plus(SCATTER), {SCATTER: 0.03}))
    return found + _on_other_scales(best_fit(found), fits)


def _on_other_scales(fit: Fit, fits: Sequence[Fit]) -> list[Fit]:
    """If `fit` beats `fits`, try it on the other scales, which were compared without its faults."""
    own = fit.hypothesis
    start: Parameters = {noise: fit.parameters[noise] for noise in own.noises}
    plain = [f.hypothesis for f in fits if f.hypothesis.is_plain(fits[0].hypothesis.kernel)]
    return [
        _fitted(replace(other, noises=own.noises, ripple=own.ripple).plus(*own.breaks), start)
        for other in (plain if fit.cost < best_fit(fits).cost else ())
        if other.scales != own.scales
    ]


def _with_local_faults(fits: Sequence[Fit], output: Output) -> list[Fit]:
    """Fits with local faults, which are breaks and wrong samples. Each round adds one.

    A lookup table fits well only once several of its kinks are found. So while the best fit is
    rough, the rounds go on with a rough kernel, as long as their cost stays near the best.
    """
    found: list[Fit] = []
    current, first = best_fit(fits), fits[0].hypothesis
    for _ in range(_MAX_LOCAL_FAULTS if len(output.values) > 3 else 0):
        best = best_fit([*fits, *found])
        # A fault looks like roughness or scatter, so each try starts without those.
        noises = tuple(n for n in current.hypothesis.noises if n != SCATTER or n in first.noises)
        base = replace(current.hypothesis, kernel=first.kernel, ripple=False, noises=noises)
        new = _with_break(base, current, best.cost, output)
        if wrong := wrong_sample(current):
            new.append(fit := _fitted(base.plus(wrong), {wrong: 0.3}))
            new += _on_other_scales(fit, [*fits, *found])
            if (fit := best_fit(new)).cost < best.cost and wrong in fit.parameters:
                # The sample may instead lie on a narrow peak.
                base = replace(fit.hypothesis, noises=noises)
                new += _with_break(base, Evidence(base).fit_at(fit.parameters), best.cost, output)
        rough = best.hypothesis.ripple or best.hypothesis.kernel == Rough()
        if new and rough and any(f.hypothesis.kernel == Rough() for f in fits):
            new.append(
                _fitted(replace(best_fit(new).hypothesis, kernel=Rough()), current.parameters)
            )
        found += new
        if not new or (current := best_fit(new)).cost > best.cost + _COST_SLACK * rough:
            break
    return found


def _with_break(base: Hypothesis, current: Fit, to_beat: float, output: Output) -> list[Fit]:
    """Fits with one more break. Its position is searched again with the refitted lengths."""
    if not (found := likeliest_break(current, output.domain)):
        return []
    fit = _fitted(base.plus(found), stretched(current, 1.5))
    if fit.cost < to_beat + _COST_SLACK:
        again = likeliest_break(Evidence(base).fit_at(fit.parameters), output.domain)
        if again and again != found:
            return [fit, _fitted(base.plus(again), fit.parameters)]
    return [fit]


def wrong_sample(fit: Fit) -> Noise | None:
    """Noise on the sample that the others predict worst, if it stands out."""
    view, y = fit.seen, fit.seen.data / fit.seen.scale
    scores = (
        (view.kind < 0) * (fit.precision @ y) ** 2 / np.maximum(fit.precision.diagonal(), 1e-300)
    )
    stands_out = (view.kind < 0).sum() > 5 and scores.max() > min(0.4 * y @ fit.precision @ y, 9)
    noise = Noise(sample=int(view.sample[scores.argmax()]))
    return noise if stands_out and noise not in fit.hypothesis.noises else None


def _odds(fit: Fit, leader: Fit, waived: float = 0.0) -> float:
    return float(np.exp(min(leader.cost - fit.cost + waived, 0.0) / _TEMPERATURE))


def _by_kind(fits: Sequence[Fit]) -> list[tuple[float, Fit]]:
    """(probability, best fit) for each group of fits that differ from the best in the same way."""
    leader = best_fit(fits)
    kinds: dict[object, list[Fit]] = {}
    for fit in sorted(fits, key=lambda fit: fit.cost):
        kinds.setdefault(_difference(fit.hypothesis, leader.hypothesis), []).append(fit)
    total = sum(_odds(fit, leader) for fit in fits)
    return [(sum(_odds(f, leader) for f in kind) / total, kind[0]) for kind in kinds.values()]


def _difference(one: Hypothesis, other: Hypothesis) -> object:
    if one.noises != other.noises:
        return "noises"
    if one.idle != other.idle:
        return "more idle" if one.idle > other.idle else "less idle"
    if one.ripple != other.ripple:
        return "ripple"
    if one.scales != other.scales:
        return "warp" if one.view is other.view else "view"
    return one.kernel if one.breaks == other.breaks or one.kernel == Rough() else "breaks"


def _without_breaks(fits: Sequence[Fit]) -> list[tuple[float, Fit]]:
    """(odds, fit) for the best fit without breaks, if the best of all has some.

    A break is placed to fit the samples, so it explains them well even if it is in the wrong input
    or at the wrong place. Only far stronger evidence than usual rules that out.
    """
    leader, plain = best_fit(fits), best_fit([fit for fit in fits if not fit.hypothesis.breaks])
    odds = _NO_BREAKS_ODDS * float(np.exp((leader.cost - plain.cost) / _NO_BREAKS_TEMPERATURE))
    return [(odds, plain)] if leader.hypothesis.breaks else []


def _unseen_ripples(fits: Sequence[Fit]) -> list[tuple[float, Fit]]:
    """(odds, fit) for the two most important sizes of a ripple that are not ruled out.

    A few samples always look smooth. A size is ruled out only by samples that were predicted more
    accurately than that. A ripple also stands for small kinks, jumps and scatter.
    """
    leader = best_fit(fits)
    found: dict[float, tuple[float, Fit]] = {}
    waived = PENALTIES[RIPPLE] * (not leader.hypothesis.ripple)
    for base in list(dict.fromkeys([leader, *(f for f in fits if f.hypothesis.ripple)]))[:2]:
        evidence, view = Evidence(replace(base.hypothesis, ripple=True)), base.hypothesis.view
        for share in _PRECAUTION_SIZES:
            level = share * view.size / view.scale
            if level > 1.3 * leader.parameters.get(RIPPLE, 0.0):
                fit = evidence.fit_at({**base.parameters, RIPPLE: level})
                prior = _PRECAUTION_ODDS * min(share / _FULL_ODDS_SIZE, 1.0)
                odds = prior * _odds(fit, leader, waived)
                if odds > found.get(share, (_RULED_OUT,))[0]:
                    found[share] = odds, fit
    return [found[share] for share in sorted(found, key=lambda s: -s * found[s][0] ** 0.5)[:2]]
