"""The Pyomo solver `SolverFactory("sdasm")`, for models with or without grey boxes."""

from __future__ import annotations

import sys
import time
from contextlib import ExitStack
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.common.collections import Bunch
from pyomo.common.tee import TeeStream, capture_output
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock
from pyomo.core.base.suffix import active_import_suffix_generator
from pyomo.core.expr.symbol_map import SymbolMap
from pyomo.dae import ContinuousSet, DerivativeVar
from pyomo.opt import SolutionStatus, SolverResults, TerminationCondition

from pyomo_sdasm.arrays import Array
from pyomo_sdasm.errors import ModelError
from pyomo_sdasm.nlp.program import Definitions, Program
from pyomo_sdasm.nlp.scaled import Scaling
from pyomo_sdasm.nlp.translation import BLOCKS, Translation, active, translate
from pyomo_sdasm.nlp.user_options import Options, parsed, solve_as_given
from pyomo_sdasm.pyomo_private import keep_symbols, require_private_names
from pyomo_sdasm.version import __version__

_WITHOUT_EFFECT = {"file_determinism", "report_timing", "solnfile", "suffixes", "warmstart"}
_CONDITIONS = {
    "Feasible_Point_Found": TerminationCondition.other,  # only to within constr_viol_tol, not tol
    "Infeasible_Problem_Detected": TerminationCondition.infeasible,
    "Diverging_Iterates": TerminationCondition.unbounded,
    "Maximum_Iterations_Exceeded": TerminationCondition.maxIterations,
    "Maximum_CpuTime_Exceeded": TerminationCondition.maxTimeLimit,
    "Maximum_WallTime_Exceeded": TerminationCondition.maxTimeLimit,
}


def derivative_definitions(model: Any) -> list[tuple[Any, Any]]:
    """(discretisation equation, derivative variable) for each that Pyomo.DAE has written."""
    pairs = []
    for derivative in model.component_objects(pyo.Var, active=True, descend_into=BLOCKS):
        if isinstance(derivative, DerivativeVar):
            equations = derivative.parent_block().component(f"{derivative.local_name}_disc_eq")
            pairs += [
                (equation, derivative[index])
                for index, equation in ({} if equations is None else equations).items()
                if equation.active and not derivative[index].fixed
            ]
    return pairs


def definitions_of(translation: Translation, pairs: list[tuple[Any, Any]]) -> Definitions:
    """The rows and columns of (linear equality, variable that it defines) pairs."""
    places = [(translation.row(equation), translation.column(v)) for equation, v in pairs]
    return Definitions(*np.array([p for p in places if min(p) >= 0], dtype=int).reshape(-1, 2).T)


def given_scales(model: Any) -> list[tuple[Any, float]]:
    """(component, typical size) from the model's `scaling_factor` suffixes."""
    return [
        (member, 1 / abs(pyo.value(factor)))
        for suffix in model.component_objects(pyo.Suffix, active=True, descend_into=BLOCKS)
        if suffix.local_name == "scaling_factor"
        for component, factor in suffix.items()
        if factor and component is not None  # Pyomo's default for all, which says nothing of sizes
        for member in (component.values() if component.is_indexed() else [component])
    ]


class Solver:
    """IPOPT behind Pyomo's solver interface. `options` are IPOPT's.

    An import suffix `dual` receives d(objective)/d(bound) of each constraint, in the objective's
    own sense; `ipopt_zL_out` and `ipopt_zU_out` receive the same for the variables' bounds.
    """

    name = type = "sdasm"

    def __init__(self, options: Options = None, solver_io: str = "", validate: bool = True) -> None:
        self.options = Bunch(**parsed(options))

    def __enter__(self) -> Solver:
        return self

    def __exit__(self, *exception: object) -> None:
        pass

    def available(self, exception_flag: bool = False) -> bool:
        return True

    def license_is_valid(self) -> bool:
        return True

    def warm_start_capable(self) -> bool:
        return False  # as for Pyomo's ipopt; the variables' values are always the start

    def version(self) -> tuple[int, ...]:
        """That of this package."""
        return (*map(int, __version__.split(".")[:3]), 0)

    def has_capability(self, capability: str) -> bool:
        return capability in ("linear", "quadratic_objective", "quadratic_constraint")

    def set_options(self, options: Options) -> None:
        self.options.update(parsed(options))

    def solve(
        self,
        model: Any,
        tee: bool = False,
        options: Options = None,
        load_solutions: bool = True,
        timelimit: float | None = None,
        symbolic_solver_labels: bool = False,
        keepfiles: bool = False,
        logfile: str | PathLike[str] | None = None,
        options_string: str = "",
        **others: Any,
    ) -> SolverResults:
        """Solve `model`. Its variables change only if IPOPT converges.

        Pyomo's keywords about files and warm starts have no effect: no model file is written, and
        the variables' values are always the start.
        """
        if unknown := others.keys() - _WITHOUT_EFFECT:
            raise TypeError(f"solve() has no keyword {min(unknown)!r}. Give IPOPT's in options=.")
        if not model.is_constructed():
            raise ModelError("The model is abstract. Solve the result of create_instance().")
        settings = {"print_level": 5 if tee or logfile else 0, **self.options, **parsed(options)}
        settings |= parsed(options_string)
        if timelimit is not None:
            settings["max_wall_time"] = float(timelimit)
        start = time.perf_counter()
        with ExitStack() as stack:
            if logfile:
                log = stack.enter_context(Path(logfile).open("w"))
                stack.enter_context(capture_output(TeeStream(log, *[sys.stdout] * tee)))
            results = self._solve(model, settings, load_solutions)
        results.solver.time = time.perf_counter() - start
        for name, kind in (("variables", pyo.Var), ("constraints", pyo.Constraint)):
            setattr(results.problem, f"number_of_{name}", len(list(active(model, kind))))
        return results

    def _solve(self, model: Any, settings: dict[str, Any], load_solutions: bool) -> SolverResults:
        require_private_names()
        _refuse_continuous(model)
        translation = translate(model)
        x, program = translation.start(), _program(model, translation)
        if reason := _evident_infeasibility(translation, program, x):
            return _results(TerminationCondition.infeasible, reason)
        if not program.size:
            x = program.offset
            return _optimal_results(
                model, translation, x, program.objective, "Trivial", load_solutions
            )

        solution = solve_as_given(program, x, _scaling(model, translation), settings)
        if solution.solved:
            found = solution.x, solution.multipliers, solution.status
            results = _optimal_results(model, translation, *found, load_solutions)
        else:
            condition = _CONDITIONS.get(solution.status, TerminationCondition.error)
            results = _results(condition, solution.status)
        results.solver.iterations = solution.iterations
        return results


def _refuse_continuous(model: Any) -> None:
    for axis in model.component_objects(ContinuousSet, active=True):
        if not axis.get_discretization_info():
            raise ModelError(f"'{axis.name}' is not discretised. Apply 'dae.collocation' first.")


def _program(model: Any, translation: Translation) -> Program:
    objective = np.zeros(translation.function.n_rows)
    objective[translation.objective] = translation.sense
    pairs = [(c, v) for c, v in derivative_definitions(model) if c.body.polynomial_degree() == 1]
    definitions, bounds = definitions_of(translation, pairs), (translation.lower, translation.upper)
    return Program(translation.function, objective, bounds, definitions, translation.start())


def _evident_infeasibility(translation: Translation, program: Program, x: Array) -> str:
    """Why the model is infeasible, if that shows without a solve; otherwise an empty string."""
    for row in np.flatnonzero(translation.lower > translation.upper).tolist():
        return f"'{translation.name(row)}' has a lower bound above its upper bound"
    for row in program.violated_constants(x):
        return f"'{translation.name(row)}' is violated by fixed values"
    return ""


def _optimal_results(
    model: Any, translation: Translation, x: Array, multipliers: Array, message: str, load: bool
) -> SolverResults:
    """Load a solution, or keep it in the results for `model.solutions.load_from`."""
    results = _results(TerminationCondition.optimal, message)
    objective = float(translation.function.values(x)[translation.objective])
    results.problem.lower_bound = results.problem.upper_bound = objective
    if load:
        load_solution(model, translation, x, multipliers)
        return results
    solution, symbols = results.solution.add(), SymbolMap()
    keep_symbols(results, symbols)
    solution.status = SolutionStatus.optimal
    for row, owner in enumerate(translation.owners):
        if (column := row - translation.first_variable_row) >= 0:
            solution.variable[f"r{row}"] = {"Value": float(x[column])}
        elif getattr(owner, "ctype", None) is pyo.Constraint:
            solution.constraint[f"r{row}"] = {"Dual": float(-translation.sense * multipliers[row])}
        else:
            continue
        symbols.addSymbol(owner, f"r{row}")
    return results


def _results(condition: TerminationCondition, message: str) -> SolverResults:
    results = SolverResults()
    results.solver.name = "sdasm"
    results.solver.termination_condition = condition
    results.solver.status = TerminationCondition.to_solver_status(condition)
    results.solver.message = message
    return results


def _scaling(model: Any, translation: Translation) -> Scaling:
    sizes, objective = np.ones(translation.function.n_rows), 1.0
    for component, size in given_scales(model):
        if (row := translation.row(component)) >= 0:
            sizes[row] = size
        elif component.ctype is pyo.Objective and component.active:
            objective = size
    return Scaling(sizes[translation.first_variable_row :], sizes, objective)


def load_solution(model: Any, translation: Translation, x: Array, multipliers: Array) -> None:
    """Set the variables, and fill the import suffixes that the model declares."""
    translation.load(x)
    prices = -translation.sense * multipliers
    suffixes = dict(active_import_suffix_generator(model))
    for name in suffixes.keys() & {"dual", "ipopt_zL_out", "ipopt_zU_out"}:
        suffixes[name].clear_all_values()
    if "dual" in suffixes:
        for constraint in active(model, pyo.Constraint):
            suffixes["dual"][constraint] = float(prices[translation.row(constraint)])
        for box in active(model, ExternalGreyBoxBlock):
            external = box.get_external_model()
            names = [*external.equality_constraint_names(), *external.output_names()]
            rows = translation.row(box) + np.arange(len(names))
            suffixes["dual"].set_value(box, dict(zip(names, prices[rows].tolist())), expand=False)
    for name, side in (("ipopt_zL_out", -1), ("ipopt_zU_out", 1)):
        if name in suffixes:
            for row, variable in enumerate(translation.variables, translation.first_variable_row):
                held = side * multipliers[row] > 0
                suffixes[name][variable] = float(prices[row]) if held else 0.0
