"""What a report says of a result besides its numbers and tables."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from pyomo_sdasm.transcription.pipeline import Transcription


@dataclass(frozen=True)
class Context:
    """A folder of format 1, or of a run that is still going, gives only the tolerance and seed."""

    rtol: float | None = None
    atol: float | None = None
    seed: int | None = None
    model: str = ""
    source: str = ""  # the model's file and --set options, in a run of the command line
    quantity: str = ""
    ncp: Sequence[int] = ()  # for each phase: an element ends on every ncp-th row of its trajectory
    first_nfe: Sequence[int] = ()  # for each phase, before the mesh was adapted
    suspects: Sequence[int] = ()  # the numbers of the samples that disagree with their neighbours

    def of(self, transcription: Transcription) -> Context:
        """With the problem's names and its mesh."""
        problem, meshes = transcription.problem, transcription.structure.meshes
        return replace(
            self,
            model=problem._model_name,
            quantity=problem._quantity_name,
            ncp=[int(mesh.ncp) for mesh in meshes],
            first_nfe=[len(mesh.own_ends) - 1 for mesh in meshes],
        )

    def tolerance(self, qoi: float) -> float:
        return max(self.atol or 0.0, (self.rtol or 0.0) * abs(qoi))
