"""A component function's names and domain, without Pyomo."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_sdasm.surrogates.protocol import Domain


@dataclass(frozen=True)
class Signature:
    """A component function without its model or its truth: what a run folder stores of it."""

    name: str
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    lower: tuple[float, ...]
    upper: tuple[float, ...]
    noise: tuple[float | None, ...] = ()
    gradients: bool = False

    @classmethod
    def of(cls, function: Any) -> "Signature":
        ranges = [map(float, (function.domain or {})[name]) for name in function.inputs]
        names = tuple(function.inputs), tuple(function.outputs)
        lower, upper = zip(*ranges)
        return cls(function.name, *names, lower, upper, function._deviations(), function.gradients)

    def __str__(self) -> str:
        ranges = zip(self.inputs, self.lower, self.upper)
        inputs = ", ".join(f"{name} in [{lower:.6g}, {upper:.6g}]" for name, lower, upper in ranges)
        return f"{self.name}({inputs}) -> {', '.join(self.outputs)}"

    @property
    def columns(self) -> tuple[str, ...]:
        return self.inputs + self.outputs

    @property
    def possible_derivatives(self) -> Mapping[str, tuple[str, str]]:
        return derivative_names(self.inputs, self.outputs)

    @property
    def derivatives(self) -> tuple[str, ...]:
        """Those that are declared."""
        return tuple(self.possible_derivatives) if self.gradients else ()

    @property
    def noisy(self) -> bool:
        return any(noise != 0 for noise in self.noise)

    @property
    def domain(self) -> Domain:
        return Domain(np.array(self.lower), np.array(self.upper))


@functools.cache  # `solve` asks at each of its thousands of calls
def derivative_names(
    inputs: tuple[str, ...], outputs: tuple[str, ...]
) -> Mapping[str, tuple[str, str]]:
    """Each derivative's output and input, by its name."""
    return {f"d{output}/d{name}": (output, name) for output in outputs for name in inputs}


def is_list(given: Any) -> bool:
    return isinstance(given, (list, tuple))


def is_name(name: Any) -> bool:
    """Whether it is text that is safe as a column's header."""
    return (
        isinstance(name, str)
        and name.isprintable()
        and name == name.strip()
        and name[:1] not in "=+-@"
    )
