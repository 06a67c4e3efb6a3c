"""The record of a run: every sample that was asked for, and every step that was taken."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pyomo_sdasm.acquisition.search import Territory
from pyomo_sdasm.arrays import Array
from pyomo_sdasm.errors import InputError
from pyomo_sdasm.evaluation.tables import MAX_SAMPLES, Layout, Record
from pyomo_sdasm.modeling.problem import Signature

# A told row answers a request that lies within this share of the domain's width in every input.
_ROUNDING = 0.02


@dataclass
class Sample:
    """`origin` is design, refine, explore, retry or imported. Only an imported one is free."""

    number: int
    function: str
    inputs: Sequence[float]
    origin: str
    step: int  # the first step that it could inform
    status: str = "pending"  # or ok, or failed
    outputs: Sequence[float] | None = None
    cause: str = ""
    forecast: float | None = None  # the error estimate that it was expected to leave
    order: int = 0  # of arrival


@dataclass(frozen=True)
class Step:
    """One solve. `solve` is solved, relaxed (limits had to give way) or failed."""

    step: int
    evaluations: int
    samples: int
    solve: str
    iterations: int
    qoi: float = math.nan
    error_estimate: float = math.nan
    change: float = math.nan  # in the QoI, since the step before
    bound: float = math.nan  # the estimate before it is checked against such changes
    note: str = ""
    hopeless: bool = False  # the violation is far beyond what the surrogate's error could explain


@dataclass
class Ledger:
    signatures: Sequence[Signature]
    samples: list[Sample] = field(default_factory=list)
    steps: list[Step] = field(default_factory=list)

    def signature(self, name: str) -> Signature:
        return next(signature for signature in self.signatures if signature.name == name)

    def select(self, *statuses: str, function: Signature | None = None) -> list[Sample]:
        return [
            sample
            for sample in self.samples
            if sample.status in statuses and (function is None or sample.function == function.name)
        ]

    def points(self, function: Signature, *statuses: str) -> Array:
        rows = [sample.inputs for sample in self.select(*statuses, function=function)]
        return np.array(rows, dtype=float).reshape(-1, len(function.inputs))

    def values(self, function: Signature) -> Array:
        return np.array(
            [sample.outputs for sample in self.select("ok", function=function)], dtype=float
        )

    def territory(self, function: Signature) -> Territory:
        """A failure that a retry has made good, or may yet, marks no bad region."""
        taken, failed = self.points(function, "ok", "pending"), self.points(function, "failed")
        redone = (failed[:, None] == taken[None]).all(axis=2).any(axis=1)
        return Territory(function.domain, taken, np.unique(failed[~redone], axis=0))

    @property
    def asked(self) -> int:
        """What counts against the budget, finished or not."""
        return sum(sample.origin != "imported" for sample in self.samples)

    @property
    def evaluations(self) -> int:
        return self.asked - len(self.select("pending"))

    def request(
        self, function: Signature, point: Any, origin: str, forecast: float | None = None
    ) -> Sample:
        inputs = [float(value) for value in point]
        sample = Sample(
            len(self.samples) + 1, function.name, inputs, origin, len(self.steps), forecast=forecast
        )
        self.samples.append(sample)
        return sample

    def settle(self, sample: Sample, outputs: Sequence[float] | None, cause: str = "") -> None:
        sample.status = "failed" if outputs is None else "ok"
        sample.outputs, sample.cause = None if outputs is None else list(outputs), cause
        sample.order = 1 + max(other.order for other in self.samples)

    def retry(self, sample: Sample, retries: int, budget: int) -> None:
        """Ask for a failed point again, if it has retries left."""
        attempts = sum(
            s.function == sample.function and s.inputs == sample.inputs for s in self.samples
        )
        if sample.status == "failed" and attempts <= retries and self.asked < budget:
            self.request(self.signature(sample.function), sample.inputs, "retry")

    def failing(self, since: int) -> list[Sample]:
        """The failures that have arrived after order `since` with no success after them."""
        run: list[Sample] = []
        for sample in sorted(self.samples, key=lambda sample: sample.order):
            if sample.order > since and sample.origin != "imported":
                run = [*run, sample] if sample.status == "failed" else []
        return run

    def layouts(self) -> list[Layout]:
        return [
            Layout(
                s.name, s.inputs, s.outputs, s.lower, s.upper, noisy=any(n != 0 for n in s.noise)
            )
            for s in self.signatures
        ]

    def take_in(self, records: Sequence[Record]) -> None:
        """Each row repeats a known sample, answers the nearest pending request, or is a gift."""
        for signature in self.signatures:
            new = [r for r in records if r.function == signature.name]
            known = self.select("ok", "failed", function=signature)
            points = self.points(signature, "ok", "failed")
            new = [r for r in new if not _is_repeat(r, known, points, signature)]
            pending = self.select("pending", function=signature)
            gaps = np.array([[_gap(signature, r.inputs, s.inputs) for s in pending] for r in new])
            answered = {}
            while gaps.size and gaps.min() <= _ROUNDING:
                row, request = np.unravel_index(gaps.argmin(), gaps.shape)
                answered[row] = pending[request]
                gaps[row, :] = gaps[:, request] = np.inf
            for row, record in enumerate(new):
                sample = answered.get(row) or self.request(signature, record.inputs, "imported")
                sample.inputs = list(record.inputs)
                self.settle(sample, record.outputs, record.cause)
            if len(self.select("ok", function=signature)) > MAX_SAMPLES:
                raise InputError(
                    f"That would give '{signature.name}' more than {MAX_SAMPLES} samples, the limit."
                )

    def table(self) -> tuple[list[str], list[list[Any]]]:
        """The columns and rows of samples.csv."""
        names = [name for s in self.signatures for name in s.inputs]
        names = list(dict.fromkeys(names + [name for s in self.signatures for name in s.outputs]))
        rows = []
        for sample in self.samples:
            signature = self.signature(sample.function)
            cells = dict(
                zip(signature.inputs + signature.outputs, [*sample.inputs, *(sample.outputs or ())])
            )
            numbers = [cells.get(name, math.nan) for name in names]
            rows.append(
                [sample.function, *numbers, sample.status, sample.origin, sample.step, sample.cause]
            )
        return ["function", *names, "status", "origin", "step", "cause"], rows

    def history(self) -> tuple[list[str], list[list[Any]]]:
        """The columns and rows of history.csv."""
        names = [
            "step",
            "evaluations",
            "qoi",
            "error_estimate",
            "change",
            "solve",
            "iterations",
            "note",
        ]
        forecasts = {s.step: s.forecast for s in reversed(self.samples) if s.forecast is not None}
        rows = [
            [*(getattr(step, n) for n in names), forecasts.get(step.step + 1, math.nan)]
            for step in self.steps
        ]
        return [*names, "forecast"], rows


def _gap(signature: Signature, left: Any, right: Any) -> Any:
    return (np.abs(np.subtract(left, right)) / signature.domain.width).max(axis=-1)


def _is_repeat(
    record: Record, known: Sequence[Sample], points: Array, signature: Signature
) -> bool:
    """Whether the run has this row already, perhaps with more digits. Refuses a contradiction."""
    gaps = _gap(signature, points, record.inputs)
    for index in np.flatnonzero(gaps < 1e-6):
        old = known[index].outputs
        if record.outputs is None or (
            old is not None and np.allclose(old, record.outputs, rtol=1e-5, atol=0)
        ):
            return True
        if old is not None and gaps[index] < 1e-12 and all(noise == 0 for noise in signature.noise):
            column = int(np.argmin(np.isclose(old, record.outputs, rtol=1e-5, atol=0)))
            raise InputError(
                f"{record.where}, column '{signature.outputs[column]}': {record.outputs[column]!r}"
                f" contradicts the {old[column]!r} that the run has at the same inputs. Remove the"
                " row, or declare the function's noise=."
            )
    return False
