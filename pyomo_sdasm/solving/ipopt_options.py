"""IPOPT's options for each kind of start."""

from typing import Any

COMMON: dict[str, Any] = {
    "tol": 1e-8,
    # A surrogate has round-off of up to 1e-8, below which IPOPT makes no progress.
    "acceptable_tol": 1e-5,
    "acceptable_iter": 4,
    "acceptable_constr_viol_tol": 1e-7,
    "acceptable_compl_inf_tol": 1e-7,
    "bound_relax_factor": 1e-10,
    "nlp_scaling_method": "none",
    # MUMPS's matching permutation spoils the band of a long mesh, and can then take minutes.
    "mumps_permuting_scaling": 0,
    "min_refinement_steps": 0,  # IPOPT still refines a step whose residual is large
}
# A poor surrogate often makes the problem infeasible, and the sooner that shows the better.
COLD = COMMON | {"max_iter": 120, "mu_strategy": "adaptive", "expect_infeasible_problem": "yes"}
WARM = COLD | {
    "max_iter": 60,
    "warm_start_bound_push": 1e-6,
    "warm_start_slack_bound_push": 1e-6,
    "warm_start_mult_bound_push": 1e-6,
}
# The barrier falls steadily, and the start is not pushed off its bounds.
CAREFUL = COMMON | {
    "max_iter": 300,
    "bound_push": 1e-6,
    "bound_frac": 1e-6,
    "mumps_pivtol": 1e-2,  # with IPOPT's 1e-6, round-off grows along a long mesh and spoils steps
}
BRIEF = COLD | {"max_iter": 40}
APPROACH = COLD | {"max_iter": 25}
