"""The names under which tables and programs give a function's values."""

from dataclasses import replace

from pyomo_sdasm.modeling.function import Signature


def possible_derivatives(function: Signature) -> tuple[str, ...]:
    """They are recorded even if not declared, so that `gradients=True` can use them later."""
    return replace(function, gradients=True).derivatives
