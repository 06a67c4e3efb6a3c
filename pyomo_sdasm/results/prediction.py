"""A surrogate on a table of inputs, with the error of each value."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from pyomo_sdasm.acquisition.mixture import bound_at
from pyomo_sdasm.arrays import Array
from pyomo_sdasm.errors import InputError
from pyomo_sdasm.surrogates.interpolant import KernelSurrogate

_CHUNK = 4096
_FAR, _WIDEST = 0.15, 1.6  # in domain widths; a factor


def predicted(
    inputs: Sequence[str],
    outputs: Sequence[str],
    surrogate: KernelSurrogate,
    points: pd.DataFrame,
    errors: bool = False,
) -> pd.DataFrame:
    """With the table's index."""
    try:
        is_one_point = isinstance(points, Mapping) and all(map(np.isscalar, points.values()))
        points = pd.DataFrame([points] if is_one_point else points)
        if missing := [name for name in inputs if name not in points]:
            raise InputError(f"The table lacks the input columns {', '.join(missing)}.")
        numbers = points[list(inputs)].to_numpy(dtype=float).reshape(len(points), len(inputs))
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The points must be a DataFrame or a dict with one column of numbers for each of"
            f" {', '.join(inputs)} ({error})."
        ) from None
    titles = list(outputs)
    values = surrogate.jet(numbers, 0).values
    if errors:
        chunks = (numbers[start : start + _CHUNK] for start in range(0, len(numbers), _CHUNK))
        bounds = np.vstack([values[:0], *(_errors(surrogate, chunk) for chunk in chunks)])
        values, titles = np.hstack([values, bounds]), titles + [f"{n}_error" for n in outputs]
    return pd.DataFrame(values, columns=titles, index=points.index)


def _errors(surrogate: KernelSurrogate, points: Array) -> Array:
    """Far from all samples, the kernel's scales are untested too, so the bound is widened."""
    distances = cdist(*map(surrogate.domain.to_unit, (points, surrogate.points))).min(axis=1)
    wider = np.clip(distances / _FAR, 1, _WIDEST)
    return np.transpose([wider * bound_at(each, points) for each in surrogate.all_explanations])
