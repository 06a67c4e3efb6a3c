"""Where the solver starts in the last step and the next, so that a resumed run ends the same."""

import io
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from pyomo_sdasm.nlp.scaled import Point
from pyomo_sdasm.runs.writing import write_atomically
from pyomo_sdasm.structure.layout import Structure
from pyomo_sdasm.structure.mesh import Ends

_STARTS = "starts.npz"


@dataclass(frozen=True)
class Start:
    """A solution and its mesh. Format 1 stored no ends, since the mesh was always the user's."""

    point: Point
    ends: Ends = ()

    def fits(self, structure: Structure) -> bool:
        """The model may have been edited since."""
        function, point = structure.translation.function, self.point
        sizes = 0 if point.multipliers is None else len(point.multipliers), len(point.x)
        same_mesh = self.ends in ((), structure.ends)
        return same_mesh and sizes == (function.n_rows, function.n_variables)


def keep_starts(folder: Path, step: int, before: Start | None, after: Start | None) -> None:
    arrays: dict[str, Any] = {}
    for number, start in ((step, before), (step + 1, after)):
        if start is not None:
            arrays |= {f"x{number}": start.point.x, f"y{number}": start.point.multipliers}
            arrays |= {f"t{number}_{axis}": ends for axis, ends in enumerate(start.ends)}
    np.savez(buffer := io.BytesIO(), **arrays)
    write_atomically(folder / _STARTS, buffer.getvalue(), sync=False)


def kept_start(folder: Path, step: int) -> Start | None:
    """None if the file is lost: the step then has no warm start, and uses the user's mesh."""
    try:
        stream = io.BytesIO((folder / _STARTS).read_bytes())
        with np.load(stream, allow_pickle=False) as arrays:
            axes = sum(name.startswith(f"t{step}_") for name in arrays)
            ends = tuple(tuple(arrays[f"t{step}_{axis}"].tolist()) for axis in range(axes))
            return Start(Point(arrays[f"x{step}"], arrays[f"y{step}"]), ends)
    except (OSError, KeyError, ValueError, EOFError, zipfile.BadZipFile):
        return None
