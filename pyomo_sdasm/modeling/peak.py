"""The highest or lowest value along the trajectory, as a quantity of interest."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

from pyomo_sdasm.modeling.signature import is_list


@dataclass(frozen=True, eq=False)
class Peak:
    """The highest value of something over time, between the collocation points too.

    >>> Problem(m, [aero], qoi={"heat": Peak(m.qdot), "dip": Peak(m.h, lowest=True)})

    Args:
        of: A time-indexed Var or Expression, a slice, or a list of them, as for several phases.
            The peak is also taken over any further indices.
        lowest: Take the lowest value instead.
    """

    of: Any
    _: KW_ONLY
    lowest: bool = False

    @property
    def _parts(self) -> list[Any]:
        return list(self.of) if is_list(self.of) else [self.of]

    def __str__(self) -> str:
        names = ", ".join(str(part) for part in self._parts)
        return f"the {'lowest' if self.lowest else 'highest'} value of {names}"
