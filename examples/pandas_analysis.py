"""Ask a result where the function matters, and what a change in it would do.

python examples/pandas_analysis.py
"""

import pandas as pd

import pyomo_sdasm as sd
from pyomo_sdasm.models import batch_reactor


def main():
    result = sd.refine(batch_reactor.problem(nfe=20), budget=8, mesh_check=False)
    print(result.history[["evaluations", "qoi", "error_estimate"]], end="\n\n")

    # A weight is the change in the QoI for each unit of error in an output at one time. Times the
    # output itself, it is the change for each unit of relative error.
    weights = result.sensitivity.set_index("t")
    path = result.trajectory.set_index("t").loc[weights.index]
    effect = weights[["k1", "k2"]] * path[["k1", "k2"]]
    quarters = pd.cut(effect.index, [0, 0.25, 0.5, 0.75, 1])
    print("Change in the yield if a rate constant is 1% higher in one quarter of the batch")
    print(0.01 * effect.groupby(quarters, observed=True).sum(), end="\n\n")

    # `response` gives the same to first order for any change, and the new trajectory with it.
    faster = result.response(lambda T: {"k1": 0.01 * batch_reactor.arrhenius(T)["k1"]})
    print(f"With k1 1% higher throughout, the yield changes by {faster.qoi:.2e}")
    print(f"and the best temperature by {faster.trajectory['T'].median():.3f} K")
    return 0.01 * effect["k1"].sum(), faster.qoi


if __name__ == "__main__":
    main()
