"""Every use of a private attribute of Pyomo.

`require_private_names` tries each on a small model. If Pyomo has renamed one, the user gets an
error that says so, instead of a misleading error about the model or a wrong solution.
"""

import contextlib
import copy
from collections.abc import Callable
from typing import Any

import pyomo.core as pyo
import pyomo.version
from pyomo.core.base.external import PythonCallbackFunction
from pyomo.core.base.initializer import InitializerBase
from pyomo.core.base.PyomoModel import ModelSolutions
from pyomo.dae import ContinuousSet, Integral

from pyomo_sdasm.errors import SdasmError


def rule_of(component: Any) -> Any:
    """The initializer of a Constraint, Objective, Expression, Param or Block, or None."""
    return component._rule


def clear_rule(param: Any) -> None:
    param._rule = None


def clear_default(param: Any) -> None:
    param.set_default(pyo.Param.NoValue)
    if hasattr(param, "_default"):  # since 6.11, Pyomo takes even NoValue as a default
        param._default = None


def variable_rules(variable: Any) -> tuple[Any, Any, Any]:
    """The initializers of a Var's value, bounds and domain. The first two may be None."""
    return variable._rule_init, variable._rule_bounds, variable._rule_domain


def own_bounds(variable: Any) -> tuple[Any, Any]:
    """The objects given as a variable's bounds. Its `lower` and `upper` include its domain's."""
    return variable._lb, variable._ub


def set_value_rule(variable: Any, rule: Any) -> None:
    variable._rule_init = rule


def integrand_of(integral: Any) -> Callable[..., Any]:
    """The user's rule, which Pyomo has wrapped in the trapezoid rule."""
    return integral._rule._fcn.__globals__["rule"]


def replace_function(thing: Any, replacement: Callable[[Any], Any]) -> None:
    """If `thing` is an initializer that calls a function f, make it call replacement(f)."""
    if isinstance(thing, InitializerBase) and hasattr(thing, "_fcn"):
        thing._fcn = replacement(thing._fcn)


def called_by(call: Any) -> Any:
    """The ExternalFunction of a call in an expression."""
    return call._fcn


def arguments_of(call: Any) -> tuple[Any, ...]:
    """Without the number by which Pyomo knows a Python callback."""
    return tuple(call.args[:-1] if isinstance(call._fcn, PythonCallbackFunction) else call.args)


def has_gradient(function: Any) -> bool:
    """Of an ExternalFunction. A compiled one must have it for any solver."""
    return not isinstance(function, PythonCallbackFunction) or bool(function._grad or function._fgh)


def mark_element_ends(time: Any) -> None:
    """Make all present times of a ContinuousSet the ends of its finite elements."""
    time._fe = list(time)


def keep_symbols(results: Any, symbols: Any) -> None:
    """Store the symbol map where `model.solutions.load_from` looks for it."""
    results._smap = symbols


def leave_block_scope(memo: dict[Any, Any]) -> None:
    """After `clone(memo)`: let deepcopy also copy the components that belong to no block."""
    del memo["__block_scope__"]


def copy_up_to_components(thing: Any) -> Any:
    """A deep copy that shares the Pyomo components that it refers to."""
    memo: dict[Any, Any] = {"__block_scope__": {id(None): False}}
    return copy.deepcopy(thing, memo)


def require_private_names() -> None:
    m, memo = pyo.ConcreteModel(), dict[Any, Any]()
    m.t, m.p, m.b, m.x = ContinuousSet(bounds=(0, 1)), pyo.Param([0]), pyo.Block(), pyo.Var()
    m.c = pyo.Constraint(m.t, rule=(rule := lambda m, t: m.x == t))
    m.i, m.o = Integral(m.t, wrt=m.t, rule=(integrand := lambda m, t: m.x)), pyo.Objective(expr=0)
    m.clone(memo)
    loader = ModelSolutions.load_from.__code__
    trials: dict[str, Callable[[], Any]] = {
        "_rule": lambda: [rule_of(component) for component in (m.c, m.o, m.i, m.p, m.b)],
        "_fcn": lambda: m.c._rule._fcn is rule and integrand_of(m.i) is integrand,
        "_rule_init, _rule_bounds or _rule_domain": lambda: variable_rules(m.x),
        "_lb or _ub": lambda: own_bounds(m.x),
        "_default": lambda: clear_default(m.p) or 0 not in m.p,  # type: ignore[func-returns-value]
        "_grad or _fgh": lambda: not has_gradient(called_by(pyo.ExternalFunction(abs)(m.x))),
        "_fe": lambda: m.t._fe is m.t.get_finite_elements(),
        "_smap": lambda: "_smap" in loader.co_names + loader.co_consts,
        "__block_scope__": lambda: "__block_scope__" in memo,
    }
    for name, trial in trials.items():
        with contextlib.suppress(AttributeError, KeyError):
            if trial():
                continue
        raise SdasmError(
            f"Pyomo {pyomo.version.version} has changed its private attribute {name}, which"
            " pyomo_sdasm relies on. Your model is not at fault. Upgrade pyomo_sdasm, or install"
            " 'pyomo<=6.11.0'."
        )
