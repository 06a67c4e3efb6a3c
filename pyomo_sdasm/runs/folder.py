"""The run folder. `run.json` is the record; the CSV files are views of it for people and pandas."""

from __future__ import annotations

import functools
import json
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, get_type_hints

from pyomo_sdasm.errors import InputError
from pyomo_sdasm.evaluation.outcome import describe
from pyomo_sdasm.modeling.signature import Signature
from pyomo_sdasm.runs.ledger import Ledger, Sample
from pyomo_sdasm.runs.steps import Reading, Step
from pyomo_sdasm.runs.writing import write_atomically, write_view

FORMAT = 3
RECORD = "run.json"
EVALUATIONS = "evaluations"

_type_hints = functools.cache(get_type_hints)


@dataclass
class Run:
    """The contents of one folder. Each file is replaced whole, so a crash leaves a valid run."""

    path: Path
    ledger: Ledger
    settings: dict[str, Any]
    model: dict[str, Any] | None = None  # how the command line can load the model again
    summary: dict[str, Any] = field(default_factory=dict)  # of the result; empty while it is stale

    @classmethod
    def read(cls, path: Path) -> Run:
        require_run(path)
        try:
            data = json.loads((path / RECORD).read_bytes())
            if data["format"] <= FORMAT:
                model = data["model"] and dict(data["model"])
                return cls(path, _ledger(data), dict(data["settings"]), model, dict(data["result"]))
        except (ValueError, LookupError, TypeError, AttributeError) as error:
            raise damaged(path, describe(error)) from error
        raise InputError(
            f"{path} has format {data['format']}, from a newer pyomo_sdasm. Upgrade to open it."
        )

    def save(self) -> None:
        ledger = self.ledger
        data = {
            "format": FORMAT,
            "model": self.model,
            "settings": self.settings,
            "functions": [_signature_data(signature) for signature in ledger.signatures],
            "samples": [_sample_data(sample, ledger.targets[0]) for sample in ledger.samples],
            "forgiven": ledger.counted_after,
            "notes": ledger.notes,
            "units": ledger.units,
            "quantities": ledger.quantities,
            "components": ledger.components,
            "same_model_from": ledger.same_model_from,
            "working": ledger.working,
            "cheap_tables": ledger.cheap_tables,
            "steps": [_step_data(step, ledger.targets) for step in ledger.steps],
            "result": self.summary,
        }
        write_atomically(self.path / RECORD, json.dumps(data, allow_nan=False).encode())
        write_view(self.path / "samples.csv", *ledger.table(), sync=False)
        write_view(self.path / "history.csv", *ledger.history(), sync=False)

    def folder_of(self, sample: Sample) -> Path:
        return self.path / EVALUATIONS / f"{sample.number:04d}"

    def require_current(self) -> None:
        """Refuse a record from a backup: a new request would reuse an old evaluation's folder."""
        for folder in (self.path / EVALUATIONS).glob("*"):
            if folder.name.isdecimal() and int(folder.name) > len(self.ledger.samples):
                raise damaged(self.path, f"it is older than {EVALUATIONS}/{folder.name}")


def without_nan(data: dict[str, Any]) -> dict[str, Any]:
    """JSON has no NaN or infinity, so they become null."""

    def plain(value: Any) -> Any:
        if isinstance(value, dict):
            return without_nan(value)
        return None if isinstance(value, float) and not math.isfinite(value) else value

    return {key: plain(value) for key, value in data.items()}


def is_run(path: Path) -> bool:
    return (path / RECORD).is_file()


def require_run(path: Path) -> None:
    if not is_run(path):
        raise InputError(f"{path} is not a run folder: it has no {RECORD}. Give a run's --out.")


def require_unused(path: Path) -> None:
    if is_run(path):
        raise InputError(
            f"{path} already holds a run. Continue it with resume, or choose another folder."
        )
    if path.is_file() or any(not file.name.startswith(".") for file in path.glob("*")):
        raise InputError(f"{path} is not an empty folder. Choose a new one for the run.")


def damaged(path: Path, how: str) -> InputError:
    return InputError(
        f"{path / RECORD} is damaged ({how}). Start a new run from its samples, with --initial"
        f" {path / 'samples.csv'}."
    )


def _ledger(data: dict[str, Any]) -> Ledger:
    """Raises ValueError, LookupError, TypeError or AttributeError if the record is invalid."""
    functions = {entry["name"]: _signature(**entry) for entry in data["functions"]}
    samples = [_entry(Sample, entry) for entry in data["samples"]]
    for number, sample in enumerate(samples, 1):
        if sample.number != number or not _is_valid(sample, functions[sample.function]):
            raise ValueError(f"sample {number} is malformed")
    quantities = {name: str(mark) for name, mark in data.get("quantities", {}).items()}
    notes = [str(note) for note in data.get("notes", ())]
    units = {
        function: {name: str(unit) for name, unit in stated.items()}
        for function, stated in data.get("units", {}).items()
    }
    signatures, counted_after = list(functions.values()), int(data["forgiven"])
    ledger = Ledger(signatures, samples, [], counted_after, notes, units, quantities)
    ledger.components = {name: str(mark) for name, mark in data.get("components", {}).items()}
    ledger.same_model_from = int(data.get("same_model_from", 0))
    ledger.working = [str(key) for key in data.get("working", ())]
    for name, rows in data.get("cheap_tables", {}).items():
        if not all(_are_numbers(row, len(functions[name].columns)) for row in rows):
            raise ValueError(f"the cheap table of '{name}' is malformed")
        ledger.cheap_tables[name] = rows
    ledger.steps = [_step(entry, ledger.targets[0]) for entry in data["steps"]]
    for sample in samples:
        sample.quantity = sample.quantity or ledger.targets[0]
    return ledger


# On disk the first target has no name: its numbers are a step's own, and its samples have "".


def _sample_data(sample: Sample, first: str) -> dict[str, Any]:
    return without_nan(vars(sample) | ({"quantity": ""} if sample.quantity == first else {}))


def _step_data(step: Step, targets: Sequence[str]) -> dict[str, Any]:
    data = vars(step) | vars(step[targets[0]])
    data["hopeless"] = data.pop("certainly_infeasible")
    data["others"] = {
        name: vars(each) for name, each in step.readings.items() if name != targets[0]
    }
    del data["readings"]
    return without_nan(data)


def _step(entry: dict[str, Any], first: str) -> Step:
    own = {name: entry.pop(name, None) for name in vars(Reading())}
    readings = {
        name: _entry(Reading, r) for name, r in ({first: own} | entry.pop("others", {})).items()
    }
    entry["certainly_infeasible"] = entry.pop("hopeless", None)
    return _entry(Step, entry | {"readings": readings})


def _signature_data(signature: Signature) -> dict[str, Any]:
    return {
        key: value for key, value in vars(signature).items() if key not in ("fidelity", "valid")
    }


def _signature(
    name: str, gradients: bool = False, cheap_cost: float | None = None, **lists: Any
) -> Signature:
    tuples: dict[str, Any] = {key: tuple(items) for key, items in lists.items()}
    cost = cheap_cost and float(cheap_cost)
    signature = Signature(name, gradients=bool(gradients), cheap_cost=cost, **tuples)
    size = len(signature.inputs)
    if not (size and _are_numbers(signature.lower, size) and _are_numbers(signature.upper, size)):
        raise ValueError(f"the domain of '{name}' is malformed")
    return signature


def _entry(kind: type, entry: dict[str, Any]) -> Any:
    """A dataclass from JSON, where null stands for a field's default."""
    made = kind(**{name: value for name, value in entry.items() if value is not None})
    types: dict[Any, Any] = {int: int, float: int | float, str: str, bool: bool}
    for name, declared in _type_hints(kind).items():
        if not isinstance(value := getattr(made, name), types.get(declared, object)):
            raise TypeError(f"{name} cannot be {value!r}")
    return made


def _is_valid(sample: Sample, function: Signature) -> bool:
    outputs = len(function.outputs) if sample.status == "ok" else 0
    return (
        sample.status in ("pending", "ok", "failed")
        and sample.fidelity in [code.fidelity for code in function.codes]
        and _are_numbers(sample.inputs, len(function.inputs))
        and _are_numbers(sample.outputs or (), outputs)
        and all(map(math.isfinite, sample.derivatives.values()))
        and (not sample.rounding or _are_numbers(sample.rounding, len(function.inputs)))
        and all(map(math.isfinite, (v for old in sample.replaced for v in old["values"].values())))
        and (sample.retry_of is None or sample.retry_of in range(1, sample.number))
    )


def _are_numbers(values: Sequence[float], count: int) -> bool:
    return len(values) == count and all(map(math.isfinite, values))
