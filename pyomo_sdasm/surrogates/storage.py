"""A kernel surrogate as plain data for JSON: its samples and its choices, not its coefficients."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from pyomo_sdasm.errors import InputError
from pyomo_sdasm.surrogates.conditioning import Conditioned
from pyomo_sdasm.surrogates.interpolant import Interpolant, KernelSurrogate
from pyomo_sdasm.surrogates.kernels import Gaussian, Kernel, Matern, Wendland
from pyomo_sdasm.surrogates.prior import Radial, Trend
from pyomo_sdasm.surrogates.protocol import Domain

_KINDS: dict[str, Any] = {kind.__name__: kind for kind in (Gaussian, Matern, Wendland)}


def to_data(surrogate: KernelSurrogate) -> dict[str, Any]:
    first = surrogate.parts[0].kernel
    return {
        "lower": first.trend.domain.lower.tolist(),
        "upper": first.trend.domain.upper.tolist(),
        "points": first.points.tolist(),
        "parts": [
            {
                "kernel": _kernel_data(part.kernel.radial.kernel),
                "lengths": part.kernel.radial.lengths.tolist(),
                "trend": list(part.kernel.trend.sizes),
                "noise": part.kernel.noise,
                "values": part.values.tolist(),
                "offset": part.offset,
                "sign": part.sign,
                "norms": [error.norm for error in part.errors],
                "spreads": [error.spread for error in part.errors],
            }
            for part in surrogate.parts
        ],
    }


def from_data(data: dict[str, Any]) -> KernelSurrogate:
    """Raises KeyError, TypeError or ValueError if `data` is not what `to_data` gives."""
    domain = Domain(np.array(data["lower"], dtype=float), np.array(data["upper"], dtype=float))
    points, parts = np.array(data["points"], dtype=float), []
    for part in data["parts"]:
        radial = Radial(_kernel(**part["kernel"]), np.array(part["lengths"], dtype=float))
        conditioned = Conditioned(
            radial, Trend(domain, tuple(part["trend"])), points, part["noise"]
        )
        values, scales = np.array(part["values"], dtype=float), (part["norms"], part["spreads"])
        parts.append(
            Interpolant(conditioned, values, part["offset"], part["sign"], *map(tuple, scales))
        )
    return KernelSurrogate(tuple(parts))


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
