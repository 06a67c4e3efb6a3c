"""IPOPT under a user's own options and scaling factors, as Pyomo's `ipopt` would take them."""

import shlex
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_sdasm.arrays import Array
from pyomo_sdasm.errors import InputError
from pyomo_sdasm.nlp.ipopt import Ipopt, Solution
from pyomo_sdasm.nlp.program import Program
from pyomo_sdasm.nlp.scaled import Point, Scaling

Options = str | Mapping[str, Any] | None

_BOUND_RELAXATION, _VIOLATION = 1e-8, 1e-4  # IPOPT's defaults


def solve_as_given(
    program: Program, x: Array, scaling: Scaling, given: Mapping[str, Any]
) -> Solution:
    """Solve so that IPOPT's limits on violations also hold for the unscaled program."""
    options = {name.removeprefix("OF_"): _typed(value) for name, value in given.items()}
    if options.get("nlp_scaling_method") == "user-scaling":
        options["nlp_scaling_method"] = "none"
    ipopt = Ipopt(program)
    solution = _solve(ipopt, Point(x), scaling, options)
    if solution.solved and _is_violated(solution, options):
        # Where a size exceeds 1, IPOPT has relaxed bounds and accepted residuals by that factor.
        variables, rows = np.minimum(scaling.variables, 1.0), np.minimum(scaling.rows, 1.0)
        strict = _solve(
            ipopt, Point(solution.x), Scaling(variables, rows, scaling.objective), options
        )
        return replace(strict, iterations=solution.iterations + strict.iterations)
    return solution


def parsed(text: Options) -> dict[str, Any]:
    """Options in a mapping, or written as `tol=1e-9 max_iter=50`."""
    if not isinstance(text, str):
        return dict(text or {})
    try:
        pairs = [word.split("=", 1) for word in shlex.split(text)]
        return {name: _typed(value) for name, value in pairs}
    except ValueError:
        raise InputError(f"Write options as 'tol=1e-9 max_iter=50', not {text!r}.") from None


def _typed(value: Any) -> Any:
    """The `ipopt` executable takes every option as text."""
    for kind in (int, float) if isinstance(value, str) else ():
        with suppress(ValueError):
            return kind(value)
    return value.item() if isinstance(value, np.generic) else value


def _is_violated(solution: Solution, options: Mapping[str, Any]) -> bool:
    """Whether a row misses its bounds by more than it could without scaling."""
    program, sizes = solution.scaled.program, solution.scaled.scaling.rows
    values = program.function.values(solution.x)
    nearest = np.clip(values, program.lower, program.upper)
    relaxed = options.get("bound_relax_factor", _BOUND_RELAXATION) * np.maximum(np.abs(nearest), 1)
    # A variable's bounds are only relaxed. A constraint may be violated as well.
    is_constraint = np.arange(len(values)) < len(values) - program.function.n_variables
    allowed = 1.001 * relaxed + is_constraint * options.get("constr_viol_tol", _VIOLATION)
    return bool((np.abs(values - nearest) > allowed).any() and sizes.max() > 1)


def _solve(ipopt: Ipopt, start: Point, scaling: Scaling, options: Mapping[str, Any]) -> Solution:
    if solution := _unless_rejected(ipopt, start, scaling, options):
        return solution
    trial = {"max_iter": 0, "print_level": 0}
    rejected = [
        n for n in options if not _unless_rejected(ipopt, start, scaling, trial | {n: options[n]})
    ]
    listed = ", ".join(f"{name}={options[name]!r}" for name in rejected or options)
    raise InputError(f"IPOPT does not accept {listed}. Check the name and the value.")


def _unless_rejected(
    ipopt: Ipopt, start: Point, scaling: Scaling, options: Mapping[str, Any]
) -> Solution | None:
    try:
        solution = ipopt.solve(start, scaling, options)
    except RuntimeError as error:
        if any(words in str(error).lower() for words in ("option", "type mismatch")):
            return None
        raise
    return None if solution.status == "Invalid_Option" else solution
