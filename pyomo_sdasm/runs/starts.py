"""Where the solver starts in the last step and the next, so that a resumed run ends the same."""

import io
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from pyomo_sdasm.nlp.scaled import Point
from pyomo_sdasm.tables.writing import write_atomically

_STARTS = "starts.npz"


def keep_starts(folder: Path, step: int, before: Point | None, after: Point | None) -> None:
    arrays: dict[str, Any] = {}
    for number, point in ((step, before), (step + 1, after)):
        if point is not None:
            arrays |= {f"x{number}": point.x, f"y{number}": point.multipliers}
    np.savez(buffer := io.BytesIO(), **arrays)
    write_atomically(folder / _STARTS, buffer.getvalue(), sync=False)


def kept_start(folder: Path, step: int, shape: tuple[int, int]) -> Point | None:
    """Nothing if the file is lost or the mesh has changed: the step then starts cold."""
    try:
        stream = io.BytesIO((folder / _STARTS).read_bytes())
        with np.load(stream, allow_pickle=False) as arrays:
            x, y = arrays[f"x{step}"], arrays[f"y{step}"]
    except (OSError, KeyError, ValueError, EOFError, zipfile.BadZipFile):
        return None
    return Point(x, y) if (len(y), len(x)) == shape else None
