"""The hypotheses about an output, and their prior probabilities."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from pyomo_sdasm.arrays import Array
from pyomo_sdasm.learning.views import Output, View, origins, warped_box, warps
from pyomo_sdasm.surrogates.features import Break, Feature, Multiples, Warp
from pyomo_sdasm.surrogates.kernels import Gaussian, Kernel, Matern, Rough
from pyomo_sdasm.surrogates.protocol import Domain
from pyomo_sdasm.surrogates.radial import Anchor, Radial

# Penalties: minus the log of the prior odds, relative to a smooth function without noise.
KERNELS = {Matern(4.5): 0.0, Gaussian(): 0.0, Matern(2.5): 0.5, Rough(): 1.5}
_LOGARITHM, _CHEAP, _WRONG_DERIVATIVES = 1.0, -1.0, 2.0
_LOCAL_FAULT = 2.5  # for a break or a wrong sample, plus a penalty for its position

_IDLE, _IDLE_WIDTH = 0.5, 100.0  # for each input that hardly matters; the factor on its scale

_VANISHING = 1e-3  # of its largest value: an output that small may be anchored
_TOGETHER = 0.05  # in domain widths

RIPPLE = "ripple"  # the name of its size among the parameters


class Noise(NamedTuple):
    """Errors of an unknown size in one kind of measurement, of all samples or of one."""

    kind: int = -1  # as in View
    sample: int | None = None

    def rows(self, view: View) -> Array:
        if self.sample is None:
            return 1.0 * (view.kind == self.kind)
        return 1.0 * (view.sample == self.sample)


SCATTER = Noise()
PENALTIES: dict[Hashable, float] = {RIPPLE: 2.0, SCATTER: 2.5}


@dataclass(frozen=True, eq=False)
class Hypothesis:
    view: View
    warp: Warp
    box: Domain  # the domain on the warp's scale
    kernel: Kernel
    features: tuple[Feature, ...] = ()
    noises: tuple[Noise, ...] = ()
    ripple: bool = False  # whether it also has small features that are narrow and rough
    idle: frozenset[int] = frozenset()  # the inputs that hardly matter, in which `box` is wider
    zero: Array | None = None  # a point at which it nearly vanishes, to anchor its kernels there

    def radial(self, kernel: Kernel, lengths: Array) -> Radial:
        anchor = None if self.zero is None else Anchor(self.zero, self.box.width)
        return Radial(kernel, lengths, anchor=anchor)

    @property
    def breaks(self) -> list[Break]:
        return [feature for feature in self.features if isinstance(feature, Break)]

    @property
    def penalty(self) -> float:
        """Minus the log of its prior probability."""
        view, samples = self.view, (self.view.kind < 0).sum()
        places = [found.share for found in self.breaks]
        places += [1 / samples for noise in self.noises if noise.sample is not None]
        return (
            (KERNELS.get(self.kernel, 0.0) if isinstance(self.kernel, Matern | Rough) else 0.0)
            + _LOGARITHM * (bool(self.warp) + abs(view.sign) + (self.zero is not None))
            + _CHEAP * bool(view.baseline)
            + _IDLE * len(self.idle)
            + PENALTIES[RIPPLE] * self.ripple
            + PENALTIES[SCATTER] * (SCATTER in self.noises)
            + _WRONG_DERIVATIVES * any(noise.kind >= 0 for noise in self.noises)
            + float(np.sum(_LOCAL_FAULT - np.log(places)))
        )

    @property
    def scales(self) -> tuple[View, Warp, bool]:
        return self.view, self.warp, self.zero is None

    def is_plain(self, kernel: Kernel) -> bool:
        """Whether it has this kernel, and no ripple, breaks or noise."""
        return self.kernel is kernel and not (self.ripple or self.breaks or self.noises)

    def with_idle(self, index: int) -> Hypothesis:
        """Lengths and trend are relative to the box, so a wider one expects a smaller effect."""
        box, idle = self.box, self.idle | {index}
        more = (np.arange(len(box.lower)) == index) * box.width * (_IDLE_WIDTH - 1) / 2
        return replace(self, box=Domain(box.lower - more, box.upper + more), idle=idle)

    def plus(self, *parts: Feature | Noise) -> Hypothesis:
        noises = (*self.noises, *(part for part in parts if isinstance(part, Noise)))
        features = (*self.features, *(part for part in parts if not isinstance(part, Noise)))
        return replace(self, features=features, noises=noises)


def on_each_scale(output: Output, view: View, kernel: Kernel) -> Iterator[Hypothesis]:
    """The hypotheses that the view is smooth in the inputs, or in their logarithms."""
    noises = (SCATTER,) * (output.noise is None)
    noises += (Noise(sample=output.wrong),) * (output.wrong is not None)
    choices: list[tuple[Warp, tuple[Feature, ...]]] = [(warp, ()) for warp in warps(output)]
    if view.baseline:
        multiples = Multiples(view.baseline, output.domain, view.scale)
        choices = [(warp, (multiples,)) for warp, _ in choices]
    elif view.sign and (powers := origins(output)):  # a power law, times something smooth
        choices.append((Warp(), tuple(powers)))
    for warp, features in choices:
        yield Hypothesis(view, warp, warped_box(warp, output), kernel, features, noises)
    if not (view.sign or view.baseline) and (zero := _vanishing_point(output)) is not None:
        yield Hypothesis(view, Warp(), output.domain, kernel, (), noises, zero=zero)


def _vanishing_point(output: Output) -> Array | None:
    """The first sample with a tiny value, where most such lie. It is often the initial state."""
    sizes = np.abs(output.values)
    if not len(tiny := np.flatnonzero(sizes < _VANISHING * sizes.max())):
        return None
    unit = output.domain.to_unit(output.points[tiny])
    neighbours = (cdist(unit, unit) < _TOGETHER).sum(axis=1)
    return output.points[tiny[np.argmax(2 * neighbours > neighbours.max())]]
