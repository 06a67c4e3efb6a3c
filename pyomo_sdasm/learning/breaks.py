"""Finding the jump, kink or narrow peak that best explains a fit's residuals."""

import numpy as np

from pyomo_sdasm.arrays import Array, Mask
from pyomo_sdasm.learning.evidence import Fit
from pyomo_sdasm.surrogates.features import SHARP, Break, break_shapes
from pyomo_sdasm.surrogates.protocol import Domain

_WIDTHS = np.array([SHARP, 1 / 2, 2])  # as shares of the gap between two samples
_WIDEST = 0.1  # in domain widths; the radial part can fit wider features
# the prior sizes of a Break's four functions, during the search
_SIZES = np.array([0.2, 0.2, 1.0, 1.0])


def likeliest_break(fit: Fit, domain: Domain) -> Break | None:
    """The best break in any gap between samples or at any sample, along any input."""
    view, best, least = fit.seen, None, np.inf
    y, d = view.data / view.scale, len(domain.lower)
    alpha = fit.precision @ y
    for j, unit in enumerate(domain.to_unit(view.probes.points).T):
        centres, widths, shares, sharp = _candidates(np.unique(unit))
        if not len(centres):
            continue
        shapes = break_shapes(
            unit - centres[:, None], widths[:, None], False, int((view.kind == j).any())
        )
        columns = shapes[0] * (view.kind < 0)[:, None] + shapes[-1] * (view.kind == j)[:, None]
        columns *= _SIZES
        columns[sharp, :, 1] = 0.0
        gram = columns.swapaxes(1, 2) @ (fit.precision @ columns)
        gram += np.eye(4) * (1 + 1e-10 * np.abs(gram).max(axis=(1, 2)))[:, None, None]
        projection = alpha @ columns
        explained = (projection * np.linalg.solve(gram, projection[..., None])[..., 0]).sum(axis=1)
        # The fitted size of the radial part would shrink with the unexplained share.
        unexplained = np.clip(1 - explained / max(y @ alpha, 1.0), 1e-3, 1)
        penalties = np.log(d / shares)
        costs = len(y) * np.log(unexplained) / 2 + np.linalg.slogdet(gram)[1] / 4 + penalties
        if costs[k := costs.argmin()] < least:
            span, share = float(domain.width[j]), float(shares[k] / d)
            centre, width = float(domain.lower[j] + span * centres[k]), float(span * widths[k])
            best, least = Break(j, centre, width, span, bool(sharp[k]), share), costs[k]
    return best


def _candidates(places: Array) -> tuple[Array, Array, Array, Mask]:
    """Centres, widths, the share of the sampled range that each covers, and which are sharp."""
    gaps = np.diff(places)
    nearest = np.minimum(gaps[1:], gaps[:-1])
    centres = np.append(np.tile(places[:-1] + gaps / 2, len(_WIDTHS)), places[1:-1])
    widths = np.append(np.outer(_WIDTHS, gaps), nearest / 3)
    shares = np.append(np.outer(np.maximum(_WIDTHS, 1), gaps), nearest) / max(gaps.sum(), 1e-300)
    outermost = np.isin(np.arange(len(shares)), [0, len(gaps) - 1])
    shares[outermost] *= 0.3  # only one sample lies beyond it, and that one may be wrong
    kept = (widths <= _WIDEST) & (widths > 1e-7)
    return (
        centres[kept],
        widths[kept],
        np.minimum(shares[kept], 1.0),
        np.flatnonzero(kept) < len(gaps),
    )
