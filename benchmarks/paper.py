"""The paper's comparison of strategies, over many seeds and with the paper's own settings.

    python benchmarks/paper.py [simulation] [harder] [control] [--seeds 20] [--workers N]

Every run is kept in benchmarks/results/paper/. The exit status is 1 if a target is missed.
"""

import argparse
import sys
import time
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import pyomo_sdasm as sd
from pyomo_sdasm.models import hypersonic

RESULTS = Path(__file__).parent / "results" / "paper"
STRATEGIES = {name: {"strategy": name} for name in ("sd", "variance", "meb", "lh")}


@dataclass(frozen=True)
class Study:
    problem: object  # builds it
    sizes: tuple
    strategies: dict
    advantage: float | None = None  # the least ratio of the medians of meb and lh to that of sd
    error: float | None = None  # the most that the median of sd may be


SIZES = (4, 5, 6, 8, 10, 12, 14)
STUDIES = {
    "simulation": Study(hypersonic.simulation, SIZES, STRATEGIES, advantage=100, error=5e-6),
    "harder": Study(partial(hypersonic.simulation, aero="nonlinear"), SIZES, STRATEGIES),
    "control": Study(
        hypersonic.max_downrange,
        (4, 6, 8, 12),
        {"sd": {}, "sd, direct": {"sensitivity": "direct"}, **STRATEGIES},
        advantage=30,
        error=1e-4,
    ),
}


def stored(name, seeds):
    return RESULTS / f"{name}-{seeds}-seeds.csv"


def measure(name, seeds, workers):
    study = STUDIES[name]
    comparison = sd.compare(
        study.problem(),
        study.sizes[-1],
        strategies=study.strategies,
        seeds=seeds,
        at=study.sizes,
        preset="paper",
        workers=workers,
    )
    RESULTS.mkdir(parents=True, exist_ok=True)
    comparison.runs.to_csv(stored(name, seeds), index=False)
    return comparison


def print_table(summary, prefix):
    """In Markdown: the medians, then the quartiles, the worst and the failures at the budget."""
    sizes = summary["evaluations"].unique()
    header = ["strategy", *map(str, sizes), f"quartiles at {sizes[-1]}", "worst", "failed"]
    lines = [header, ["---"] * len(header)]
    for strategy, rows in summary.groupby("strategy", sort=False):
        low, high, worst = rows.iloc[-1][[prefix + name for name in ("q25", "q75", "worst")]]
        medians = [f"{median:.1e}" for median in rows[f"{prefix}median"]]
        failed = str(rows[f"{prefix}failed"].iloc[-1])
        lines.append([strategy, *medians, f"{low:.1e} to {high:.1e}", f"{worst:.1e}", failed])
    print("\n".join(f"| {' | '.join(cells)} |" for cells in lines), end="\n\n")


def findings(study, summary):
    """Each finding, and whether it meets its target; None where it has none."""
    last = summary[summary["evaluations"] == study.sizes[-1]].set_index("strategy")
    error, failed = last.loc["sd", "median"], last.loc["sd", "failed"]
    for rival in ("meb", "lh", "variance"):
        advantage = last.loc[rival, "median"] / error
        wanted = study.advantage if rival != "variance" else None
        yield (
            f"sd is {advantage:.1f} times as accurate as {rival}",
            wanted and advantage >= wanted,
            wanted,
        )
    yield f"sd's median error is {error:.1e}", study.error and error < study.error, study.error
    yield f"{failed} runs of sd failed", failed == 0, 0


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("studies", nargs="*", help=f"of {', '.join(STUDIES)}; by default all")
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--workers", type=int, default=1)
    arguments = parser.parse_args()
    if unknown := set(arguments.studies) - set(STUDIES):
        parser.error(f"unknown study {', '.join(unknown)}")
    missed = False
    for name in arguments.studies or STUDIES:
        began = time.process_time()
        summary = measure(name, arguments.seeds, arguments.workers).summary
        print(f"## {name}: median relative error over {arguments.seeds} seeds, by evaluations\n")
        print_table(summary, "")
        if "tracking_median" in summary:
            print("Against the tracking problem solved with the true function:\n")
            print_table(summary, "tracking_")
        for finding, met, target in findings(STUDIES[name], summary):
            judged = "" if target is None else f" (target {target:g}: {'met' if met else 'MISSED'})"
            missed |= target is not None and not met
            print(f"- {finding}{judged}")
        print(f"- {time.process_time() - began:.0f} s of CPU in this process\n", flush=True)
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
