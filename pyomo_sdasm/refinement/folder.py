"""The run folder. `run.json` is the record; the CSV files are views of it for people and pandas."""

from __future__ import annotations

import contextlib
import io
import json
import math
import zipfile
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import filelock
import numpy as np

from pyomo_sdasm.errors import InputError
from pyomo_sdasm.evaluation.writing import write_atomically, write_csv
from pyomo_sdasm.modeling.problem import Signature
from pyomo_sdasm.nlp.scaled import Point
from pyomo_sdasm.refinement.ledger import Ledger, Sample, Step

FORMAT = 1

_LOCK = ".lock"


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
        file = _record_of(path)
        try:
            data = json.loads(file.read_text("utf-8"))
            if data["format"] > FORMAT:
                raise InputError(
                    f"{path} has format {data['format']}, from a newer pyomo_sdasm. Upgrade to open it."
                )
            signatures = [
                Signature(**{k: v if k == "name" else tuple(v) for k, v in function.items()})
                for function in data["functions"]
            ]
            steps = [
                Step(**{k: v for k, v in step.items() if v is not None}) for step in data["steps"]
            ]
            ledger = Ledger(signatures, [Sample(**sample) for sample in data["samples"]], steps)
            return cls(path, ledger, data["settings"], data["model"], data["result"])
        except InputError:
            raise
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise InputError(
                f"{file} is damaged ({type(error).__name__}: {error}). Start a new run from its"
                f" samples with --initial {path / 'samples.csv'}."
            ) from error

    def save(self) -> None:
        ledger = self.ledger
        data = {
            "format": FORMAT,
            "model": self.model,
            "settings": self.settings,
            "functions": [asdict(signature) for signature in ledger.signatures],
            "samples": [vars(sample) for sample in ledger.samples],
            "steps": [without_nan(vars(step)) for step in ledger.steps],
            "result": self.summary,
        }
        write_atomically(self.path / "run.json", json.dumps(data, allow_nan=False).encode())
        write_csv(self.path / "samples.csv", *ledger.table())
        write_csv(self.path / "history.csv", *ledger.history())

    def folder_of(self, sample: Sample) -> Path:
        return self.path / "evaluations" / f"{sample.number:04d}"

    def require(self, signatures: Sequence[Signature]) -> None:
        """Refuse a model whose functions are no longer the ones that were sampled."""

        def ports(functions: Sequence[Signature]) -> str:
            return "; ".join(
                f"{f.name}({', '.join(f.inputs)}) -> {', '.join(f.outputs)}" for f in functions
            )

        if ports(signatures) != ports(self.ledger.signatures):
            change = f"were {ports(self.ledger.signatures)} and are now {ports(signatures)}"
        elif any(
            (a.lower, a.upper) != (b.lower, b.upper)
            for a, b in zip(signatures, self.ledger.signatures)
        ):
            change = "have other domains now"
        else:
            self.ledger.signatures = signatures
            return
        raise InputError(
            f"The model has changed since {self.path} began: its component functions {change}."
            f" Restore the model, or start a new run with --initial {self.path / 'samples.csv'}."
        )

    def keep_starts(self, step: int, before: Point | None, after: Point | None) -> None:
        """The warm starts of this step and the next, so that a resumed run repeats no choice."""
        arrays: dict[str, Any] = {}
        for number, point in ((step, before), (step + 1, after)):
            if point is not None:
                arrays |= {f"x{number}": point.x, f"y{number}": point.multipliers}
        np.savez(buffer := io.BytesIO(), **arrays)
        write_atomically(self.path / "starts.npz", buffer.getvalue())

    def start(self, step: int, shape: tuple[int, int]) -> Point | None:
        """Nothing if the file is lost or the mesh has changed: the step then starts cold."""
        try:
            with np.load(self.path / "starts.npz", allow_pickle=False) as arrays:
                x, y = arrays[f"x{step}"], arrays[f"y{step}"]
        except (OSError, KeyError, ValueError, EOFError, zipfile.BadZipFile):
            return None
        return Point(x, y) if (len(y), len(x)) == shape else None


def without_nan(data: dict[str, Any]) -> dict[str, Any]:
    """JSON has no NaN or infinity, so they become null."""
    return {
        k: None if isinstance(v, float) and not math.isfinite(v) else v for k, v in data.items()
    }


def is_run(path: Path) -> bool:
    return (path / "run.json").is_file()


def _record_of(path: Path) -> Path:
    if not is_run(path):
        raise InputError(
            f"{path} is not a run folder: it has no run.json. Give the --out of a run."
        )
    return path / "run.json"


def require_unused(path: Path) -> None:
    if is_run(path):
        raise InputError(
            f"{path} already holds a run. Continue it with resume, or choose another folder."
        )
    if path.exists() and (
        not path.is_dir() or any(not f.name.startswith(".") for f in path.iterdir())
    ):
        raise InputError(f"{path} is not an empty folder. Choose a new one for the run.")


@contextlib.contextmanager
def locked(path: Path, new: bool) -> Iterator[None]:
    """One process at a time may change a folder. The system frees the lock if that process dies."""
    if new:
        path.mkdir(parents=True, exist_ok=True)
    else:
        _record_of(path)
    lock = filelock.FileLock(path / _LOCK, timeout=0)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise InputError(
            f"Another process is working in {path}. Wait for it, or stop it."
        ) from None
    try:
        if new:
            require_unused(path)
        yield
    finally:
        lock.release()
