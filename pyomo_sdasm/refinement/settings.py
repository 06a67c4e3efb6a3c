"""The options of a run, and the method that they select."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from pyomo_sdasm.acquisition import search
from pyomo_sdasm.acquisition.pointwise import MaxErrorBound, PointwiseBound, trajectory_variance
from pyomo_sdasm.acquisition.sharp import SharpBound
from pyomo_sdasm.acquisition.situation import Situation, Strategy
from pyomo_sdasm.acquisition.solution import SolutionBound
from pyomo_sdasm.arrays import Array
from pyomo_sdasm.errors import InputError
from pyomo_sdasm.evaluation.tables import MAX_SAMPLES
from pyomo_sdasm.modeling.problem import Signature
from pyomo_sdasm.surrogates.fixed import interpolate
from pyomo_sdasm.surrogates.kernels import KERNELS, Kernel, Wendland
from pyomo_sdasm.surrogates.learning import learn
from pyomo_sdasm.surrogates.protocol import Surrogate

MAX_CANDIDATES = 100_000
STRATEGIES = ("sd", "meb", "lh", "variance", "solution")
_CHOICES = {
    "preset": ("default", "paper"),
    "strategy": STRATEGIES,
    "sensitivity": ("direct", "tracking"),
    "kernel": tuple(KERNELS),
}
_RANGES = {
    "budget": (0, MAX_SAMPLES),
    "seed": (0, 2**63),
    "initial": (2, MAX_SAMPLES),
    "candidates": (6, MAX_CANDIDATES),
    "retries": (0, 100),
    "max_failures": (1, MAX_SAMPLES),
}


@dataclass(frozen=True)
class Settings:
    """As `refine` documents them. None leaves the choice to the preset."""

    budget: int = 20
    seed: int = 0
    initial: int | None = None
    strategy: str | Strategy = "sd"
    preset: str = "default"
    rtol: float | None = None
    atol: float | None = None
    sensitivity: str | None = None
    kernel: str | Kernel | None = None
    candidates: int | None = None
    retries: int = 0
    max_failures: int = 3
    mesh_check: bool | None = None

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            given = getattr(self, name)
            own = (
                callable(given)
                if name == "strategy"
                else name == "kernel" and isinstance(given, Kernel)
            )
            if not (given is None or own or given in choices):
                raise InputError(f"Unknown {name} {given!r}. Choose from {', '.join(choices)}.")
        for name, (least, most) in _RANGES.items():
            if (given := getattr(self, name)) is not None:
                if not isinstance(given, numbers.Integral) or not least <= int(given) <= most:
                    raise InputError(
                        f"{name} must be a whole number from {least} to {most}, not {given!r}."
                    )
                object.__setattr__(self, name, int(given))
        for name in ("rtol", "atol"):
            if (given := getattr(self, name)) is not None:
                if not isinstance(given, numbers.Real) or not 0 <= float(given) < math.inf:
                    raise InputError(f"{name} must be a number of at least 0, not {given!r}.")
                object.__setattr__(self, name, float(given))

    @classmethod
    def known(cls, options: dict[str, Any]) -> dict[str, Any]:
        """The options that are given, once it is sure that each is one of ours."""
        names = [field.name for field in fields(cls)]
        for name in options.keys() - set(names):
            raise InputError(f"Unknown option '{name}'. The options are {', '.join(names)}.")
        return {name: given for name, given in options.items() if given is not None}

    def to_data(self) -> dict[str, Any]:
        """Code is not stored. A run that used the user's own must be given it again."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return {
            k: v if v is None or isinstance(v, (str, int, float)) else "custom"
            for k, v in values.items()
        }

    def tolerance(self, qoi: float) -> float:
        return max(self.atol or 0.0, (self.rtol or 0.0) * abs(qoi))


@dataclass(frozen=True)
class Method:
    """The replaceable parts of the loop."""

    fit: Callable[[Signature, Array, Array], Surrogate]
    bound: Callable[[Situation], SharpBound | PointwiseBound]
    strategy: Strategy
    search: Callable[..., tuple[Array, float]]
    candidates: int
    design_size: Callable[[Signature], int]
    design_tries: int
    tracking: bool
    guarded: bool  # explore, restart, and correct the estimate by what evaluations changed
    mesh_check: bool

    @classmethod
    def of(cls, settings: Settings, optimising: bool) -> Method:
        paper = settings.preset == "paper"
        kernel = KERNELS[settings.kernel] if isinstance(settings.kernel, str) else settings.kernel
        if settings.strategy == "solution" and optimising:
            raise InputError(
                "Strategy 'solution' is for simulations. Use 'sd' for optimal control."
            )

        def design_size(signature: Signature) -> int:
            d = len(signature.inputs)
            return settings.initial or (max(4, d + 2) if paper else d + 2)

        def fit(signature: Signature, points: Array, values: Array) -> Surrogate:
            own, d = kernel, len(signature.inputs)
            if own is None and paper:
                own = Wendland(4 if optimising else 2)
            if isinstance(own, Wendland):
                own = Wendland(own.smoothness, max(d, 3))
            if paper and own is not None:
                return interpolate(signature.domain, points, values, own, design_size(signature))
            with np.errstate(under="ignore"):
                return learn(signature.domain, points, values, signature.noise, own)

        bound = PointwiseBound if paper else SharpBound
        named: dict[Any, Strategy] = {
            "meb": MaxErrorBound,
            "variance": trajectory_variance,
            "solution": SolutionBound,
        }
        strategy = (
            settings.strategy
            if callable(settings.strategy)
            else named.get(settings.strategy, bound)
        )
        few = paper or strategy is SolutionBound  # each of its gains takes several KKT solves
        return cls(
            fit=fit,
            bound=bound,
            strategy=strategy,
            search=search.among_candidates if few else search.continuously,
            candidates=settings.candidates or (20 if paper else 60 if few else 300),
            design_size=design_size,
            design_tries=1 if paper else 30,
            tracking=optimising
            and (settings.sensitivity or ("tracking" if paper else "direct")) == "tracking",
            guarded=not paper,
            mesh_check=not paper if settings.mesh_check is None else settings.mesh_check,
        )
