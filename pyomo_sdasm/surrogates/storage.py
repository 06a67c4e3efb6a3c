"""A kernel surrogate as plain data for JSON: its samples and parameters, not its coefficients."""

import contextlib
import dataclasses
from functools import partial
from typing import Any

import numpy as np

from pyomo_sdasm.arrays import Array
from pyomo_sdasm.errors import InputError
from pyomo_sdasm.surrogates.conditioning import Conditioned
from pyomo_sdasm.surrogates.features import Break, Logarithm, Multiples, Warp
from pyomo_sdasm.surrogates.interpolant import Explanation, Interpolant, KernelSurrogate
from pyomo_sdasm.surrogates.kernels import (
    Gaussian,
    Kernel,
    Matern,
    Rough,
    Wendland,
    has_profile,
    profile_of,
)
from pyomo_sdasm.surrogates.prior import Prior, Trend
from pyomo_sdasm.surrogates.protocol import Domain, Probes
from pyomo_sdasm.surrogates.radial import Anchor, Radial

Data = dict[str, Any]

_KINDS: Data = {k.__name__: k for k in (Gaussian, Matern, Rough, Wendland, Break, Logarithm)}


def to_data(surrogate: KernelSurrogate) -> Data:
    parts = [_part_data(part) for part in surrogate.parts]
    return _box_data(surrogate.domain) | {"points": surrogate.points.tolist(), "parts": parts}


def from_data(data: Data) -> KernelSurrogate:
    """Raises KeyError, TypeError or ValueError unless `data` is of this or an earlier format."""
    domain, points = _box(data), _array(data["points"])
    parts = [_from_format_1(p, domain, points) if "knees" in p else p for p in data["parts"]]
    surrogate = KernelSurrogate(tuple(_part(part, domain) for part in parts), domain, points)
    explanations = [
        [_explanation(own, first), *(_explanation(_part(each, domain), each) for each in rivals)]
        for own, (first, *rivals) in zip(surrogate.parts, data.get("explanations", ()))
    ]
    return dataclasses.replace(surrogate, explanations=explanations)


def explanations_data(surrogate: KernelSurrogate) -> Data:
    """What only its error bounds need. The first explanation of each output is its own part."""
    explanations = [
        [
            {"probability": probability, "next_noise": list(error.output.next_noise)}
            | (_part_data(error.output) if k else {})
            for k, (probability, error) in enumerate(output)
        ]
        for output in surrogate.explanations
    ]
    return {"explanations": explanations}


def _explanation(part: Interpolant, data: Data) -> Explanation:
    part = dataclasses.replace(part, next_noise=tuple(data["next_noise"]))
    return Explanation(data["probability"], part.errors[0])


def _part_data(part: Interpolant) -> Data:
    kernel, prior, samples = part.kernel, part.kernel.prior, part.kernel.samples
    return {
        "radials": [
            {"kernel": _kind_data(r.kernel), "lengths": r.lengths.tolist(), "size": r.size}
            | ({"anchor": [r.anchor.point.tolist(), r.anchor.widths.tolist()]} if r.anchor else {})
            for r in prior.radials
        ],
        "logarithms": [_kind_data(log) for log in prior.warp.logarithms],
        "box": _box_data(prior.trend.domain),
        "trend": list(prior.trend.sizes),
        "features": [_kind_data(feature) for feature in prior.features],
        "feature_sizes": list(prior.feature_sizes),
        "baseline": None if part.baseline is None else _part_data(part.baseline),
        "inherited": prior.inherited,
        "points": samples.points.tolist(),
        "directions": None if samples.slopes is None else samples.slopes.tolist(),
        "values": part.values.tolist(),
        "noise": kernel.noise.tolist(),
        "offset": part.offset,
        "sign": part.sign,
        "norms": [error.norm for error in part.errors],
        "spreads": [error.spread for error in part.errors],
    }


def _part(data: Data, domain: Domain) -> Interpolant:
    baseline = data["baseline"] and _part(data["baseline"], domain)
    prior = Prior(
        tuple(map(_radial, data["radials"])),
        Trend(_box(data["box"]), tuple(data["trend"])),
        Warp(tuple(_from_kind(**log) for log in data["logarithms"])),
        tuple(
            Multiples(baseline, domain, feature["unit"])
            if feature["kind"] == "Multiples"
            else _from_kind(**feature)
            for feature in data["features"]
        ),
        tuple(data["feature_sizes"]),
        baseline.kernel if data.get("inherited") else None,  # since format 3
        data.get("inherited", 0.0),
    )
    samples = Probes.at(_array(data["points"]))
    if data["directions"] is not None:
        slopes = _array(data["directions"])
        samples = Probes(samples.points, np.where(slopes.any(axis=1), 0.0, 1.0), slopes)
    kernel = Conditioned(prior, samples, _array(data["noise"]))
    sizes = tuple(data["norms"]), tuple(data["spreads"])
    values = _array(data["values"]).reshape(len(samples), len(sizes[0]))
    return Interpolant(kernel, values, data["offset"], data["sign"], *sizes, baseline)


def _radial(data: Data) -> Radial:
    anchor = Anchor(*_array(data["anchor"])) if "anchor" in data else None  # since format 3
    return Radial(_from_kind(**data["kernel"]), _array(data["lengths"]), data["size"], anchor)


def _from_format_1(data: Data, domain: Domain, points: Array) -> Data:
    warp = Warp(tuple(Logarithm(j, knee) for j, knee in enumerate(data["knees"]) if knee))
    return data | {
        "radials": [{"kernel": data["kernel"], "lengths": data["lengths"], "size": 1.0}],
        "logarithms": [_kind_data(log) for log in warp.logarithms],
        "box": _box_data(Domain(warp(domain.lower), warp(domain.upper))),
        "features": [],
        "feature_sizes": [],
        "baseline": None,
        "points": points,
        "directions": None,
        "values": _array(data["values"]) - data["offset"],
    }


def _array(numbers: Any) -> Array:
    return np.array(numbers, dtype=float)


def _box_data(box: Domain) -> Data:
    return {"lower": box.lower.tolist(), "upper": box.upper.tolist()}


def _box(data: Data) -> Domain:
    return Domain(_array(data["lower"]), _array(data["upper"]))


def _kind_data(thing: Any) -> Data:
    """A kernel or a feature as data."""
    name = type(thing).__name__
    if _KINDS.get(name) is type(thing):
        return {"kind": name, **dataclasses.asdict(thing)}
    if isinstance(thing, Multiples):
        return {"kind": name, "unit": thing.unit}
    items = getattr(thing, "__dict__", {}).items()
    plain = {key: value for key, value in items if isinstance(value, int | float | str)}
    return {"kind": "custom", "name": name, "attributes": plain, "profile": profile_of(thing)}


def _from_kind(kind: str, **parameters: Any) -> Any:
    return _custom_kernel(**parameters) if kind == "custom" else _KINDS[kind](**parameters)


def _custom_kernel(name: str, attributes: Data | None = None, profile: Any = None) -> Kernel:
    """Formats 1 and 2 stored only the name."""
    classes: list[Any] = [Kernel]
    for known in classes:  # the list grows, to reach subclasses of subclasses
        classes += known.__subclasses__()
    for subclass in (each for each in reversed(classes) if each.__name__ == name):
        for make in (subclass, partial(object.__new__, subclass)):
            with contextlib.suppress(Exception):  # the user's code
                vars(kernel := make()).update(attributes or {})
                if has_profile(kernel, profile_of(kernel) if profile is None else profile):
                    return kernel
    raise InputError(
        f"This surrogate uses the custom kernel {name}, which cannot be restored as it was. Import"
        " that class before loading it. Its attributes must be numbers or texts."
    )
