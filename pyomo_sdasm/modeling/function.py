"""An expensive function that a model leaves out, as the user declares it."""

import functools
import math
import numbers
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from pyomo_sdasm.errors import ModelError
from pyomo_sdasm.surrogates.protocol import Domain

MAX_INPUTS = 20

# The columns that tables of samples and weights have besides the inputs and outputs.
_RESERVED = ("function", "status", "origin", "step", "cause")


@dataclass(frozen=True, eq=False)
class ComponentFunction:
    """An expensive function that a model leaves out.

    Args:
        name: What tables and messages call it.
        inputs: For each argument, what it is in the model: a time-indexed Var, Reference, slice,
            Param or Expression, the ContinuousSet itself, or a scalar Var.
        outputs: For each result, a time-indexed Var that no equation of the model defines. Where
            the outputs have further indices, or are lists, the function applies at each of those
            places. An input has the same indices or list length, or has none and is shared.
        domain: For each input, the (lower, upper) range in which it may be evaluated.
        truth: Takes the inputs as keywords and returns a mapping of the outputs. It may be a
            `Command`, or None where results arrive through `tell`.
        noise: The standard deviation of an evaluation's error, for all outputs or by output, or
            "estimate" to learn it from the samples. By default, noise is considered possible
            until the samples show that there is none.
        gradients: Whether `truth` and tables may also give derivatives, under names such as
            "dCL/dalpha". Any of them may be missing at any point.
        cheap: A fast, rough version of `truth`, such as a handbook's formula. It is called
            thousands of times, costs no budget, and may leave out some outputs.
        cost: The cost of one evaluation, relative to the problem's other functions.
    """

    name: str
    inputs: Mapping[str, Any]
    outputs: Mapping[str, Any]
    domain: Mapping[str, tuple[float, float]] | None = None
    truth: Callable[..., Mapping[str, float]] | None = None
    _: KW_ONLY
    noise: float | str | Mapping[str, float | str] | None = None
    gradients: bool = False
    cheap: Callable[..., Mapping[str, float]] | None = None
    cost: float = 1.0

    def __post_init__(self) -> None:
        if not is_name(self.name):
            raise ModelError(
                f"A ComponentFunction's first argument is its name, not {self.name!r}."
            )
        for kind, given in (("inputs", self.inputs), ("outputs", self.outputs)):
            if not isinstance(given, Mapping) or not given or not all(map(is_name, given)):
                self._refuse(f"needs {kind} as a dict from names to components, like {{'x': m.x}}")
        if len(self.inputs) > MAX_INPUTS:
            self._refuse(f"has {len(self.inputs)} inputs, and the limit is {MAX_INPUTS}")
        for name in [*self.inputs, *self.outputs]:
            if name.lower() in _RESERVED:
                self._refuse(f"cannot use the name '{name}', which tables reserve. Choose another")
            if name in self.inputs and name in self.outputs:
                self._refuse(f"has '{name}' as both an input and an output. Rename one")
        if not isinstance(self.gradients, bool):
            self._refuse(
                "takes True or False as gradients. Return the derivatives from truth, under names"
                f" such as 'd{next(iter(self.outputs))}/d{next(iter(self.inputs))}'"
            )
        if not (self.cheap is None or callable(self.cheap)):
            self._refuse(
                f"takes a function of its inputs as cheap, not {type(self.cheap).__name__}"
            )
        if not (isinstance(self.cost, numbers.Real) and 0 < self.cost < math.inf):
            self._refuse(f"needs a positive number as its cost, not {self.cost!r}")
        self._check_lists()
        self._check_domain()
        self._deviations()

    def _refuse(self, fault: str) -> None:
        raise ModelError(f"Component function '{self.name}' {fault}.")

    def _check_lists(self) -> None:
        ports = {**self.inputs, **self.outputs}
        lengths = {name: len(given) for name, given in ports.items() if is_list(given)}
        if len(set(lengths.values())) > 1 or 0 in lengths.values():
            counts = ", ".join(f"{count} for '{name}'" for name, count in lengths.items())
            self._refuse(f"needs lists of equal length, with one entry for each place: {counts}")
        for name in self.outputs.keys() - lengths.keys() if lengths else ():
            self._refuse(f"has lists of places, so output '{name}' needs a list too")

    def _check_domain(self) -> None:
        domain = self.domain if isinstance(self.domain, Mapping) else {}
        for name in self.inputs:
            if name not in domain:
                self._refuse(f"has no domain for '{name}'. Add domain={{'{name}': (lower, upper)}}")
            try:
                lower, upper = map(float, domain[name])
            except (TypeError, ValueError):
                lower = upper = math.nan
            if not math.isfinite(upper - lower):
                self._refuse(
                    f"needs two finite numbers as the domain of '{name}', not {domain[name]}"
                )
            if lower >= upper:
                self._refuse(
                    f"has the empty domain {domain[name]} for '{name}'. Give lower < upper"
                )
        for name in domain.keys() - self.inputs.keys():
            self._refuse(f"has a domain for '{name}', but its inputs are {', '.join(self.inputs)}")

    def _deviations(self) -> tuple[float | None, ...]:
        """The noise of each output, with None where it is to be estimated."""
        noise = 0.0 if self.noise is None else self.noise
        given = noise if isinstance(noise, Mapping) else dict.fromkeys(self.outputs, noise)
        for name, level in given.items():
            if name not in self.outputs:
                self._refuse(
                    f"has noise for '{name}', but its outputs are {', '.join(self.outputs)}"
                )
            is_size = isinstance(level, numbers.Real) and 0 <= float(level) < math.inf
            if not (is_size or (isinstance(level, str) and level == "estimate")):
                self._refuse(f"needs a standard deviation or 'estimate' as noise, not {level!r}")
        levels = (given.get(name, 0.0) for name in self.outputs)
        return tuple(None if level == "estimate" else float(level) for level in levels)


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
    def of(cls, function: ComponentFunction) -> "Signature":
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
