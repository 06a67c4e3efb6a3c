"""A refined surrogate as an IDAES `SurrogateBase`. Nothing else in the package imports IDAES."""

from __future__ import annotations

import json
from collections.abc import Sequence
from typing import IO, Any

import numpy as np
import pandas as pd
import pyomo.core as pyo
from idaes.core.surrogate.base.surrogate_base import SurrogateBase
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock

from pyomo_sdasm.errors import InputError
from pyomo_sdasm.interop import algebraic
from pyomo_sdasm.nlp import plugin  # noqa: F401  (registers SolverFactory("sdasm"))
from pyomo_sdasm.results.prediction import predicted
from pyomo_sdasm.results.result import Result
from pyomo_sdasm.surrogates import storage
from pyomo_sdasm.surrogates.interpolant import KernelSurrogate
from pyomo_sdasm.transcription.greybox import PointwiseModel

__all__ = ["RefinedSurrogate"]

_KIND, _FORMAT = "pyomo_sdasm surrogate", 3


class RefinedSurrogate(SurrogateBase):
    """Get one from `from_result` or `load_from_file`.

    Its input bounds are the function's domain, but it is accurate only near the trajectory for
    which it was refined.
    """

    def __init__(self, inputs: Sequence[str], outputs: Sequence[str], surrogate: KernelSurrogate):
        domain = surrogate.domain
        bounds = dict(zip(inputs, zip(domain.lower.tolist(), domain.upper.tolist())))
        super().__init__(list(inputs), list(outputs), bounds)
        self._surrogate = surrogate

    @classmethod
    def from_result(cls, result: Result, function: str | None = None) -> RefinedSurrogate:
        """From a result of `refine` or `load`. Name the function if there are several."""
        signature, surrogate = result._surrogate(function)
        return cls(signature.inputs, signature.outputs, surrogate)

    def evaluate_surrogate(self, dataframe: pd.DataFrame) -> pd.DataFrame:
        """The outputs at each row."""
        return predicted(self.input_labels(), self.output_labels(), self._surrogate, dataframe)

    def populate_block(self, block: Any, additional_options: Any = None) -> None:
        """Add the Constraint `surrogate`; for a kernel of the user's own, a grey box of that name.

        As with IDAES's own surrogates, variables count in their own units, with no conversion.
        """
        inputs, outputs = list(block.input_vars_as_dict().values()), block.output_vars_as_dict()
        if not algebraic.has_formula(self._surrogate):
            model = PointwiseModel(1, len(inputs), len(outputs), self._surrogate)
            block.surrogate = ExternalGreyBoxBlock()
            block.surrogate.set_external_model(model, inputs, list(outputs.values()))
            return
        formulas = algebraic.expressions(self._surrogate, [_bare(y) for y in inputs])
        block.surrogate = pyo.Constraint(list(outputs))
        for (name, output), formula in zip(outputs.items(), formulas):
            block.surrogate[name] = _bare(output) == formula

    def save(self, strm: IO[str]) -> None:
        """Write it as JSON: its samples and its kernel."""
        data = {
            "kind": _KIND,
            "format": _FORMAT,
            "inputs": self.input_labels(),
            "outputs": self.output_labels(),
            "surrogate": storage.to_data(self._surrogate),
        }
        json.dump(data, strm, indent=1)

    @classmethod
    def load(cls, strm: IO[str]) -> RefinedSurrogate:
        """Read what `save` wrote."""
        source = getattr(strm, "name", "The stream")
        try:
            return cls._from_data(json.loads(strm.read().removeprefix("\ufeff")), source)
        except InputError:
            raise
        except (AttributeError, LookupError, TypeError, ValueError) as error:
            raise InputError(
                f"{source} is damaged, or is not a saved RefinedSurrogate ({type(error).__name__}:"
                f" {error}). Save it again from its run."
            ) from error

    @classmethod
    def _from_data(cls, data: dict[str, Any], source: str) -> RefinedSurrogate:
        if data["kind"] != _KIND:
            raise ValueError(f"its kind is {data['kind']!r}")
        if data["format"] > _FORMAT:
            raise InputError(
                f"{source} has format {data['format']}, and this version reads up to {_FORMAT}."
                " Upgrade pyomo_sdasm."
            )
        surrogate = storage.from_data(data["surrogate"])
        with np.errstate(all="ignore"):
            values = surrogate.jet(surrogate.points, 0).values
        if not (np.isfinite(values).all() and np.isfinite(surrogate.domain.width).all()):
            raise ValueError("one of its numbers is missing or not finite")
        if (surrogate.points.shape[1], values.shape[1]) != (
            len(data["inputs"]),
            len(data["outputs"]),
        ):
            raise ValueError("its labels do not fit its samples")
        return cls(data["inputs"], data["outputs"], surrogate)


def _bare(variable: Any) -> Any:
    """So that `assert_units_consistent` accepts the block."""
    units = variable.get_units()
    return variable if units is None else variable / units
