"""The replaceable parts of the loop, as a run's options and its preset select them."""

from collections.abc import Callable
from dataclasses import dataclass

from pyomo_sdasm.acquisition import search
from pyomo_sdasm.acquisition.mixture import MixtureBound
from pyomo_sdasm.acquisition.pointwise import MaxErrorBound, PointwiseBound, trajectory_variance
from pyomo_sdasm.acquisition.situation import Strategy
from pyomo_sdasm.acquisition.solution import SolutionBound
from pyomo_sdasm.arrays import Array
from pyomo_sdasm.errors import InputError
from pyomo_sdasm.modeling.function import Signature
from pyomo_sdasm.runs.settings import Settings
from pyomo_sdasm.surrogates.kernels import KERNELS, Kernel, Wendland

_STRATEGIES: dict[object, Strategy] = {
    "meb": MaxErrorBound,
    "variance": trajectory_variance,
    "solution": SolutionBound,
}


@dataclass(frozen=True)
class Method:
    """Every difference between the paper's method and the default is in this class."""

    settings: Settings
    optimising: bool

    def __post_init__(self) -> None:
        if self.settings.strategy == "solution" and self.optimising:
            raise InputError("Strategy 'solution' is for simulations. For control, use 'sd'.")

    @property
    def _paper(self) -> bool:
        return self.settings.preset == "paper"

    @property
    def along_trajectory(self) -> bool:
        """Whether the first samples, and those that fill gaps, are placed along the trajectory."""
        return not self._paper and self.settings.strategy == "sd"

    def design_size(self, signature: Signature) -> int:
        """Two samples give a simulation a first trajectory. An optimiser also needs curvature."""
        space_filling = max(len(signature.inputs) + 2, 4 if self._paper else 0)
        least = 3 if self.optimising else 2
        return self.settings.initial or (least if self.along_trajectory else space_filling)

    @property
    def design_tries(self) -> int:
        """Of this many Latin hypercubes, the most spread out is taken."""
        return 1 if self._paper else 30

    def kernel(self, inputs: int) -> Kernel | None:
        given = self.settings.kernel
        kernel = KERNELS[given] if isinstance(given, str) else given
        if kernel is None and self._paper:
            kernel = Wendland(4 if self.optimising else 2)
        return Wendland(kernel.smoothness, inputs) if isinstance(kernel, Wendland) else kernel

    @property
    def tracking(self) -> bool:
        chosen = self.settings.sensitivity or ("tracking" if self._paper else "direct")
        return self.optimising and chosen == "tracking"

    @property
    def bound(self) -> type[MixtureBound] | type[PointwiseBound]:
        return PointwiseBound if self._paper else MixtureBound

    @property
    def strategy(self) -> Strategy:
        given = self.settings.strategy
        return given if callable(given) else _STRATEGIES.get(given, self.bound)

    @property
    def _few_candidates(self) -> bool:
        """Each of the solution strategy's gains takes several KKT solves."""
        return self._paper or self.strategy is SolutionBound

    @property
    def search(self) -> Callable[..., tuple[Array, float]]:
        return search.among_candidates if self._few_candidates else search.continuously

    @property
    def candidates(self) -> int:
        usual = 20 if self._paper else 60 if self._few_candidates else 300
        return self.settings.candidates or usual

    @property
    def safeguards(self) -> bool:
        """Whether to use explanations, exploration, restarts and the checks of the estimate."""
        return not self._paper

    @property
    def mesh_check(self) -> bool:
        return not self._paper if self.settings.mesh_check is None else self.settings.mesh_check

    @property
    def adapting(self) -> bool:
        return bool(self.settings.tolerance) and self.mesh_check and self.safeguards
