"""Sending a problem to a worker."""

import io
import weakref
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import cloudpickle

from pyomo_sdasm.errors import ModelError
from pyomo_sdasm.evaluation.outcome import describe
from pyomo_sdasm.modeling.problem import Problem


class PicklableProblem:
    """Pickled as the function that builds the problem, if there is one, or else as the problem."""

    def __init__(self, source: Problem | Callable[[], Problem]) -> None:
        self._source = source

    @cached_property
    def problem(self) -> Problem:
        return self._source() if callable(self._source) else self._source

    def __reduce__(self) -> tuple[Any, ...]:
        if callable(self._source):
            return PicklableProblem, (self._source,)
        return PicklableProblem, (partial(cloudpickle.loads, self._pickled),)

    @cached_property
    def _pickled(self) -> bytes:
        try:
            _Pickler(buffer := io.BytesIO()).dump(self._source)
        except Exception as error:  # as with IDAES's blocks
            raise ModelError(
                f"The problem cannot be sent to a worker ({describe(error)}). In its place, pass"
                " compare a function without arguments that builds it."
            ) from error
        return buffer.getvalue()


class _Pickler(cloudpickle.Pickler):
    """Pyomo.DAE links a state to its derivatives by weak references, which pickle refuses."""

    def reducer_override(self, value: Any) -> Any:
        if type(value) is weakref.ReferenceType:
            return _weak, (value(),)
        return super().reducer_override(value)


def _weak(target: Any) -> Any:
    return (lambda: None) if target is None else weakref.ref(target)
