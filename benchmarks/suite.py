"""Accuracy per true evaluation, and the reliability of the estimate, with default settings.

    python benchmarks/suite.py [smooth] [rough] [idle] [aids] [baselines] [--seeds 20]
    python benchmarks/suite.py --quick    # five minutes, on the development problems

Finished runs are kept. After a change to the method, delete benchmarks/results/suite/ours-*.
"""

import argparse
from importlib.util import find_spec

import numpy as np
import pandas as pd
from aids import AIDS
from baselines import evaluations_to_target
from jobs import (
    CASES,
    HELD_OUT,
    IDLE,
    ROUGH,
    ROUND_OFF,
    SMOOTH,
    baseline,
    geometric_mean,
    ours,
    study,
)

PARTS = ("smooth", "rough", "idle", "aids", "baselines")


def evaluation_counts(runs):
    """The median evaluations until the error meets the tolerance, and until the run stops."""
    return {
        "arrived": np.median(
            [evaluations_to_target(r["evaluations"], r["errors"], r["rtol"]) for r in runs]
        ),
        "stopped": np.median([r["evaluations"][-1] for r in runs]),
    }


def estimate_quality(runs):
    errors, estimates = (np.concatenate([r[key] for r in runs]) for key in ("errors", "estimates"))
    errors, estimates = errors[np.isfinite(errors)], estimates[np.isfinite(errors)]
    final = np.array([r["errors"][-1] / r["rtol"] for r in runs if r["status"] == "converged"])
    return {
        "covered %": 100 * np.mean(errors <= estimates + ROUND_OFF),
        "overstated": np.nanmedian(estimates / np.maximum(errors, 1e-16)),
        "runs": len(runs),
        "converged": len(final),
        "within rtol": (final <= 1).sum(),
        "numpy warnings": sum(bool(r["numpy"]) for r in runs),
        "worst / rtol": final.max(initial=0.0),
    }


def show(title, runs, more=None):
    """A row for each problem, then for each half and for all. `more` has further columns."""
    table = pd.DataFrame({name: evaluation_counts(each) for name, each in runs.items()}).T
    table = table.assign(**{key: pd.Series(column) for key, column in (more or {}).items()})
    groups = {name: [name] for name in runs} | {
        "development": [name for name in runs if name not in HELD_OUT],
        "held out": [name for name in runs if name in HELD_OUT],
        "all": list(runs),
    }
    rows = {
        label: dict(table.loc[names].apply(geometric_mean)) | estimate_quality(pooled(runs, names))
        for label, names in groups.items()
        if names
    }
    print(f"\n{title}\n{pd.DataFrame(rows).T.round(2).to_string()}", flush=True)


def show_kinds(runs):
    kinds = dict.fromkeys(CASES[name].kind for name in runs)
    rows = {
        k: estimate_quality(pooled(runs, [n for n in runs if CASES[n].kind == k])) for k in kinds
    }
    rows["all"] = estimate_quality(pooled(runs, runs))
    print(f"\nBy kind\n{pd.DataFrame(rows).T.round(2).to_string()}")


def pooled(runs, names):
    return [run for name in names for run in runs[name]]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="|".join(PARTS))
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--only", nargs="+", default=list(CASES), choices=CASES, metavar="NAME")
    parser.add_argument("--aids", nargs="+", default=list(AIDS), choices=AIDS, metavar="AID")
    kinds = ["lh", "variance", "two-codes", *["botorch"] * bool(find_spec("botorch"))]
    parser.add_argument("--baselines", nargs="+", default=kinds, choices=kinds)
    parser.add_argument("--quick", action="store_true")
    options = parser.parse_args()
    parts = options.parts or (PARTS[:2] if options.quick else PARTS)
    names = [name for name in options.only if not (options.quick and name in HELD_OUT)]
    smooth, rough, idle = ([n for n in names if n in group] for group in (SMOOTH, ROUGH, IDLE))
    sizes, runs, medians = (8 if options.quick else options.seeds, options.workers), {}, {}

    for kind in options.baselines if "baselines" in parts else ():
        counts = study(baseline, smooth, *sizes, kind)
        medians[kind] = {name: np.median(each) for name, each in counts.items()}
    for part, chosen, more in (("smooth", smooth, medians), ("rough", rough, None)):
        if part in parts and chosen:
            runs |= (found := study(ours, chosen, *sizes))
            show(f"Nothing declared, {part}", found, more)
    if "idle" in parts and idle:
        show("With six inputs that hardly matter", study(ours, idle, *sizes))
    if runs:
        show_kinds(runs)
    for aid in options.aids if "aids" in parts else ():
        several = [n for n in smooth if len(CASES[n].build().functions[0].inputs) > 1]
        chosen = several if aid == "gradients" else smooth
        unaided = pd.DataFrame(
            {n: evaluation_counts(r) for n, r in study(ours, chosen, *sizes).items()}
        ).T
        show(f"With {aid}", study(ours, chosen, *sizes, aid), dict(unaided.add_prefix("unaided ")))
    if "rough" in parts and "time-to-climb" in names:
        show("Two tables with narrow peaks", study(ours, ["time-to-climb"], *sizes))


if __name__ == "__main__":
    main()
