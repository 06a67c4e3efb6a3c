"""Imported samples that the run's own evaluations contradict.

Rows from an earlier version of a code agree with each other. So a fit of all samples would believe
them, and take each fresh evaluation for a wrong one.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from pyomo_sdasm.arrays import Array, Mask
from pyomo_sdasm.learning.explanations import Explained, explain
from pyomo_sdasm.learning.views import Output
from pyomo_sdasm.modeling.signature import Signature
from pyomo_sdasm.runs.ledger import Ledger

_DEVIATIONS = 8.0  # an evaluation this far from the table's surrogate contradicts it
_CLOSE = 0.1  # in domain widths
_PLAUSIBLE = 0.025  # the least probability of an explanation that may excuse the difference


class StaleRows:
    """It keeps the fits of the tables, which rarely change from one step to the next."""

    def __init__(self) -> None:
        self._fits: dict[bytes, list[Explained]] = {}

    def __call__(self, ledger: Ledger) -> frozenset[int]:
        whole = replace(ledger, left_out=frozenset())
        stale = (f for f in whole.signatures if self._contradicted(f, whole))
        samples = (sample for f in stale for sample in whole.select("ok", function=f))
        return frozenset(sample.number for sample in samples if sample.origin == "imported")

    def _contradicted(self, function: Signature, ledger: Ledger) -> bool:
        """By nearly all evaluations, or at any time by a third of them that lie close to rows.

        One evaluation may be wrong itself, and a few may have found a feature between distant rows.
        """
        points, values = ledger.points(function, "ok"), ledger.values(function)
        old = np.array(
            [s.origin == "imported" for s in ledger.select("ok", function=function)], bool
        )
        if old.sum() < len(function.inputs) + 4 or sum(~old) < 2:
            return False
        unit, counts = function.domain.to_unit(points), np.arange(1, sum(~old) + 1)
        close = KDTree(unit[old]).query(unit[~old])[0] < _CLOSE
        for column, noise in zip(values.T, function.noise):
            with np.errstate(all="ignore"):
                if (key := points[old].tobytes() + column[old].tobytes()) not in self._fits:
                    table = Output(function.domain, points[old], column[old], None, noise)
                    self._fits[key] = explain(table)
                against = _unexplained(self._fits[key], points[~old], column[~old])
            in_part = np.cumsum(against & close) >= np.maximum(counts / 3, 2)
            if in_part.any() or against.mean() > 0.8:
                return True
        return False


def _unexplained(explained: Sequence[Explained], points: Array, values: Array) -> Mask:
    errors = [each.explanation.error for each in explained if each.probability > _PLAUSIBLE]
    gaps = [np.abs(values - error.output.jet(points, 0).values[:, 0]) for error in errors]
    return np.all(gaps > _DEVIATIONS * np.sqrt([e.expected(points) for e in errors]), axis=0)
