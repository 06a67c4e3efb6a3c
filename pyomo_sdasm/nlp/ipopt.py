"""IPOPT from the CasADi wheel, calling back into a scaled program."""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import casadi
import numpy as np

from pyomo_sdasm.arrays import Array
from pyomo_sdasm.nlp.program import Assembly, Program
from pyomo_sdasm.nlp.scaled import Point, Scaled, Scaling

SOLVED = ("Solve_Succeeded", "Solved_To_Acceptable_Level")

# An ipopt.opt that happens to lie in the working directory must not change our results.
_DEFAULTS = {"print_level": 0, "sb": "yes", "option_file_name": ""}


@dataclass(frozen=True)
class Solution:
    """Where a solver stopped. It is an answer only if `solved`."""

    status: str
    iterations: int
    scaled: Scaled
    z: Array
    duals: Array
    bound_duals: Array
    x: Array
    multipliers: Array  # the Lagrangian's weight on each row of F
    cost: float  # the objective with the penalties, in the objective's units

    @classmethod
    def at(
        cls, scaled: Scaled, status: str, iterations: int, z: Array, duals: Array, bounds: Array
    ) -> "Solution":
        """From the scaled variables, and the duals of the constraints and of the bounds."""
        unscaled = scaled.x(z), scaled.multipliers(z, duals, bounds)
        cost = scaled.objective(z) * scaled.scaling.objective
        return cls(status, iterations, scaled, z, duals, bounds, *unscaled, cost)

    @property
    def solved(self) -> bool:
        return self.status in SOLVED

    @property
    def point(self) -> Point:
        return Point(self.x, self.multipliers)


class _Callback(casadi.Callback):
    """A NumPy function as a CasADi one, over raw buffers. It returns None where it fails."""

    def __init__(
        self,
        name: str,
        inputs: Sequence[casadi.Sparsity],
        outputs: Sequence[casadi.Sparsity],
        function: Callable[..., Sequence[Any] | None],
    ) -> None:
        super().__init__()
        self._inputs, self._outputs, self._function = inputs, outputs, function
        self.construct(name, {})

    def get_n_in(self) -> int:
        return len(self._inputs)

    def get_n_out(self) -> int:
        return len(self._outputs)

    def get_sparsity_in(self, i: int) -> casadi.Sparsity:
        return self._inputs[i]

    def get_sparsity_out(self, i: int) -> casadi.Sparsity:
        return self._outputs[i]

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, arguments: Sequence[Any], results: Sequence[Any]) -> int:
        values = self._function(*(np.frombuffer(a) if a else np.zeros(0) for a in arguments))
        for i, result in enumerate(results):
            if result:
                np.frombuffer(result)[:] = np.nan if values is None else values[i]
        return 0


class Ipopt:
    """Solves one program again and again, while the numbers inside its grey boxes change."""

    def __init__(self, program: Program, options: Mapping[str, Any] | None = None) -> None:
        """These `options` hold for every solve."""
        self.program, self._options = program, {**_DEFAULTS, **(options or {})}
        self._solvers: dict[tuple[Any, ...], casadi.Function] = {}
        self._error: BaseException | None = None
        dense = casadi.Sparsity.dense
        z, g, one, none = dense(program.size), dense(len(program.rows)), dense(1), dense(0)
        jacobian, hessian = map(_sparsity, (program.jacobian_assembly, program.hessian_assembly))
        functions: dict[str, tuple[Any, Any, Callable[..., Sequence[Any]]]] = {
            "f": ([z], [one], lambda s, z: [s.objective(z)]),
            "g": ([z], [g], lambda s, z: [s.constraints(z)]),
            "grad_f": ([z, none], [one, z], lambda s, z, _: [s.objective(z), s.gradient(z)]),
            "jac_g": (
                [z, none],
                [g, jacobian],
                lambda s, z, _: [s.constraints(z), s.jacobian_nonzeros(z)],
            ),
            "hess_lag": (
                [z, none, one, g],
                [hessian],
                lambda s, z, _, sigma, duals: [s.hessian_nonzeros(z, sigma[0], duals)],
            ),
        }
        with self._errors_deferred():
            self._callbacks = {
                name: _Callback(name, inputs, outputs, self._guarded(function))
                for name, (inputs, outputs, function) in functions.items()
            }

    def _guarded(self, function: Callable[..., Sequence[Any]]) -> Callable[..., Any]:
        """An exception cannot pass through IPOPT. Store it, and return NaN until IPOPT stops."""

        def call(*arguments: Array) -> Sequence[Any] | None:
            if self._error is None:
                try:
                    return function(self._scaled, *arguments)
                except BaseException as error:
                    self._error = error
            return None

        return call

    def _solver(self, options: Mapping[str, Any]) -> casadi.Function:
        key = tuple(sorted(options.items()))
        if key not in self._solvers:
            z, call = casadi.MX.sym("z", self.program.size), self._callbacks
            self._solvers[key] = casadi.nlpsol(
                "ipopt",
                "ipopt",
                {"x": z, "f": call["f"](z), "g": call["g"](z)},
                {
                    **{name: call[name] for name in ("grad_f", "jac_g", "hess_lag")},
                    "no_nlp_grad": True,
                    "calc_lam_p": False,
                    "inputs_check": False,
                    "print_time": False,
                    "show_eval_warnings": False,
                    "ipopt": {**self._options, **options},
                },
            )
        return self._solvers[key]

    def solve(
        self,
        start: Point,
        scaling: Scaling,
        options: Mapping[str, Any],
        like: Program | None = None,
    ) -> Solution:
        """Run IPOPT with these options. Multipliers in `start` make it a warm start.

        It solves `like` instead of its own program, if that was made from it by `Program.at`.
        """
        with np.errstate(all="ignore"):
            self._scaled = scaled = Scaled(like or self.program, scaling)
            given = {"x0": scaled.z(start.x), "lbx": scaled.z_lower, "ubx": scaled.z_upper}
            if start.multipliers is not None:
                given["lam_g0"], given["lam_x0"] = scaled.duals(start.multipliers)
                options = {"warm_start_init_point": "yes", **options}
            with self._errors_deferred():
                solver = self._solver(options)
                found = solver(lbg=scaled.g_lower, ubg=scaled.g_upper, **given)
            z, duals, bound_duals = (found[k].full().ravel() for k in ("x", "lam_g", "lam_x"))
            statistics = solver.stats()
            status, iterations = statistics["return_status"], statistics.get("iter_count", 0)
            return Solution.at(scaled, status, iterations, z, duals, bound_duals)

    @contextlib.contextmanager
    def _errors_deferred(self) -> Iterator[None]:
        """Once CasADi has returned, raise any exception that was stored while it ran."""
        self._error = None
        with self._interrupt_kept():
            yield
        if self._error is not None:
            raise self._error

    @contextlib.contextmanager
    def _interrupt_kept(self) -> Iterator[None]:
        """Store a Ctrl-C. CasADi would report a failed solve, and the next start would be tried."""
        if threading.current_thread() is not threading.main_thread() or not callable(
            previous := signal.getsignal(signal.SIGINT)
        ):
            yield
            return

        def remember(number: int, frame: Any) -> None:
            try:
                previous(number, frame)
            except BaseException as error:
                self._error = error

        signal.signal(signal.SIGINT, remember)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, previous)


def _sparsity(assembly: Assembly) -> casadi.Sparsity:
    return casadi.Sparsity(*assembly.shape, assembly.starts.tolist(), assembly.rows.tolist())
