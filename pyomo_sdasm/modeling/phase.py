"""The phases of a mission, as the user declares them."""

import numbers
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

from pyomo.dae import ContinuousSet

from pyomo_sdasm.errors import ModelError, quoted

MAX_NCP = 10  # beyond this, Pyomo's collocation coefficients lose most of their digits
MAX_POINTS = 20_000


@dataclass(frozen=True, eq=False)
class Phase:
    """A part of a mission with its own time set. Ordinary constraints link it to the others.

    Args:
        time: Its ContinuousSet, not yet discretised.
        duration: If `time` is normalised, the phase's length in physical time: a scalar Var,
            expression or number. It is kept from being negative.
        nfe: The number of finite elements. By default, the Problem's.
        ncp: The number of Radau points in each. By default, the Problem's.
        after: The ContinuousSet of the phase at whose end this one starts. By default, the one
            before it in the list.
    """

    time: Any
    _: KW_ONLY
    duration: Any = None
    nfe: int | None = None
    ncp: int | None = None
    after: Any = None

    def __post_init__(self) -> None:
        for given in (self.time, self.time if self.after is None else self.after):
            if not isinstance(given, ContinuousSet):
                raise ModelError(
                    "A Phase and its after= each take a ContinuousSet, such as m.ascent.t, not"
                    f" {getattr(given, 'name', type(given).__name__)!r}."
                )


def in_order(phases: Sequence[Phase]) -> list[Phase]:
    """The phases with `after` filled in, sorted so that each comes after the one it follows."""
    listed = {id(phase.time) for phase in phases}
    if len(listed) < len(phases):
        names = [phase.time.name for phase in phases]
        raise ModelError(f"phases= lists '{max(names, key=names.count)}' twice. List it once.")
    waiting = [
        phase if phase.after is not None or k == 0 else replace(phase, after=phases[k - 1].time)
        for k, phase in enumerate(phases)
    ]
    for phase in waiting:
        if phase.after is not None and id(phase.after) not in listed:
            raise ModelError(
                f"Phase '{phase.time.name}' is after '{phase.after.name}', which is not listed."
                f" Add sd.Phase(m.{phase.after.name}) to phases=."
            )
    ordered: list[Phase] = []
    while waiting:
        placed = {id(None), *(id(phase.time) for phase in ordered)}
        if not (ready := [phase for phase in waiting if id(phase.after) in placed]):
            raise ModelError(
                f"The phases {quoted(phase.time.name for phase in waiting)} follow each other in a"
                " circle. A phase without after= follows the one before it, and the first follows"
                " none."
            )
        ordered.append(ready[0])
        waiting.remove(ready[0])
    return ordered


def check_mesh(nfe: Any, ncp: Any) -> None:
    for name, count in (("nfe", nfe), ("ncp", ncp)):
        if not isinstance(count, numbers.Integral) or count < 1:
            raise ModelError(f"{name} must be a whole number of at least 1, not {count!r}.")
    if ncp > MAX_NCP:
        raise ModelError(f"ncp={ncp} is past the limit of {MAX_NCP}. Raise nfe instead.")
    if nfe * ncp > MAX_POINTS:
        raise ModelError(
            f"nfe={nfe} with ncp={ncp} gives {nfe * ncp} collocation points, past the limit of"
            f" {MAX_POINTS}. Use a coarser mesh."
        )
