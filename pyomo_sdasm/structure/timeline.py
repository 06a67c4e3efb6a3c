"""The meshes of all phases, end to end: one numbering of time points, and one of elements."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_sdasm.arrays import Array, Indices, Mask
from pyomo_sdasm.structure.mesh import STEADY, Mesh


@dataclass(frozen=True)
class Timeline:
    """A position is the number of a time point. A phase is numbered after the one it follows."""

    meshes: Sequence[Mesh]

    @property
    def axes(self) -> list[Any]:
        """The ContinuousSets."""
        return [mesh.time for mesh in self.meshes]

    @property
    def is_given(self) -> bool:
        """Whether the model is used as it came: steady, or on its own mesh."""
        return bool(self.meshes[0].scheme)

    @property
    def is_steady(self) -> bool:
        return self.meshes[0].scheme == STEADY

    @cached_property
    def parts(self) -> list[slice]:
        """The positions of each phase."""
        stops = np.cumsum([len(mesh.keys) for mesh in self.meshes]).tolist()
        return [slice(*pair) for pair in zip([0, *stops], stops)]

    @cached_property
    def _by_axis(self) -> dict[int, tuple[Mesh, slice]]:
        return {id(mesh.time): (mesh, part) for mesh, part in zip(self.meshes, self.parts)}

    def mesh_of(self, time: Any) -> Mesh:
        return self._by_axis[id(time)][0]

    def part_of(self, time: Any) -> slice:
        return self._by_axis[id(time)][1]

    def positions(self, time: Any, members: Iterable[Any]) -> Indices:
        """The positions of these members of a ContinuousSet, or -1 for each if `time` is None."""
        if time is None:
            return np.array([-1 for _ in members])
        mesh, part = self._by_axis[id(time)]
        return part.start + np.array([mesh.positions[t] for t in members], dtype=int)

    def listed(self, time: Any) -> set[int]:
        """The positions of the times that a ContinuousSet had before discretisation."""
        return set(self.positions(time, self.mesh_of(time).listed).tolist())

    @property
    def middles(self) -> list[int]:
        """A typical position in each phase, away from initial and final conditions."""
        return [(part.start + part.stop) // 2 for part in self.parts]

    @cached_property
    def phase(self) -> Indices:
        """The phase of each position."""
        return np.repeat(np.arange(len(self.meshes)), [len(mesh.keys) for mesh in self.meshes])

    @cached_property
    def times(self) -> Array:
        """The time at each position, in the unit of its phase's ContinuousSet."""
        return np.concatenate([mesh.times for mesh in self.meshes])

    @cached_property
    def weights(self) -> Array:
        return np.concatenate([mesh.weights for mesh in self.meshes])

    @cached_property
    def starts(self) -> Indices:
        return np.array([part.start for part in self.parts])

    def is_start(self, positions: Indices) -> Mask:
        """Whether each is the first of its phase, where no collocation equation holds."""
        return np.asarray(np.equal.outer(positions, self.starts).any(axis=-1))

    @cached_property
    def origins(self) -> Indices:
        """The position at which each element begins."""
        pairs = zip(self.meshes, self.parts)
        return np.concatenate([np.arange(p.start, p.stop - 1, mesh.ncp) for mesh, p in pairs])

    @cached_property
    def ncp(self) -> Indices:
        """The number of collocation points in each element."""
        return np.concatenate([np.full(mesh.nfe, mesh.ncp) for mesh in self.meshes])

    def element(self, positions: Indices) -> Indices:
        """The element that holds each point. A phase's start belongs to its first element."""
        return np.maximum(
            np.searchsorted(self.origins, positions + self.is_start(positions)) - 1, 0
        )

    def moment(self, element: int, time: float) -> str:
        """A time in an element, as text for a message, such as 't = 0.5'."""
        axis = self.axes[self.phase[self.origins[element]]]
        return f"{axis.name if len(self.meshes) > 1 else axis.local_name} = {time:.6g}"

    def physical(self, durations: Array) -> tuple[Array, Array]:
        """The times and the quadrature weights at each position, for phases of these lengths."""
        ends: dict[int, float] = {}
        times, weights = [], []
        for mesh, duration in zip(self.meshes, durations):
            start, horizon = ends.get(id(mesh.after), mesh.times[0]), np.ptp(mesh.times)
            times.append(start + (mesh.times - mesh.times[0]) * (duration / horizon))
            weights.append(mesh.weights * np.ptp(times[-1]) / horizon)
            ends[id(mesh.time)] = times[-1][-1]
        return np.concatenate(times), np.concatenate(weights)

    @cached_property
    def blocks(self) -> list[str]:
        """For each phase, the name of the largest Block that holds it and no other, or else ''."""
        if len(self.meshes) == 1:
            return [""]
        holders = [_blocks_around(time) for time in self.axes]
        names = [name for holder in holders for name in holder]
        own = ([name for name in holder if names.count(name) == 1] for holder in holders)
        return [found[-1] if found else "" for found in own]

    @property
    def names(self) -> list[str]:
        """The names of the phases."""
        return [block or time.name for block, time in zip(self.blocks, self.axes)]


def _blocks_around(component: Any) -> list[str]:
    """The names of the Blocks that contain a component, innermost first, without the model."""
    block = component.parent_block()
    return [] if block.parent_block() is None else [block.name, *_blocks_around(block)]
