"""A component function's names and domain, without Pyomo."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pyomo_sdasm.errors import ModelError
from pyomo_sdasm.surrogates.protocol import Domain

FIDELITY, TRUE, CHEAP = "fidelity", "true", "cheap"  # a column of tables, and its values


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
    cheap_cost: float | None = None  # if it has a cheap code that is paid for
    fidelity: str = TRUE
    valid: Callable[..., object] | None = field(default=None, compare=False, repr=False)

    @classmethod
    def of(cls, function: Any) -> "Signature":
        ranges = [map(float, (function.domain or {})[name]) for name in function.inputs]
        names = tuple(function.inputs), tuple(function.outputs)
        lower, upper = zip(*ranges)
        cost = function.cheap_cost and float(function.cheap_cost)
        noise, gradients, valid = function._deviations(), function.gradients, function.valid
        return cls(function.name, *names, lower, upper, noise, gradients, cost, TRUE, valid)

    @property
    def cheaper(self) -> "Signature":
        """Of its cheap code, whose samples are kept apart from the true ones."""
        return replace(self, fidelity=CHEAP, gradients=False)

    @property
    def share(self) -> float:
        """The cost of an evaluation, in true ones."""
        return self.cheap_cost if self.cheap_cost and self.fidelity == CHEAP else 1.0

    @property
    def title(self) -> str:
        return f"the cheap code of '{self.name}'" if self.fidelity == CHEAP else f"'{self.name}'"

    @property
    def codes(self) -> list["Signature"]:
        """Those that a run evaluates and records."""
        return [self, self.cheaper] if self.cheap_cost else [self]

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
        return Domain(np.array(self.lower), np.array(self.upper), self.valid and self._is_valid)

    def _is_valid(self, point: list[float]) -> bool:
        inputs = dict(zip(self.inputs, point))
        try:
            if self.valid and (answer := self.valid(**inputs)) in (True, False):
                return bool(answer)
            fault = f"returned {answer!r}"
        except Exception as error:  # the user's code
            fault = f"raised {error!r}"
        raise ModelError(
            f"valid= of '{self.name}' {fault} at {inputs}. It must take the inputs as keywords, and"
            " return True or False anywhere in the domain."
        )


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
