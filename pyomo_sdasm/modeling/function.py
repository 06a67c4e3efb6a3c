"""An expensive function that a model leaves out, as the user declares it."""

import math
import numbers
import os
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

from pyomo.core.base.external import ExternalFunction

from pyomo_sdasm.errors import ModelError
from pyomo_sdasm.modeling.external import Callbacks
from pyomo_sdasm.modeling.signature import FIDELITY, Signature, is_list, is_name
from pyomo_sdasm.pyomo_private import has_gradient

MAX_INPUTS = 20

# The columns that tables of samples and weights have besides the inputs and outputs.
_RESERVED = ("function", "status", "origin", "step", "cause")


class _Unsaid(int):
    """A default of False that can be told from a False which the user wrote."""

    def __repr__(self) -> str:
        return "False"


_UNSAID: Any = _Unsaid()


@dataclass(frozen=True, eq=False)
class ComponentFunction:
    """An expensive function that a model leaves out.

    Args:
        name: What tables and messages call it.
        inputs: For each argument, what it is in the model: a time-indexed Var, Reference, slice,
            Param or Expression, the ContinuousSet itself, or a scalar Var. For an
            ExternalFunction, a list with a name for each of its arguments.
        outputs: For each result, a Var that no equation of the model defines, or an Expression,
            whose formula is dropped. Where the outputs have indices besides time, or are lists, the
            function applies at each of those places. An input has the same indices or list length,
            or has none and is shared. Or an ExternalFunction, each call of which is a place.
        domain: For each input, the (lower, upper) range in which it may be evaluated.
        truth: Takes the inputs as keywords and returns a mapping of the outputs. It may be a
            `Command`, or None where results arrive through `tell`. For an ExternalFunction it is
            by default that function's own callback.
        noise: The standard deviation of an evaluation's error, for all outputs or by output, or
            "estimate" to learn it from the samples. By default, noise is considered possible
            until the samples show that there is none.
        gradients: Whether `truth` and tables may also give derivatives, under names such as
            "dCL/dalpha". Any of them may be missing at any point. By default False, unless the
            truth is an ExternalFunction's and that has a gradient.
        cheap: A fast, rough version of `truth`, such as a handbook's formula. It is called
            thousands of times, costs no budget, and may leave out some outputs. Or the results of
            a similar function: a DataFrame, a file, a `Table` or a `Result`.
        cheap_cost: The cost of one call of `cheap`, as a share of a true evaluation. It is then
            called only where that pays, counts against the budget, and may be a `Command`.
        valid: Takes the inputs as keywords, and says whether the function may be evaluated there.
        cost: The cost of one evaluation, relative to the problem's other functions.
    """

    name: str
    inputs: Any
    outputs: Mapping[str, Any]
    domain: Mapping[str, tuple[float, float]] | None = None
    truth: Callable[..., Mapping[str, float]] | None = None
    _: KW_ONLY
    noise: float | str | Mapping[str, float | str] | None = None
    gradients: bool = _UNSAID
    cheap: Any = None
    cost: float = 1.0
    cheap_cost: float | None = None
    valid: Callable[..., bool] | None = None

    def __post_init__(self) -> None:
        if not is_name(self.name):
            raise ModelError(
                f"A ComponentFunction's first argument is its name, not {self.name!r}."
            )
        if self._is_external:
            self._adopt_callbacks()
        if self.gradients is _UNSAID:
            object.__setattr__(self, "gradients", False)
        for kind, given in (("inputs", self.inputs), ("outputs", self.outputs)):
            if not isinstance(given, Mapping) or not given or not all(map(is_name, given)):
                self._refuse(f"needs {kind} as a dict from names to components, like {{'x': m.x}}")
        if len(self.inputs) > MAX_INPUTS:
            self._refuse(f"has {len(self.inputs)} inputs, and the limit is {MAX_INPUTS}")
        for name in [*self.inputs, *self.outputs]:
            if name.lower() in _RESERVED or (name.lower() == FIDELITY and self.cheap_cost):
                self._refuse(f"cannot use the name '{name}', which tables reserve. Choose another")
            if name in self.inputs and name in self.outputs:
                self._refuse(f"has '{name}' as both an input and an output. Rename one")
        if not isinstance(self.gradients, bool):
            self._refuse(
                "takes True or False as gradients. Return the derivatives from truth, under names"
                f" such as 'd{next(iter(self.outputs))}/d{next(iter(self.inputs))}'"
            )
        if not (self.valid is None or callable(self.valid)):
            self._refuse(f"takes a function of its inputs as valid, not {self.valid!r}")
        self._check_cheap()
        if not (isinstance(self.cost, numbers.Real) and 0 < self.cost < math.inf):
            self._refuse(f"needs a positive number as its cost, not {self.cost!r}")
        self._check_lists()
        self._check_domain()
        self._deviations()

    @property
    def _codes(self) -> dict[Signature, Any]:
        """What a run evaluates: the truth, and any cheap code that is paid for."""
        return dict(zip(Signature.of(self).codes, (self.truth, self.cheap)))

    def _refuse(self, fault: str) -> None:
        raise ModelError(f"Component function '{self.name}' {fault}.")

    @property
    def _is_external(self) -> bool:
        outputs = self.outputs.values() if isinstance(self.outputs, Mapping) else ()
        return any(isinstance(output, ExternalFunction) for output in outputs)

    def _adopt_callbacks(self) -> None:
        inputs, outputs = self.inputs, self.outputs
        if not all(isinstance(output, ExternalFunction) for output in outputs.values()):
            self._refuse("has an ExternalFunction as an output, so all its outputs must be such")
        named = isinstance(inputs, Mapping) and all(given is None for given in inputs.values())
        if not (named or is_list(inputs)) or not all(map(is_name, inputs)) or not inputs:
            self._refuse("needs the names of its ExternalFunction's arguments, like ['x', 'y']")
        if len(set(inputs)) < len(inputs):
            self._refuse(f"needs a different name for each input, not {', '.join(inputs)}")
        object.__setattr__(self, "inputs", dict.fromkeys(inputs))
        if self.truth is None or isinstance(self.truth, Callbacks):
            slopes = self.gradients is not False and all(map(has_gradient, outputs.values()))
            object.__setattr__(self, "truth", Callbacks(tuple(inputs), dict(outputs), slopes))
            if self.gradients is _UNSAID:
                object.__setattr__(self, "gradients", slopes)

    def _check_cheap(self) -> None:
        cheap, cost = self.cheap, self.cheap_cost
        if not callable(cheap) and hasattr(getattr(cheap, "samples", None), "columns"):  # a Result
            object.__setattr__(self, "cheap", cheap := cheap.samples)
        is_table = isinstance(cheap, str | os.PathLike) or any(
            hasattr(cheap, member) for member in ("columns", "source")
        )
        if not (cheap is None or callable(cheap) or is_table):
            self._refuse(
                "takes a function of its inputs as cheap, or a table or a Result, not"
                f" {type(cheap).__name__}"
            )
        if cost is None:
            return
        if not (isinstance(cost, numbers.Real) and 0 < cost < 1):
            self._refuse(
                f"needs a number between 0 and 1 as cheap_cost, not {cost!r}. It is the share of"
                " one true evaluation. Leave it out if the cheap model is free"
            )
        if not callable(cheap) and (cheap is not None or self.truth is not None):
            self._refuse("has a cheap_cost, so cheap must be a function or a Command")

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
