"""What a run gives: numbers, messages and DataFrames."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pyomo_sdasm.errors import InputError, listed
from pyomo_sdasm.modeling.signature import Signature
from pyomo_sdasm.results.case_results import Cases, Outcome, table_data
from pyomo_sdasm.results.forecast import Forecast, forecast_from
from pyomo_sdasm.results.limit_table import limit_table
from pyomo_sdasm.results.prediction import predicted
from pyomo_sdasm.results.solution_tables import Response, Solved
from pyomo_sdasm.results.time_tables import PHASE
from pyomo_sdasm.rows import Row, number, ranges, rows_html
from pyomo_sdasm.runs.folder import without_nan
from pyomo_sdasm.runs.settings import ByName, Tolerances
from pyomo_sdasm.surrogates.interpolant import KernelSurrogate

FAILURES = ("infeasible", "unbounded", "solve_failed", "evaluation_failed")
NUMBERS = ("qoi", "error_estimate", "mesh_error")

_SHARED_BY_CASES = (
    "evaluations",
    "cost",
    "samples",
    "roles",
    "units",
    "_signatures",
    "_surrogates",
    "_context",
)
SHOWN = 8  # parameters and limits, in a summary


@dataclass(frozen=True)
class Context:
    """What a report says of a result besides its numbers and tables.

    A folder of format 1, or of a run that is still going, gives only the tolerance and seed.
    """

    rtol: ByName = None
    atol: ByName = None
    seed: int | None = None
    budget: int | None = None
    model: str = ""
    source: str = ""  # the model's file and --set options, in a run of the command line
    quantity: str = ""
    ncp: Sequence[int] = ()  # for each phase: an element ends on every ncp-th row of its trajectory
    first_nfe: Sequence[int] = ()  # for each phase, before the mesh was adapted
    suspects: Sequence[int] = ()  # the numbers of the samples that disagree with their neighbours
    quantities: Sequence[str] = ()  # their names, even while there is no solution
    limited: Mapping[str, str] = field(default_factory=dict)  # by limit, the trajectory's column
    amplification: float | None = None  # of a disturbance, in a control problem without feedback

    @property
    def tolerance(self) -> Tolerances:
        return Tolerances(self.rtol, self.atol)


def _quantity_table(rows: Mapping[str, Sequence[float | None]]) -> pd.DataFrame:
    index = pd.Index(list(rows), name="quantity")
    return pd.DataFrame(list(rows.values()), index, ["value", *NUMBERS[1:]], dtype=float)


@dataclass(frozen=True, repr=False, eq=False)
class Result:
    """The outcome of `refine` or `solve`. Where there is no valid solution, `qoi` is NaN.

    Attributes:
        status: Why it stopped: converged, budget_spent, no_information, mesh_limit, solved,
            waiting, unfinished, infeasible, unbounded, solve_failed or evaluation_failed.
        message: The same in a sentence.
        qoi: The quantity of interest; of several, the first.
        error_estimate: Of the surrogate's effect on `qoi`; absolute, in the same units.
        mesh_error: An estimate of the mesh's effect, or NaN if none was made.
        evaluations: How many true evaluations were spent.
        cost: Those, plus each evaluation of a cheap code times its `cheap_cost`.
        warnings: What to know before trusting the answer.
        history: A row for each step.
        samples: A row for each evaluation, failed and imported ones too.
        trajectory: Physical time, any `phase`, then the model's variables and named Expressions.
        costates: Time, then d(objective)/d(state); for a simulation, d(qoi)/d(state).
        sensitivity: For each function, `place` and time, its inputs and each output's weight:
            d(qoi) per unit of error there. Divide by `quadrature` for a density in time.
        parameters: The scalar variables.
        roles: For each of the trajectory's columns: time, phase, state, control, algebraic,
            output, input or expression.
        units: By column, and for "qoi", where the model gives them.
        quantities: By name, the value, error_estimate and mesh_error of each quantity.
        widest_gap: By function, each input's range on the widest stretch of the trajectory that
            matters and has no sample. A feature that fits into it may have been missed.
        limits: By name, each bound and inequality that a true function affects: its bound, its
            worst value, the time of that, the margin, the value's error_estimate, and the side.
        trajectory_errors: The rows and columns of `trajectory`, with the error of each value from
            the surrogates and the mesh together. The time and the phase are as there.
        parameter_errors: Likewise, for each of `parameters`.
        derivatives: A row for each quantity, with its derivative by each mutable Param and fixed
            value, such as "mass" or "v[0]".
        cases: The problem's cases, each with its status, its quantities, their errors from the
            surrogates and the mesh together, the margins of the nearest limits, and any cause.
    """

    status: str
    message: str
    qoi: float = math.nan
    error_estimate: float = math.nan
    mesh_error: float = math.nan
    evaluations: int = 0
    warnings: Sequence[str] = ()
    history: pd.DataFrame = field(default_factory=pd.DataFrame)
    samples: pd.DataFrame = field(default_factory=pd.DataFrame)
    trajectory: pd.DataFrame = field(default_factory=pd.DataFrame)
    costates: pd.DataFrame = field(default_factory=pd.DataFrame)
    sensitivity: pd.DataFrame = field(default_factory=pd.DataFrame)
    parameters: Mapping[str, float] = field(default_factory=dict)
    roles: Mapping[str, str] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)
    quantities: pd.DataFrame = field(default_factory=lambda: _quantity_table({}))
    widest_gap: Mapping[str, Mapping[str, Sequence[float]]] = field(default_factory=dict)
    limits: pd.DataFrame = field(default_factory=lambda: limit_table({}))
    trajectory_errors: pd.DataFrame = field(default_factory=pd.DataFrame)
    parameter_errors: Mapping[str, float] = field(default_factory=dict)
    derivatives: pd.DataFrame = field(default_factory=pd.DataFrame)
    cases: pd.DataFrame = field(default_factory=pd.DataFrame)
    cost: float = 0.0
    _cases: Cases = field(default_factory=Cases)
    _folder: Path | None = None
    _model: str = ""  # as the command line names it
    _limit_curves: pd.DataFrame = field(default_factory=pd.DataFrame)
    _signatures: Sequence[Signature] = ()
    _surrogates: Callable[[], Sequence[Any]] = tuple
    _solved: Solved | None = None
    _context: Context = field(default_factory=Context)

    def __repr__(self) -> str:
        return (
            f"Result(status={self.status!r}, qoi={self.qoi:.10g},"
            f" error_estimate={self.error_estimate:.2g}, evaluations={self.evaluations})"
        )

    def _repr_html_(self) -> str:
        status = "status", f"{self.status}. {self.message}"
        limits = [("limit", " ".join(filter(None, cells))) for cells in self._limit_rows(True)]
        return rows_html([status, *self._rows(), *limits, *(("warning", w) for w in self.warnings)])

    def _rows(self) -> Iterator[Row]:
        def amount(value: float, form: str, name: str = "qoi") -> str:
            return f"{number(value, form)} {self.units.get(name, '')}".rstrip()

        for name, (value, estimate, mesh_error) in self.quantities.iterrows():
            errors = {"error estimate": estimate} if self.status != "solved" else {}
            errors |= {"mesh error": mesh_error} if math.isfinite(mesh_error) else {}
            if len(self.quantities) > 1:
                texts = (f"{kind} {error:.2g}" for kind, error in errors.items())
                yield name, ", ".join([amount(value, ".10g", name), *texts])
            else:
                yield "qoi", amount(value, ".10g")
                yield from ((kind, amount(error, ".2g")) for kind, error in errors.items())
        for name, value in list(self.parameters.items())[:SHOWN]:
            error = f", error {self.parameter_errors[name]:.2g}" if self.parameter_errors else ""
            yield name, amount(value, ".7g", name) + error
        for function, gap in self.widest_gap.items():
            yield "widest gap", f"{function}: {ranges(gap)}"
        yield from self._case_rows()
        yield "evaluations", str(self.evaluations)
        if self.cost > self.evaluations:
            yield "cost", f"{self.cost:.4g} true evaluations, with those of the cheap code"
        if forecast := self._to_go():
            yield "to go", str(forecast)

    def _case_rows(self) -> Iterator[Row]:
        if len(self.cases):
            counts = self.cases["status"].value_counts().items()
            yield "cases", ", ".join(f"{count} {status}" for status, count in counts)
        for name in self._context.quantities if len(self.cases) else ():
            if len(values := self.cases[name].dropna()):
                span = f"from {values.min():.6g} to {values.max():.6g} {self.units.get(name, '')}"
                error = self.cases[f"{name}_error"].max()
                yield "", f"{name} {span.rstrip()}, largest error {error:.2g}"

    def _limit_rows(self, labelled: bool = False) -> Iterator[list[str]]:
        """The nearest limits as cells: name, bound, worst value, time, margin and error."""
        labels = ["worst ", "at ", "margin ", "± "] if labelled else [""] * 4
        for name, row in self.limits.head(SHOWN).iterrows():
            sign, unit = "<=" if row["side"] == "upper" else ">=", self.units.get(name, "")
            numbers = map(number, row.iloc[1:5], (".6g", ".5g", ".3g", ".2g"))
            bound = f"{sign} {row['bound']:.6g} {unit}".rstrip()
            yield [name, bound, *(label + text for label, text in zip(labels, numbers))]

    def _to_go(self) -> Forecast | None:
        """For a run that has a tolerance, and could meet it by going on."""
        if self._context.tolerance and self.status in ("budget_spent", "waiting", "unfinished"):
            imported = (self.samples["origin"] == "imported").sum()
            tolerances = [self._context.tolerance[name] for name in self._context.quantities]
            return forecast_from(self.history, imported, tolerances)
        return None

    def to_dict(self) -> dict[str, Any]:
        """The numbers and messages as plain data for JSON, with None in place of NaN.

        Of `trajectory_errors` it has the largest in each column.
        """
        names = ("status", "message", *NUMBERS, "evaluations", "cost")
        plain = without_nan({name: getattr(self, name) for name in names})
        if list(self.quantities.index) not in ([], ["qoi"]):
            plain["quantities"] = without_nan(self.quantities.to_dict("index"))
        if self.widest_gap:
            plain["widest_gap"] = dict(self.widest_gap)
        if len(self.limits):
            plain["limits"] = without_nan(self.limits.to_dict("index"))
        if self.parameter_errors:
            plain["parameter_errors"] = without_nan(dict(self.parameter_errors))
        if len(self.trajectory_errors):
            varying = [name for name, role in self.roles.items() if role not in ("time", "phase")]
            plain["trajectory_errors"] = without_nan(
                self.trajectory_errors[varying].max().to_dict()
            )
        if self.derivatives.size:
            plain["derivatives"] = without_nan(self.derivatives.to_dict("index"))
        if len(self.cases):
            plain["cases"] = table_data(self.cases)
        return plain | {
            "parameters": without_nan(dict(self.parameters)),
            "warnings": list(self.warnings),
        }

    def case(self, label: Any) -> "Result":
        """One of `cases`, by its label in that table's index.

        For a result from `load`, it has the quantities, limits, parameters and trajectory alone.
        """
        if label not in self.cases.index:
            known = (
                f"Its labels are {listed(map(repr, self.cases.index), 5)}"
                if len(self.cases)
                else "It has none"
            )
            raise InputError(f"This result has no case {label!r}. {known}.")
        k = self.cases.index.get_loc(label)
        status, cause = self.cases[["status", "cause"]].iloc[k]
        outcome = (self._cases.outcomes() or [Outcome(status)] * (k + 1))[k]
        shared = {name: getattr(self, name) for name in _SHARED_BY_CASES}
        blank = Result(
            status, cause or f"Case {label!r}.", warnings=[cause] * bool(cause), **shared
        )
        if outcome.quantities and self._cases.solved:
            blank = self._cases.solved(blank, k)
        elif outcome.quantities:
            trajectory = pd.DataFrame(outcome.trajectory, columns=list(outcome.columns))
            if self.roles.get(PHASE) == PHASE:
                counts = [
                    (len(ends) - 1) * n + 1 for ends, n in zip(outcome.ends, self._context.ncp)
                ]
                trajectory.insert(1, PHASE, np.repeat(self.trajectory[PHASE].unique(), counts))
            blank = replace(blank, trajectory=trajectory, parameters=dict(outcome.parameters))
        return replace(
            with_quantities(blank, outcome.quantities), limits=limit_table(outcome.limits)
        )

    def predict(
        self, points: pd.DataFrame, function: str | None = None, *, errors: bool = False
    ) -> pd.DataFrame:
        """A refined surrogate's outputs at `points`. It is accurate only near the trajectory.

        With `errors`, a column such as "CL_error" follows for each output.
        """
        signature, surrogate = self._surrogate(function)
        return predicted(signature.inputs, signature.outputs, surrogate, points, errors)

    def response(
        self, change: Callable[..., Mapping[str, float]], function: str | None = None
    ) -> Response:
        """How the solution would move if `change(**inputs)` were added to a function's outputs."""
        return self._live().response(self._index(function), change)

    def model(self) -> Any:
        """A discretised copy of the Pyomo model that holds the solution, with its grey boxes."""
        return self._live().model()

    def _live(self) -> Solved:
        if self._solved is None:
            raise InputError(
                f"This result ({self.status}) has no solved Pyomo model. For a stored run, get one"
                " with resume(problem, folder)."
            )
        return self._solved

    def _index(self, function: str | None) -> int:
        names = [signature.name for signature in self._signatures]
        if function is None and len(names) == 1:
            return 0
        if function not in names:
            raise InputError(f"Name one of the component functions: {', '.join(names)}.")
        return names.index(function)

    def _surrogate(self, function: str | None) -> tuple[Signature, KernelSurrogate]:
        if not (surrogates := self._surrogates()):
            raise InputError(
                f"This result ({self.status}) has no surrogate. Refine the problem first."
            )
        index = self._index(function)
        return self._signatures[index], surrogates[index]


def with_quantities(result: Result, rows: Mapping[str, Sequence[float | None]]) -> Result:
    """From the NUMBERS of each quantity, by name. Those of the first are the result's own."""
    table = _quantity_table(rows)
    qoi, estimate, mesh_error = table.iloc[0].tolist() if rows else [math.nan] * 3
    return replace(
        result, qoi=qoi, error_estimate=estimate, mesh_error=mesh_error, quantities=table
    )
