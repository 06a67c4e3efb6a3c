"""How good the forecast of the remaining evaluations is, on the runs that suite.py has kept.

    python benchmarks/forecast.py [--results FOLDER]

Each step of a run is one forecast, and each problem has the same weight. Runs that did not converge
are counted but not scored, since the evaluations that they needed are unknown.
"""

import argparse
import json
import math
from pathlib import Path

import numpy as np
import pandas as pd
from jobs import CASES, HELD_OUT, RESULTS

from pyomo_sdasm.results.forecast import forecast


def forecasts(folder):
    for name in CASES:
        for file in sorted(folder.glob(f"ours-{name}-[0-9]*.json")):
            run = json.loads(file.read_text())
            counts, converged = run["evaluations"], run["status"] == "converged"
            for k in range(1, len(counts)):
                made = forecast(counts[:k], run["estimates"][:k], run["rtol"])
                low, high = (math.nan,) * 2 if math.isnan(made.more) else made.range
                yield {
                    "problem": name,
                    "run": file.stem,
                    "converged": converged,
                    "spent": counts[k - 1],
                    "needed": counts[-1] - counts[k - 1],
                    "more": made.more,
                    "low": low,
                    "high": math.inf if made.slow else high,
                    "slow": made.slow,
                }


def quality(steps):
    """The quality of one problem's forecasts, in the runs that converged."""
    runs = {"runs": steps.run.nunique(), "not converged": steps[~steps.converged].run.nunique()}
    steps = steps[steps.converged]
    told = steps[steps.more.notna()]
    usual = told[~told.slow]
    total = (usual.spent + usual.more) / (usual.spent + usual.needed)
    return runs | {
        "cannot tell %": 100 * steps.more.isna().mean(),
        "slow %": 100 * steps.slow.mean(),
        "in range %": 100 * told.needed.between(told.low, told.high).mean(),
        "above range %": 100 * (told.needed > told.high).mean(),
        "off by factor": np.exp(np.log(usual.more / usual.needed).abs().median()),
        "total off %": 100 * (total - 1).abs().median(),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--results", type=Path, default=RESULTS)
    steps = pd.DataFrame(forecasts(parser.parse_args().results))
    if steps.empty:
        parser.error("There are no runs. Run benchmarks/suite.py first.")
    table = pd.DataFrame({name: quality(each) for name, each in steps.groupby("problem")}).T
    for label, held_out in (("development", False), ("held out", True)):
        half = table[table.index.isin(HELD_OUT) == held_out]
        half = pd.concat([half, half.mean().to_frame("mean").T])
        print(f"\n{label}\n{half.round(1).to_string()}")


if __name__ == "__main__":
    main()
