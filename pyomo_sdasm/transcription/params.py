"""Values for time-indexed Params between the times that the ContinuousSet lists.

Pyomo gives a new time point the Param's default and, before 6.11, ignores even its rule. Whatever
was set at the listed times is lost without a warning.
"""

import contextlib
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any

import pyomo.core as pyo
from pyomo.core.base.initializer import Initializer

from pyomo_sdasm.errors import ModelError
from pyomo_sdasm.pyomo_private import clear_default, clear_rule, rule_of
from pyomo_sdasm.structure.series import as_tuple, time_place


@contextlib.contextmanager
def params_extended(model: Any, time: Any) -> Iterator[None]:
    """In this context, reading a Param at a new time gives a value or raises a ModelError.

    So a table of measurements is accepted, as long as rules read it at its own times only.
    """
    params = [
        param
        for param in model.component_objects(pyo.Param)
        if not param.is_reference() and time_place(param, time) is not None
    ]
    extensions = [_Extension(param, time) for param in params]
    for param, extension in zip(params, extensions):
        clear_rule(param)
        param.set_default(extension.rule())
    yield
    for param, extension in zip(params, extensions):
        if not extension.complete:
            clear_default(param)  # so that the solved model can be printed


class _Extension:
    """A Param at new times: its rule if the listed values agree with it, or their one value."""

    def __init__(self, param: Any, time: Any) -> None:
        self._name, self._place = param.name, time_place(param, time)
        rule = rule_of(param)
        tabled = rule is not None and rule.contains_indices()
        has_default = param.default() is not pyo.Param.NoValue
        self._declared = None if tabled else rule
        if self._declared is None and has_default:
            self._declared = Initializer(param.default())

        listed: dict[Any, list[Any]] = defaultdict(list)
        edited = set()
        for index in param.sparse_keys():
            number = pyo.value(param[index], exception=False)
            listed[self._rest(index)].append(number)
            if self._declared is None or number != pyo.value(
                self._declared(param.parent_block(), index)
            ):
                edited.add(self._rest(index))
        # A table beside a default may mean steps, or single points.
        ambiguous = tabled and has_default
        self._constants = {
            rest: None if ambiguous else _constant(listed[rest], len(time)) for rest in edited
        }
        known = self._declared is not None or bool(edited)
        self.complete = known and None not in self._constants.values()

    def _rest(self, index: Any) -> tuple[Any, ...]:
        return tuple(part for place, part in enumerate(as_tuple(index)) if place != self._place)

    def rule(self) -> Callable[..., Any]:
        """The Param's new default: a plain function, since older Pyomo calls nothing else."""

        def at(block: Any, *index: Any) -> Any:
            if self._rest(index) not in self._constants and self._declared is not None:
                return self._declared(block, index if len(index) > 1 else index[0])
            if (constant := self._constants.get(self._rest(index))) is not None:
                return constant
            raise ModelError(
                f"Param '{self._name}' has no values between the listed times. Give it a rule that"
                " works at any time, such as initialize=lambda m, t: numpy.interp(t, times, data)."
            )

        return at


def _constant(numbers: list[Any], count: int) -> Any:
    return numbers[0] if numbers == numbers[:1] * count else None
