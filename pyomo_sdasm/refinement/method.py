"""The replaceable parts of the loop, as a run's options and its preset select them."""

from pyomo_sdasm.acquisition import search
from pyomo_sdasm.acquisition.mixture import MixtureBound
from pyomo_sdasm.acquisition.pointwise import MaxErrorBound, PointwiseBound, trajectory_variance
from pyomo_sdasm.acquisition.situation import Strategy
from pyomo_sdasm.acquisition.solution import SolutionBound
from pyomo_sdasm.errors import InputError
from pyomo_sdasm.modeling.signature import Signature
from pyomo_sdasm.runs.settings import Settings
from pyomo_sdasm.surrogates.kernels import KERNELS, Kernel, Wendland

_STRATEGIES: dict[object, Strategy] = {
    "meb": MaxErrorBound,
    "variance": trajectory_variance,
    "solution": SolutionBound,
}


class Method:
    """Every difference between the paper's method and the default is in this class."""

    def __init__(self, settings: Settings, optimising: bool, own_mesh: bool = False) -> None:
        if settings.strategy == "solution" and optimising:
            raise InputError("Strategy 'solution' is for simulations. For control, use 'sd'.")
        self.settings, self.optimising = settings, optimising
        self._paper = paper = settings.preset == "paper"
        self.safeguards = not paper  # explanations, exploration, restarts and calibration
        self.along_trajectory = not paper and settings.strategy == "sd"  # first samples, and gaps
        self.design_tries = 1 if paper else 30  # Latin hypercubes; the most spread out is taken
        sensitivity = settings.sensitivity or ("tracking" if paper else "direct")
        self.tracking = optimising and sensitivity == "tracking"
        self.mesh_check = not paper if settings.mesh_check is None else settings.mesh_check
        self.mesh_check &= not own_mesh
        self.adapting = bool(settings.tolerance) and self.mesh_check and not paper
        self.bound: type[MixtureBound | PointwiseBound] = PointwiseBound if paper else MixtureBound
        given = settings.strategy
        self.strategy: Strategy = given if callable(given) else _STRATEGIES.get(given, self.bound)
        few = paper or self.strategy is SolutionBound  # each of its gains takes several KKT solves
        self.search = search.among_candidates if few else search.continuously
        self.candidates = settings.candidates or (20 if paper else 60 if few else 300)

    def design_size(self, signature: Signature) -> int:
        """Two samples give a simulation a first trajectory. An optimiser also needs curvature.

        A cheap code that is paid for can find the trajectory in their place.
        """
        space_filling = max(len(signature.inputs) + 2, 4 if self._paper else 0)
        least = 1 if signature.cheap_cost else 3 if self.optimising else 2
        return self.settings.initial or (least if self.along_trajectory else space_filling)

    def kernel(self, inputs: int) -> Kernel | None:
        given = self.settings.kernel
        kernel = KERNELS[given] if isinstance(given, str) else given
        if kernel is None and self._paper:
            kernel = Wendland(4 if self.optimising else 2)
        return Wendland(kernel.smoothness, inputs) if isinstance(kernel, Wendland) else kernel
