"""What each rule of the estimate and the stop buys: the drawn problems with one rule changed.

    python benchmarks/ablation.py [NAME ...] [--stream tuning] [--runs 350] [--control]

After a change to the method, delete benchmarks/results/drawn/ablation.
"""

import argparse
import math
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from functools import partial
from unittest import mock

import drawn
import pandas as pd
from drawn_problems import draw

from pyomo_sdasm.refinement import convergence

CALIBRATION, EXPLANATIONS = "learning.calibration.", "learning.explanations."
IS_CONFIRMED = convergence._is_confirmed

VARIANTS = {
    "all rules": {},
    "few samples": {CALIBRATION + "_FEW_SAMPLES": 0.0},
    "ripples": {EXPLANATIONS + "_PRECAUTION_SIZES": ()},
    "fit without breaks": {EXPLANATIONS + "_NO_BREAKS_ODDS": 0.0},
    "disagreement": {"acquisition.mixture.DISAGREEMENT": 0.0},
    "second step": {"refinement.convergence._is_confirmed": lambda *a: IS_CONFIRMED(*a[:2], False)},
    "gaps": {"refinement.choosing.next_point._UNSAMPLED": math.inf},
    "exploration": {"refinement.choosing.next_point.most_promising": lambda *given: (None, 0.0)},
    "shifted solves": {"refinement.estimate._after_shifted_solves": lambda *given: given[2:]},
}


def run(stream, name, number):
    with ExitStack() as stack:
        for target, value in VARIANTS[name].items():
            stack.enter_context(mock.patch(f"pyomo_sdasm.{target}", value))
        return drawn.run(stream, f"ablation/{name}", number)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(VARIANTS))
    parser.add_argument("--stream", choices=list(drawn.STREAMS), default="tuning")
    parser.add_argument("--runs", type=int, default=350)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--control", action="store_true", help="only the control problems")
    options, rows = parser.parse_args(), {}
    numbers = [
        n for n in range(options.runs) if not options.control or draw(options.stream, n).control
    ]
    with ProcessPoolExecutor(options.workers) as pool:
        for name in options.names or VARIANTS:
            records = list(pool.map(partial(run, options.stream, name), numbers))
            rows[name] = drawn.summary(records).iloc[-1]
    print(pd.DataFrame(rows).T.to_string(float_format="{:.3f}".format))
