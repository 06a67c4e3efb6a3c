"""Imported samples that the run's own evaluations contradict.

Rows from an earlier version of a code agree with each other. So a fit of all samples would believe
them, and take each fresh evaluation for a wrong one.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pyomo_sdasm.arrays import Array, Mask
from pyomo_sdasm.learning.explanations import Explained, explain
from pyomo_sdasm.learning.views import Output
from pyomo_sdasm.modeling.function import Signature
from pyomo_sdasm.runs.ledger import Ledger

_DEVIATIONS = 8.0  # an evaluation this far from the table's surrogate contradicts it
_PLAUSIBLE = 0.025  # the least probability of an explanation that may excuse the difference


class StaleRows:
    """It keeps the fits of the tables, which rarely change from one step to the next."""

    def __init__(self) -> None:
        self._fits: dict[bytes, list[Explained]] = {}

    def __call__(self, ledger: Ledger) -> frozenset[int]:
        whole = replace(ledger, left_out=frozenset())
        stale = {f.name for f in whole.signatures if self._contradicted(f, whole)}
        imported = (sample for sample in whole.select("ok") if sample.origin == "imported")
        return frozenset(sample.number for sample in imported if sample.function in stale)

    def _contradicted(self, function: Signature, ledger: Ledger) -> bool:
        """It takes two evaluations, and a third of all up to then, since one may be wrong too."""
        points, values = ledger.points(function, "ok"), ledger.values(function)
        old = np.array(
            [s.origin == "imported" for s in ledger.select("ok", function=function)], bool
        )
        if old.sum() < len(function.inputs) + 4 or sum(~old) < 2:
            return False
        for column, noise in zip(values.T, function.noise):
            with np.errstate(all="ignore"):
                if (key := points[old].tobytes() + column[old].tobytes()) not in self._fits:
                    table = Output(function.domain, points[old], column[old], None, noise)
                    self._fits[key] = explain(table)
                against = np.cumsum(_unexplained(self._fits[key], points[~old], column[~old]))
            if (against >= np.maximum(np.arange(1, len(against) + 1) / 3, 2)).any():
                return True
        return False


def _unexplained(explained: Sequence[Explained], points: Array, values: Array) -> Mask:
    errors = [each.explanation.error for each in explained if each.probability > _PLAUSIBLE]
    gaps = [np.abs(values - error.output.jet(points, 0).values[:, 0]) for error in errors]
    return np.all(gaps > _DEVIATIONS * np.sqrt([e.expected(points) for e in errors]), axis=0)
