"""The scales on which an output is fitted: plain or logarithmic, for it and for its inputs."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from pyomo_sdasm.arrays import Array, Indices
from pyomo_sdasm.surrogates.conditioning import ROUND_OFF
from pyomo_sdasm.surrogates.features import Logarithm, Warp
from pyomo_sdasm.surrogates.interpolant import Interpolant
from pyomo_sdasm.surrogates.protocol import Domain, Probes

_WIDE = 3.0  # a logarithm is tried for values of one sign that vary by this factor
_CLOSE = 0.1  # or for an input whose distance from an edge falls to this share of its largest
_KNEE = 1e-3  # `Logarithm.knee`, as a share of the closest sample's distance from the origin


@dataclass(frozen=True)
class Output:
    """All that is known of one output."""

    domain: Domain
    points: Array  # (n, inputs)
    values: Array  # (n,)
    gradients: Array | None = None  # (n, inputs), with NaN where one is missing
    noise: float | None = 0.0  # as declared; None if it is to be estimated
    cheap: Sequence[Interpolant] = ()  # of the cheap model: as it is, and as a logarithm
    wrong: int | None = None  # a sample whose value is only a placeholder
    tame: bool = False  # no logarithms of values or near origins, which may extrapolate wildly


@dataclass(frozen=True, eq=False)
class View:
    """The measurements of an output or its logarithm, minus a baseline and their mean."""

    probes: Probes  # the values, then the derivatives times the domain's widths
    data: Array
    sample: Indices  # of each measurement
    kind: Indices  # of each measurement: -1 for a value, or the input of a derivative
    noise: Array  # the variance of each that is known beforehand
    sign: int
    offset: float
    scale: float  # of the data's variation
    size: float  # the output's mean magnitude on this scale; 1 for a logarithm
    baseline: Interpolant | None
    cost: float  # minus the log density that goes with the change of variable
    inherited: float = 0.0  # the baseline's own error is this times the root of its k_Y

    @cached_property
    def outlying(self) -> Indices:
        """The values, from the one that is furthest from a plane through its neighbours."""
        points, values = self.probes.points[self.kind < 0], self.data[self.kind < 0]
        unit = points / np.maximum(np.ptp(points, axis=0), 1e-300)
        near = KDTree(unit).query(unit, min(2 * unit.shape[1] + 4, len(unit)))[1][:, 1:]
        basis = np.dstack([np.ones(near.shape), unit[near] - unit[:, None]])
        planes = (np.linalg.pinv(basis, 1e-6)[:, 0] * values[near]).sum(axis=1)
        return np.argsort(-np.abs(values - planes), kind="stable")

    def take(self, rows: Indices, cost: float) -> "View":
        parts = {name: getattr(self, name)[rows] for name in ("data", "sample", "kind", "noise")}
        return replace(self, probes=self.probes.take(rows), cost=cost, **parts)


def views(output: Output, always_logarithm: bool = False) -> Iterator[View]:
    """The output, its logarithm if it varies widely, and each of them minus the cheap model."""
    values, at_origin = output.values, np.zeros(len(output.values), dtype=bool)
    for log in origins(output):  # where a power law is exactly zero
        at_origin |= log.side * (output.points[:, log.index] - log.origin) <= 0
    kept = values[~(at_origin & (values == 0))]
    one_sign = len(kept) > 1 and (np.sign(kept[0]) * kept > 3 * (output.noise or 0.0)).all()
    sign = int(np.sign(kept[0])) if one_sign else 0
    yield _view(output, 0, None)
    if (
        sign
        and not output.tame
        and (always_logarithm or np.abs(kept).max() > _WIDE * np.abs(kept).min())
    ):
        yield _view(output, sign, None)
    for cheap in output.cheap:
        if cheap.sign in (0, sign):
            yield _view(output, cheap.sign, replace(cheap, sign=0))


def _view(output: Output, sign: int, baseline: Interpolant | None) -> View:
    values, (n, d) = output.values, output.points.shape
    slopes = np.full((n, d), np.nan) if output.gradients is None else output.gradients
    known = np.isfinite(np.vstack([values, slopes.T]))
    dropped = known & (values == 0) & bool(sign)
    kind, sample = np.nonzero(known & ~dropped)
    kind, width = kind - 1, output.domain.width
    is_value, directions = kind < 0, np.vstack([np.diag(width), 0 * width])[kind]
    probes = Probes(output.points[sample], 1.0 * is_value, None if is_value.all() else directions)
    data = np.vstack([(slopes * width).T, values])[kind, sample]
    noise = is_value * ((output.noise or 0.0) ** 2 + rounding_variance(values)[sample])

    cost, sizes = 0.0, np.abs(values[sample])
    if sign:
        data, noise = np.where(is_value, np.log(sizes), data / values[sample]), noise / sizes**2
        # A zero at an origin gets the likelihood of a value that is predicted to 1%.
        cost = np.log(sizes).sum() + dropped.sum() * np.log(0.01 * sizes.max())
    size = 1.0 if sign else np.abs(data[is_value]).mean()
    inherited = 0.0
    if baseline is not None:
        cheap = probes.read(baseline)[:, 0]
        factor = 1.0 if sign else np.clip(size / (np.abs(cheap[is_value]).mean() or 1.0), 1e-3, 1e3)
        data, inherited = data - cheap, float(factor * baseline.errors[0].spread)
        noise = noise + ROUND_OFF * inherited**2
    offset = float(data[is_value].mean())
    data = data - offset * is_value
    # A few values that happen to be alike do not show that the output is flat.
    least = size * max(1 / n**2 - 0.01, 1e-6) * (0.2 if baseline else 1.0)
    scale = max(data[is_value].std(), least, np.sqrt(np.median(noise)))
    if not is_value.all():
        scale = max(scale, np.median(np.abs(data[~is_value])) / 4)
    scales = sign, offset, scale or 1.0, size
    return View(probes, data, sample, kind, noise, *scales, baseline, cost, inherited)


def rounding_steps(values: Array) -> Array:
    """A unit in each value's last place, if all were printed with few decimals or digits; else 0.

    Values with fewer than three digits are taken as the exact results of round inputs.
    """
    numbers = [Decimal(repr(float(value))).normalize() for value in values]
    digits = max(len(number.as_tuple().digits) for number in numbers)
    if not 3 <= digits <= 9:
        return np.zeros(len(values))
    last = min(int(number.as_tuple().exponent) for number in numbers if number)
    return 10.0 ** np.array([max(last, n.adjusted() + 1 - digits) if n else last for n in numbers])


def rounding_variance(values: Array) -> Array:
    """Samples that round to the same value may share their error, so together they count as one."""
    return rounding_steps(values) ** 2 / 12 * (values[:, None] == values).sum(axis=1)


def warps(output: Output) -> Iterator[Warp]:
    """No warp; logarithms of the inputs with a wide range; and also of those near an origin."""
    lower, upper = output.domain.lower.tolist(), output.domain.upper.tolist()
    wide = {
        j: Logarithm(j, min(abs(low), abs(high)) / 2, side=math.copysign(1, low))
        for j, (low, high) in enumerate(zip(lower, upper))
        if low * high > 0 and not 1 / _WIDE < high / low < _WIDE
    }
    near = {log.index: log for log in reversed(origins(output))}
    yield Warp()
    if wide:
        yield Warp(tuple(wide.values()))
    if near:
        yield Warp(tuple((wide | near).values()))


def origins(output: Output) -> list[Logarithm]:
    """Logarithms of an input's distance from an origin, which is zero or an edge of the domain.

    An origin is used if samples come close to it and the output is small there. Very close to zero,
    the output may be of any size. The origin with the closest sample comes first.
    """
    found, sizes, domain = [], np.abs(output.values), output.domain
    for j, y in enumerate(() if output.tame else output.points.T):
        places = [(domain.lower[j], 1.0), (domain.upper[j], -1.0)]
        if domain.lower[j] < 0 < domain.upper[j]:  # the samples may all lie on one side
            places.append((0.0, math.copysign(1, y.sum())))
        for origin, side in places:
            distances = side * (y - origin)
            if distances.min() < 0 or not distances.min() < _CLOSE * distances.max():
                continue
            size, closest = sizes[distances.argmin()], distances[distances > 0].min()
            if size < 2 * _CLOSE * sizes.max() or (
                origin == 0 and closest < _CLOSE**2 * distances.max()
            ):
                log = Logarithm(j, float(_KNEE * closest), float(origin), side)
                found.append((closest / distances.max(), log))
    return [log for _, log in sorted(found, key=lambda pair: pair[0])]


def warped_box(warp: Warp, output: Output) -> Domain:
    """The domain on the warp's scale, without the decades that lie far below all samples."""
    ends = np.array([output.domain.lower, output.domain.upper])
    for log in warp.logarithms:
        distances = log.side * (ends[:, log.index] - log.origin)
        if distances.min() < log.knee:
            distances[distances.argmin()] = log.knee / _KNEE / _WIDE
        ends[:, log.index] = log.origin + log.side * distances
    return Domain(*np.sort(warp(ends), axis=0))
