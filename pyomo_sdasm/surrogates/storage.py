"""A kernel surrogate as plain data for JSON: its samples and its choices, not its coefficients."""

import dataclasses
from typing import Any

import numpy as np

from pyomo_sdasm.arrays import Array
from pyomo_sdasm.errors import InputError
from pyomo_sdasm.surrogates.conditioning import Conditioned
from pyomo_sdasm.surrogates.interpolant import Interpolant, KernelSurrogate
from pyomo_sdasm.surrogates.kernels import Gaussian, Kernel, Matern, Wendland
from pyomo_sdasm.surrogates.prior import Radial, Trend
from pyomo_sdasm.surrogates.protocol import Domain
from pyomo_sdasm.surrogates.warp import Warp

_KINDS: dict[str, Any] = {kind.__name__: kind for kind in (Gaussian, Matern, Wendland)}


def to_data(surrogate: KernelSurrogate) -> dict[str, Any]:
    return {
        "lower": surrogate.domain.lower.tolist(),
        "upper": surrogate.domain.upper.tolist(),
        "points": surrogate.points.tolist(),
        "parts": [
            {
                "kernel": _kernel_data(part.kernel.radial.kernel),
                "lengths": part.kernel.radial.lengths.tolist(),
                "trend": list(part.kernel.trend.sizes),
                "noise": part.kernel.noise,
                "values": part.values.tolist(),
                "offset": part.offset,
                "sign": part.sign,
                "knees": list(part.warp.knees),
                "norms": [error.norm for error in part.errors],
                "spreads": [error.spread for error in part.errors],
            }
            for part in surrogate.parts
        ],
    }


def from_data(data: dict[str, Any]) -> KernelSurrogate:
    """Raises KeyError, TypeError or ValueError if `data` is not what `to_data` gives."""
    domain = Domain(np.array(data["lower"], dtype=float), np.array(data["upper"], dtype=float))
    points = np.array(data["points"], dtype=float)
    return KernelSurrogate(domain, points, tuple(_part(p, domain, points) for p in data["parts"]))


def _part(data: dict[str, Any], domain: Domain, points: Array) -> Interpolant:
    warp = Warp(tuple(data["knees"]))
    radial = Radial(_kernel(**data["kernel"]), np.array(data["lengths"], dtype=float))
    trend = Trend(warp.domain(domain), tuple(data["trend"]))
    conditioned = Conditioned(radial, trend, warp(points), data["noise"])
    values = np.array(data["values"], dtype=float)
    norms, spreads = tuple(data["norms"]), tuple(data["spreads"])
    return Interpolant(conditioned, values, data["offset"], data["sign"], norms, spreads, warp)


def _kernel_data(kernel: Any) -> dict[str, Any]:
    name = type(kernel).__name__
    if _KINDS.get(name) is type(kernel):
        return {"kind": name, **dataclasses.asdict(kernel)}
    return {"kind": "custom", "name": name}


def _kernel(kind: str, **parameters: Any) -> Kernel:
    if kind != "custom":
        return _KINDS[kind](**parameters)
    for subclass in reversed(Kernel.__subclasses__()):
        if subclass.__name__ == parameters["name"]:
            return subclass()
    raise InputError(
        f"This surrogate uses the custom kernel {parameters['name']}. Import that class before"
        " loading it; it must take no arguments."
    )
