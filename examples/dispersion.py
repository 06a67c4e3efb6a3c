"""Plan the flight of the bundled rocket glider, then fly that plan from dispersed launches.

python examples/dispersion.py
"""

from dataclasses import replace

import numpy as np
import pandas as pd

import pyomo_sdasm as sd
from pyomo_sdasm import report
from pyomo_sdasm.models import boost_glide


def main(count=100):
    problem = boost_glide.problem()
    plan = sd.refine(problem, budget=50, rtol=1e-2)

    normal = np.random.default_rng(0).normal
    launches = {"boost.v[0]": normal(150, 3, count), "boost.gamma[0]": normal(0.5, 0.01, count)}
    flights = replace(sd.replay(problem, plan), cases=pd.DataFrame(launches))
    result = sd.refine(flights, budget=30, rtol=1e-3, initial=plan.samples)

    print(f"The plan took {plan.evaluations} evaluations, the cases {result.evaluations} more.")
    print(result.cases.status.value_counts(), end="\n\n")
    print(result.cases[["qoi", "qoi_error", "miss[glide.h[1]]_margin"]].describe())
    report.write_report(result, "dispersion.html")
    return flights, result


if __name__ == "__main__":
    main()
