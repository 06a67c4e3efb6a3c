"""Pyomo's ExternalFunctions as a true function."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from pyomo.core.base.external import AMPLExternalFunction

from pyomo_sdasm.errors import ModelError, missing_library


@dataclass(frozen=True, eq=False)
class Callbacks:
    """Calls each output's ExternalFunction with the inputs in their declared order."""

    inputs: tuple[str, ...]
    outputs: Mapping[str, Any]
    gradients: bool

    def __call__(self, **given: float) -> dict[str, float]:
        found = {}
        for output, function in self.outputs.items():
            arguments = function(*(given[name] for name in self.inputs)).args
            fixed = [k >= len(self.inputs) for k in range(len(arguments))]
            found[output], slopes, _ = function.evaluate_fgh(arguments, fixed, int(self.gradients))
            found |= {f"d{output}/d{name}": slope for name, slope in zip(self.inputs, slopes or ())}
        return found

    def require_libraries(self) -> None:
        for function in self.outputs.values():
            try:
                if isinstance(function, AMPLExternalFunction):
                    function.load_library()
            except (OSError, TypeError, AttributeError) as error:
                raise ModelError(missing_library(repr(function.name), error) + ".") from error
