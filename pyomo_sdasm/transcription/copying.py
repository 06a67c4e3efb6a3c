"""A private copy of a model, whose rules refer to the copy.

`Block.clone` shares the rules with the original. A rule that reaches the model through a closure
or a global, as most rules of sub-blocks do, would then build the copy's new time points from the
original's variables.
"""

import copy
import functools
import types
from collections.abc import Iterator
from typing import Any

from pyomo.core.base.component import ComponentBase
from pyomo.dae import DerivativeVar

from pyomo_sdasm.nlp.translation import BLOCKS, external_model
from pyomo_sdasm.pyomo_private import copy_up_to_components, leave_block_scope, replace_function


def private_copy(model: Any, attachments: Any) -> tuple[Any, Any]:
    """Copies of the model, and of `attachments`: its components and expressions, nested."""
    memo: dict[Any, Any] = {id(external): external for external in _uncopyable(model)}
    clone = model.clone(memo)
    leave_block_scope(memo)  # for References
    attachments = copy.deepcopy(attachments, memo)
    rebind = _Rebinder(memo)
    for copied in list(memo.values()):
        replace_function(copied, rebind)
        if isinstance(copied, DerivativeVar):  # discretised in space, it holds its formula
            copied.set_derivative_expression(rebind(copied.get_derivative_expression()))
    return clone, attachments


def _uncopyable(model: Any) -> Iterator[Any]:
    """The grey box models and attributes that cannot be copied, such as those with a file or lock.

    The copy shares them with the original. Pyomo would replace them by None.
    """
    for block in model.block_data_objects(descend_into=BLOCKS):
        public = (thing for name, thing in vars(block).items() if not name.startswith("_"))
        plain = [thing for thing in public if not isinstance(thing, ComponentBase)]
        for thing in [*plain, external_model(block)]:
            try:
                copy_up_to_components(thing)
            except Exception:  # whatever the object's own hooks raise
                yield thing


class _Rebinder:
    """Rebuilds an object to refer to the copied components. One that has none is not rebuilt."""

    def __init__(self, copies: dict[Any, Any]) -> None:
        self._copies = copies
        self._done: dict[int, tuple[Any, Any]] = {}

    def __call__(self, thing: Any) -> Any:
        if isinstance(thing, ComponentBase) or hasattr(type(thing), "is_expression_type"):
            if id(thing) in self._copies or isinstance(thing, ComponentBase):
                return self._copies.get(id(thing), thing)
            return copy.deepcopy(thing, self._copies) if thing.is_expression_type() else thing
        if id(thing) not in self._done:
            self._done[id(thing)] = thing, thing  # ends cycles
            self._done[id(thing)] = thing, self._rebuilt(thing)
        return self._done[id(thing)][1]

    def _changed(self, items: dict[Any, Any]) -> dict[Any, Any]:
        return {key: new for key, old in items.items() if (new := self(old)) is not old}

    def _rebuilt(self, thing: Any) -> Any:
        if isinstance(thing, types.FunctionType):
            return self._function(thing)
        if isinstance(thing, types.MethodType):
            return types.MethodType(self(thing.__func__), self(thing.__self__))
        if isinstance(thing, functools.partial):
            return functools.partial(self(thing.func), *self(thing.args), **self(thing.keywords))
        if isinstance(thing, (list, tuple)) and self._changed(dict(enumerate(thing))):
            return getattr(thing, "_make", type(thing))(map(self, thing))
        if isinstance(thing, dict) and (changed := self._changed(thing)):
            rebuilt = copy.copy(thing)
            rebuilt.update(changed)
            return rebuilt
        if (
            _attributes(thing)
            and _holds_components(thing)
            and (changed := self._changed(vars(thing)))
        ):
            rebuilt = copy.copy(thing)
            vars(rebuilt).update(changed)
            return rebuilt
        return thing

    def _function(self, function: types.FunctionType) -> types.FunctionType:
        cells = dict(enumerate(function.__closure__ or ()))
        closure = self._changed(
            {i: c.cell_contents for i, c in cells.items() if c != types.CellType()}
        )
        scope = function.__globals__
        names = self._changed({n: scope[n] for n in _global_names(function.__code__) if n in scope})
        defaults, keywords = self(function.__defaults__), self(function.__kwdefaults__)
        unchanged = defaults is function.__defaults__ and keywords is function.__kwdefaults__
        if unchanged and not closure and not names:
            return function
        cells |= {i: types.CellType(contents) for i, contents in closure.items()}
        rebuilt = types.FunctionType(
            function.__code__,
            scope | names if names else scope,
            function.__name__,
            defaults,
            tuple(cells.values()),
        )
        rebuilt.__kwdefaults__ = keywords
        return rebuilt


def _attributes(thing: Any) -> dict[str, Any]:
    return {} if isinstance(thing, (type, types.ModuleType)) else getattr(thing, "__dict__", {})


def _holds_components(thing: Any, depth: int = 3) -> bool:
    """Whether it contains a Pyomo component. `depth` limits the search of, say, a logger."""
    if isinstance(thing, ComponentBase) or depth == 0:
        return isinstance(thing, ComponentBase)
    if isinstance(thing, (list, tuple)):
        parts = list(thing)
    else:
        parts = list((thing if isinstance(thing, dict) else _attributes(thing)).values())
    return any(_holds_components(part, depth - 1) for part in parts)


def _global_names(code: types.CodeType) -> set[str]:
    nested = (constant for constant in code.co_consts if isinstance(constant, types.CodeType))
    return set(code.co_names).union(*map(_global_names, nested))
