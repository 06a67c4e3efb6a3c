"""Draw docs/images/convergence.png: the default method beside the paper's and its baselines.

    python benchmarks/convergence.py [--seeds 20] [--workers N]

Only the default method is run afresh. The other curves are those that paper.py has kept, and are
measured first if it has kept none.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import pandas as pd
import paper
from matplotlib.figure import Figure

import pyomo_sdasm as sd
from pyomo_sdasm.report import plot_comparison

IMAGE = Path(__file__).parents[1] / "docs" / "images" / "convergence.png"
TITLES = {
    "simulation": "The paper's polynomial coefficients",
    "harder": "Non-polynomial coefficients",
}
NAMES = {
    "lh": "Latin hypercube",
    "meb": "largest error bound",
    "variance": "variance on the trajectory",
    "sd": "sensitivity, paper preset",
    "default": "sensitivity, default",
}
FLOOR = 1e-9  # the default method fits a quadratic exactly, and falls to round-off


def with_default(name, seeds, workers):
    study = paper.STUDIES[name]
    if not paper.stored(name, seeds).exists():
        paper.measure(name, seeds, workers)
    options = {"seeds": seeds, "at": study.sizes, "workers": workers}
    default = sd.compare(study.problem(), study.sizes[-1], strategies={"default": {}}, **options)
    print(f"{TITLES[name]}\n{default}\n", flush=True)
    runs = pd.concat([pd.read_csv(paper.stored(name, seeds)), default.runs])
    runs = pd.concat(runs[runs["strategy"] == strategy] for strategy in NAMES)
    return replace(default, runs=runs)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--workers", type=int, default=1)
    arguments = parser.parse_args()
    figure = Figure((9, 3.5), layout="constrained")
    for name, ax in zip(TITLES, figure.subplots(1, 2, sharey=True)):
        plot_comparison(with_default(name, arguments.seeds, arguments.workers), ax=ax)
        ax.get_legend().remove()
        ax.set_title(TITLES[name], size="medium")
        ax.set_ylabel("relative error in downrange")
        ax.label_outer()
    ax.set_ylim(FLOOR, 0.05)
    lines = ax.get_legend_handles_labels()[0]
    heading = f"Median and quartiles\nof {arguments.seeds} seeds"
    figure.legend(
        lines,
        NAMES.values(),
        loc="outside center right",
        title=heading,
        alignment="left",
        frameon=False,
        fontsize="small",
        title_fontsize="small",
        labelspacing=0.9,
    )
    IMAGE.parent.mkdir(exist_ok=True)
    figure.savefig(IMAGE, dpi=140)
    print(IMAGE)


if __name__ == "__main__":
    main()
