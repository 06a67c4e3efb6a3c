"""Pictures of results. Each plot takes Matplotlib axes, or makes its own, and returns them."""

from pyomo_sdasm.report.convergence import plot_comparison, plot_convergence, plot_qoi
from pyomo_sdasm.report.family import plot_cases, plot_envelope
from pyomo_sdasm.report.page import write_report
from pyomo_sdasm.report.samples import plot_samples
from pyomo_sdasm.report.trajectories import plot_limit, plot_sensitivity, plot_trajectory

__all__ = [
    "plot_cases",
    "plot_comparison",
    "plot_convergence",
    "plot_envelope",
    "plot_limit",
    "plot_qoi",
    "plot_samples",
    "plot_sensitivity",
    "plot_trajectory",
    "write_report",
]
