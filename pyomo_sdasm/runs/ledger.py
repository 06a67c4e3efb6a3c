"""The record of a run: every sample that was asked for, and every step that was taken."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pyomo_sdasm.acquisition.search import TriedPoints
from pyomo_sdasm.arrays import Array
from pyomo_sdasm.modeling.signature import CHEAP, FIDELITY, TRUE, Signature
from pyomo_sdasm.runs.steps import Step
from pyomo_sdasm.structure.limits import LIMIT

Rows = tuple[list[str], list[list[Any]]]  # the names of a table's columns, and its rows

QUANTITIES = ""  # in `Ledger.units`, in place of a function's name
_HISTORY = ("step", "evaluations", "qoi", "error_estimate", "change", "solve", "iterations", "note")


@dataclass
class Sample:
    """`origin` is design, refine, explore, retry or imported. Only an imported one is free."""

    number: int
    function: str
    inputs: Sequence[float]
    origin: str
    step: int  # the first step that could use it
    status: str = "pending"  # or ok, or failed
    outputs: Sequence[float] | None = None
    cause: str = ""
    forecast: float | None = None  # the error estimate that was expected after it
    quantity: str = ""  # the target for which it was chosen, and to which the forecast refers
    order: int = 0  # of arrival, from 1
    retry_of: int | None = None  # the number of the failed sample that it tries again
    fatal: bool = False  # it failed through a fault that would recur at every point
    derivatives: dict[str, float] = field(default_factory=dict)  # by names such as dCL/dalpha
    rounding: Sequence[float] = ()  # if it came from a table, how far each input may be rounded
    notes: Sequence[str] = ()  # what was chosen or converted in reading its program's output
    replaced: list[dict[str, Any]] = field(default_factory=list)  # before each correction
    fidelity: str = TRUE  # or CHEAP, if it is of the function's cheap code

    @property
    def from_table(self) -> bool:
        return bool(self.rounding)


@dataclass
class Ledger:
    signatures: Sequence[Signature]
    samples: list[Sample] = field(default_factory=list)
    steps: list[Step] = field(default_factory=list)
    counted_after: int = 0  # failures up to this order of arrival no longer stop the run
    notes: list[str] = field(default_factory=list)  # what was chosen or skipped in reading tables
    units: dict[str, dict[str, str]] = field(default_factory=dict)  # by function and by name
    quantities: dict[str, str] = field(default_factory=dict)  # a fingerprint of each, by name
    components: dict[str, str] = field(default_factory=dict)  # likewise, of the model's
    same_model_from: int = 0  # the first step of the model as it is now
    working: list[str] = field(default_factory=list)  # the hashes of the cases that guide samples
    cheap_tables: dict[str, list[list[float]]] = field(default_factory=dict)  # inputs and outputs
    left_out: frozenset[int] = frozenset()  # the numbers of good samples that are not to be used

    @property
    def targets(self) -> list[str]:
        """The quantities' names. Format 1 has one quantity, without a name or a fingerprint."""
        return list(self.quantities) or ["qoi"]

    def follow_quantities(self, quantities: dict[str, str]) -> None:
        """Drop what past steps hold for quantities that have changed. All samples are kept."""
        fingerprints = list(quantities.values())
        old = self.quantities or dict(zip(self.targets, fingerprints))
        if list(old.values())[:1] != fingerprints[:1]:
            self._forget_steps(0)
        was = {mark: name for name, mark in old.items()}
        was_named = {name: was[mark] for name, mark in quantities.items() if mark in was}
        was_named |= {n: n for step in self.steps for n in step.readings if n.startswith(LIMIT)}
        self.steps = [
            replace(step, readings={name: step[before] for name, before in was_named.items()})
            for step in self.steps
        ]
        now_named = {before: name for name, before in was_named.items()}
        for sample in self.samples:
            sample.quantity = now_named.get(sample.quantity, "")
            sample.forecast = sample.forecast if sample.quantity else None
        self.quantities = quantities

    @property
    def comparable_steps(self) -> list[Step]:
        return self.steps[self.same_model_from :]

    def forecasts(self, target: str, step: int) -> list[float]:
        """The bounds that were predicted for a target in a step, one by each new sample."""
        chosen = (s for s in self.samples if (s.quantity, s.step) == (target, step))
        return [sample.forecast for sample in chosen if sample.forecast is not None]

    def signature(self, name: str) -> Signature:
        return next(signature for signature in self.signatures if signature.name == name)

    @property
    def codes(self) -> list[Signature]:
        return [code for function in self.signatures for code in function.codes]

    @property
    def has_cheap_code(self) -> bool:
        return any(function.cheap_cost for function in self.signatures)

    def code_of(self, sample: Sample) -> Signature:
        function = self.signature(sample.function)
        return function.cheaper if sample.fidelity == CHEAP else function

    def select(self, *statuses: str, function: Signature | None = None) -> list[Sample]:
        """Of one function's true or cheap code, or else of all."""
        code = function and (function.name, function.fidelity)
        return [
            sample
            for sample in self.samples
            if sample.status in statuses
            and code in (None, (sample.function, sample.fidelity))
            and sample.number not in self.left_out
        ]

    def points(self, function: Signature, *statuses: str) -> Array:
        rows = [sample.inputs for sample in self.select(*statuses, function=function)]
        return np.array(rows, dtype=float).reshape(-1, len(function.inputs))

    def values(self, function: Signature) -> Array:
        return np.array(
            [sample.outputs for sample in self.select("ok", function=function)], dtype=float
        )

    def gradients(self, function: Signature) -> Array:
        """(good samples, outputs, inputs), with NaN for each that is missing or not declared."""
        samples, names = self.select("ok", function=function), function.derivatives
        shape = len(samples), len(function.outputs), len(function.inputs)
        rows = [[sample.derivatives.get(name, math.nan) for name in names] for sample in samples]
        return np.array(rows, dtype=float).reshape(shape) if names else np.full(shape, np.nan)

    def tried(self, function: Signature) -> TriedPoints:
        """The points taken and those to avoid. A fatal failure is not caused by its point."""
        failed = [sample.inputs for sample in self.standing_failures(function) if not sample.fatal]
        size, taken = len(function.inputs), self.select("ok", "pending", function=function)
        return TriedPoints(
            function.domain,
            taken=self.points(function, "ok", "pending"),
            failed=np.array(failed, dtype=float).reshape(-1, size),
            rounding=np.array([s.rounding or [0.0] * size for s in taken]).reshape(-1, size),
        )

    def standing_failures(self, function: Signature) -> list[Sample]:
        """The failures that have been neither retried nor followed by a success at their point."""
        retried = {sample.retry_of for sample in self.samples}
        good = {tuple(sample.inputs) for sample in self.select("ok", function=function)}
        return [
            sample
            for sample in self.select("failed", function=function)
            if sample.number not in retried and tuple(sample.inputs) not in good
        ]

    def cost(self, *statuses: str) -> float:
        """Of these samples, in true evaluations."""
        own = (s for s in self.samples if s.status in statuses and s.origin != "imported")
        return round(sum(self.code_of(sample).share for sample in own), 9)

    @property
    def asked(self) -> int:
        """The true evaluations of the budget that are no longer whole, finished or not."""
        return math.ceil(self.cost("ok", "failed", "pending"))

    @property
    def evaluations(self) -> int:
        """The finished true ones."""
        finished = (s for s in self.samples if s.status != "pending" and s.origin != "imported")
        return sum(sample.fidelity == TRUE for sample in finished)

    @property
    def is_astray(self) -> bool:
        """Whether the last step's simulation was."""
        return any(step.astray for step in self.steps[-1:])

    @property
    def failures(self) -> list[Sample]:
        """The failed evaluations, without those of imported tables."""
        return [sample for sample in self.select("failed") if sample.origin != "imported"]

    def request(self, function: Signature, point: Any, origin: str) -> Sample:
        number, inputs = len(self.samples) + 1, [float(value) for value in point]
        sample = Sample(number, function.name, inputs, origin, len(self.steps))
        sample.fidelity = function.fidelity
        self.samples.append(sample)
        return sample

    def settle(self, sample: Sample, outputs: Sequence[float] | None, cause: str = "") -> None:
        """Finish a pending sample, as failed if there are no outputs."""
        sample.status = "failed" if outputs is None else "ok"
        sample.outputs, sample.cause = None if outputs is None else list(outputs), cause
        sample.order = 1 + max(other.order for other in self.samples)

    def correct(
        self, sample: Sample, outputs: Sequence[float] | None, cause: str, source: str
    ) -> None:
        """Give a finished sample other outputs, or none. What it had is kept in `replaced`."""
        old = {"values": self.values_of(sample), "cause": sample.cause, "by": source}
        sample.replaced.append(old)
        if sample.status == "ok":
            self._forget_steps(sample.step)
        sample.status = "failed" if outputs is None else "ok"
        sample.outputs, sample.cause = None if outputs is None else list(outputs), cause
        sample.derivatives, sample.notes, sample.fatal = {}, (), False

    def _forget_steps(self, first: int) -> None:
        """Past steps confirm later ones, so drop those that used a wrong value."""
        del self.steps[first:]
        self.same_model_from = min(self.same_model_from, first)
        for sample in self.samples:
            if sample.step > first:
                sample.step, sample.forecast = first, None

    def retry(self, failed: Sample) -> None:
        again = self.request(self.code_of(failed), failed.inputs, "retry")
        again.retry_of = failed.number

    def retries_before(self, sample: Sample) -> int:
        """How many tries at the same point led to this one."""
        if sample.retry_of is None:
            return 0
        return 1 + self.retries_before(self.samples[sample.retry_of - 1])

    def reset_failure_count(self) -> None:
        self.counted_after = max((sample.order for sample in self.samples), default=0)

    def streak(self, function: Signature) -> list[Sample]:
        """The function's failures since its last success and since the count was last reset."""
        since = max([self.counted_after, *(s.order for s in self.select("ok", function=function))])
        failures = [s for s in self.failures if self.code_of(s) == function and s.order > since]
        return sorted(failures, key=lambda sample: sample.order)

    def inputs_of(self, sample: Sample) -> dict[str, float]:
        return dict(zip(self.signature(sample.function).inputs, sample.inputs))

    def point_of(self, sample: Sample) -> str:
        """Its inputs, for a message."""
        return ", ".join(f"{name}={y:.6g}" for name, y in self.inputs_of(sample).items())

    def values_of(self, sample: Sample) -> dict[str, float]:
        """Its outputs and derivatives."""
        outputs = zip(self.signature(sample.function).outputs, sample.outputs or ())
        return dict(outputs) | sample.derivatives

    def note(self, *notes: str) -> None:
        self.notes = list(dict.fromkeys([*self.notes, *notes]))

    def warnings(self) -> Iterator[str]:
        """The notes on how the samples were read."""
        yield from self.notes
        for function in self.codes:
            good = self.select("ok", function=function)
            finished = self.select("ok", "failed", function=function)
            for note in dict.fromkeys(note for sample in finished for note in sample.notes):
                yield f"In the output of {function.title}, {note}."
            given = [name for sample in good for name in sample.derivatives]
            if function.gradients and good and not given:
                yield (
                    f"'{function.name}' has gradients=True, but no sample has a derivative. Give"
                    f" them under names such as {function.derivatives[0]}."
                )
            elif given and not function.gradients and function.fidelity == TRUE:
                yield (
                    f"Samples of '{function.name}' have derivatives, such as {given[0]}, which are"
                    " not used. To use them, declare gradients=True and resume."
                )

    def table(self) -> Rows:
        """The contents of samples.csv."""
        inputs = [name for signature in self.signatures for name in signature.inputs]
        outputs = [name for signature in self.signatures for name in signature.outputs]
        derivatives = [name for signature in self.signatures for name in signature.derivatives]
        names = list(dict.fromkeys(inputs + outputs + derivatives))

        def row(sample: Sample) -> list[Any]:
            cells = self.inputs_of(sample) | self.values_of(sample)
            numbers = [cells.get(name, math.nan) for name in names]
            notes = [sample.status, sample.origin, sample.step, sample.cause]
            return [sample.function, *[sample.fidelity] * two, *numbers, *notes]

        two = self.has_cheap_code
        columns = ["function", *[FIDELITY] * two, *names, "status", "origin", "step", "cause"]
        return columns, [row(sample) for sample in self.samples]

    def history(self) -> Rows:
        """The contents of history.csv. Its plain columns are those of the first target."""
        first, *others = self.targets
        more = [(name, target) for target in others for name in ("qoi", "error_estimate")]

        def row(step: Step) -> list[Any]:
            fields = vars(step) | vars(step[first])
            forecast = next(iter(self.forecasts(first, step.step + 1)), math.nan)
            mesh = [fields["mesh_error"], step.elements or math.nan]
            further = [getattr(step[target], name) for name, target in more]
            return [*map(fields.get, _HISTORY), forecast, *mesh, *further, *[step.cost] * two]

        two = self.has_cheap_code
        titles = [f"{name}[{target}]" for name, target in more] + ["cost"] * two
        return [*_HISTORY, "forecast", "mesh_error", "elements", *titles], [*map(row, self.steps)]
