"""A run's progress: how far it has to go, and in Jupyter a table that is updated in place."""

import contextlib
import sys
from collections.abc import Iterator, Sequence
from typing import Any

import pandas as pd

from pyomo_sdasm.refinement.ask_tell import Study
from pyomo_sdasm.runs.ledger import Sample
from pyomo_sdasm.summaries.forecast import Forecast, forecast_from
from pyomo_sdasm.summaries.notebook import rows_html
from pyomo_sdasm.summaries.rows import Row, further_quantities, number, point
from pyomo_sdasm.workflow.dispatch import Watcher


@contextlib.contextmanager
def notebook_progress() -> Iterator[Watcher]:
    """A watcher, which does nothing outside a notebook. IPython is never imported for it."""
    ipython = sys.modules.get("IPython")
    if not hasattr(ipython and ipython.get_ipython(), "kernel"):
        yield lambda study, running: None
        return
    from IPython.display import display

    handle = display(_shown([("status", "starting")]), raw=True, display_id=True)
    rows: list[Row] = []

    def watch(study: Study, running: Sequence[Sample]) -> None:
        rows[:] = _rows(study)
        busy = [("evaluating", point(study.ledger, running))] if running else []
        handle.update(_shown(rows + busy), raw=True)

    try:
        yield watch
    except BaseException:
        handle.update(_shown([*rows, ("status", "stopped before its end")]), raw=True)
        raise
    handle.update(_shown(rows[:1]), raw=True)  # the result has the rest


def still_to_go(study: Study) -> Forecast | None:
    """None for a run without a tolerance."""
    if not (study.settings.rtol or study.settings.atol):
        return None
    columns, steps = study.ledger.history()
    imported = sum(sample.origin == "imported" for sample in study.ledger.samples)
    return forecast_from(pd.DataFrame(steps, columns=columns), imported, study.settings.tolerance)


def _rows(study: Study) -> Iterator[Row]:
    ledger = study.ledger
    yield "evaluations", f"{ledger.evaluations} of at most {study.settings.budget}"
    if failed := [sample for sample in ledger.select("failed") if sample.origin != "imported"]:
        yield "failed", f"{len(failed)}. The last: {failed[-1].cause}"
    if ledger.steps:
        step = ledger.steps[-1]
        yield "qoi", f"{step.qoi:.10g}" if step.solve == "solved" else f"{step.solve}: {step.note}"
        yield "error estimate", number(step.error_estimate, ".2g")
        yield from further_quantities(step)
    if forecast := still_to_go(study):
        yield "to go", str(forecast)


def _shown(rows: Sequence[Row]) -> dict[str, Any]:
    text = "\n".join(f"{label}: {text}" for label, text in rows)
    return {"text/html": rows_html(rows), "text/plain": text}
