"""What a run could still have missed, in the inputs' own units."""

from collections.abc import Iterator

import numpy as np

from pyomo_sdasm.acquisition.stretches import widest_gap
from pyomo_sdasm.arrays import Array
from pyomo_sdasm.modeling.signature import Signature
from pyomo_sdasm.refinement.estimate import State
from pyomo_sdasm.rows import ranges
from pyomo_sdasm.runs.ledger import Ledger


def widest_gaps(ledger: Ledger, state: State) -> dict[str, dict[str, list[float]]]:
    """For each function, the inputs' ranges on the widest unsampled stretch of any quantity."""
    gaps, quantities = {}, [each for each in state.weighed if not each.target.is_limit]
    for k, function in enumerate(ledger.signatures):
        if (state.solution.structure.slots[k].position < 0).all():
            continue  # it has no stretches
        good = ledger.points(function, "ok")
        each = [widest_gap(weighed.situations[k], good) for weighed in quantities]
        lengths = [np.linalg.norm(np.ptp(gap, axis=0) / function.domain.width) for gap in each]
        gaps[function.name] = _extent(function, each[int(np.argmax(lengths))])
    return gaps


def blind_stretches(ledger: Ledger, state: State) -> Iterator[str]:
    for k, function in enumerate(ledger.signatures):
        if blind := [w.blind[k].points for w in state.weighed if w.blind[k].error]:
            points, domain = np.vstack(blind), function.domain
            cause, remedy = "evaluations fail", "Make the function work there"
            if not domain.allows(domain.clip(points)).all():
                cause, remedy = "valid= is False", "Keep the model out of there by a constraint"
            yield (
                f"The trajectory has no data of '{function.name}' for"
                f" {ranges(_extent(function, points))}, where {cause}. The answer there is an"
                f" extrapolation. {remedy}, or give samples from another source with tell."
            )


def invalid_stretches(ledger: Ledger, state: State) -> Iterator[str]:
    """Those that are near samples do not keep a run from converging."""
    for function, now in zip(ledger.signatures, state.weighed[0].situations):
        path = function.domain.clip(now.weights.points)
        if len(invalid := path[~function.domain.allows(path)]):
            yield (
                f"The trajectory passes where valid= of '{function.name}' is False, for"
                f" {ranges(_extent(function, invalid))}. The error estimate assumes that the"
                " function goes on there as it does at the samples nearby."
            )


def _extent(function: Signature, points: Array) -> dict[str, list[float]]:
    ends = np.array([points.min(axis=0), points.max(axis=0)])
    return dict(zip(function.inputs, ends.T.tolist()))
