"""From the options of a comparison to the list of its runs."""

import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from pyomo_sdasm.comparison.trial import Trial
from pyomo_sdasm.errors import InputError
from pyomo_sdasm.modeling.problem import Problem
from pyomo_sdasm.modeling.signature import Signature
from pyomo_sdasm.nlp.translation import the_objective
from pyomo_sdasm.refinement.method import Method
from pyomo_sdasm.runs.settings import Settings

Strategies = Sequence[str] | Mapping[str, Mapping[str, Any]]

STRATEGIES = ("sd", "variance", "meb", "lh")
MAX_SEEDS = 10_000
_OPTIONS = ("strategy", "preset", "initial", "sensitivity", "kernel", "candidates")


def plan(
    problem: Problem,
    budget: int,
    strategies: Strategies,
    seeds: int | Iterable[int],
    at: Iterable[int] | None,
    options: Mapping[str, Any],
) -> list[Trial]:
    """Check the options, and list the runs."""
    if not isinstance(problem, Problem) or not problem.functions:
        raise InputError("A comparison needs a Problem with a component function to refine.")
    optimising, seeds = the_objective(problem.model) is not None, _seeds(seeds)
    budget = Settings(budget=budget).budget
    chosen = None if at is None else _sizes(at, budget)
    trials = []
    for label, own in _options_by_label(strategies, options).items():
        settings = Settings(budget=budget, **own)
        method = Method(settings, optimising)
        first = sum(method.design_size(Signature.of(f)) for f in problem.functions)
        sizes = chosen or [*range(first, budget), budget]
        if sizes[0] < first or sizes[-1] > budget:
            raise InputError(
                f"Cannot compare at {sizes[0] if sizes[0] < first else sizes[-1]} evaluations: the"
                f" initial design takes {first}, and the budget is {budget}. Stay between the two."
            )
        # Latin hypercubes are not nested: each size is a design, and so a run, of its own.
        groups = [[size] for size in sizes] if settings.strategy == "lh" else [sizes]
        trials += [Trial(label, seed, own, group) for seed in seeds for group in groups]
    return trials


def _options_by_label(
    strategies: Strategies, shared: Mapping[str, Any]
) -> dict[str, dict[str, Any]]:
    """The options of each label."""
    if not isinstance(strategies, Mapping):
        names = [strategies] if isinstance(strategies, str) else strategies
        strategies = {name: {"strategy": name} for name in names}
    if not strategies or not all(
        isinstance(label, str) and isinstance(own, Mapping) for label, own in strategies.items()
    ):
        raise InputError(
            "strategies takes names, as in ['sd', 'lh'], or labels with options, as in"
            " {'mine': {'strategy': my_strategy}}."
        )
    if "strategy" in shared:
        raise InputError("A comparison takes strategies=, not strategy=.")
    by_label = {label: {**shared, **own} for label, own in strategies.items()}
    for name in {name for own in by_label.values() for name in own} - set(_OPTIONS):
        raise InputError(f"A comparison has no option '{name}'. It takes {', '.join(_OPTIONS)}.")
    return {label: Settings.known(own) for label, own in by_label.items()}


def _sizes(at: Iterable[int], budget: int) -> list[int]:
    listed = list(at) if isinstance(at, Iterable) else None
    if listed is None or not all(isinstance(size, numbers.Integral) for size in listed):
        raise InputError(f"at takes a list of numbers of evaluations, such as [8, 12], not {at!r}.")
    return sorted({*map(int, listed), budget})


def _seeds(seeds: int | Iterable[int]) -> list[int]:
    if isinstance(seeds, numbers.Integral) and seeds <= MAX_SEEDS:
        seeds = range(int(seeds))
    listed = [Settings(seed=s).seed for s in seeds] if isinstance(seeds, Iterable) else []
    if not listed or len(set(listed)) < len(listed):
        raise InputError(f"seeds must be a count from 1 to {MAX_SEEDS}, or different seeds.")
    return listed
