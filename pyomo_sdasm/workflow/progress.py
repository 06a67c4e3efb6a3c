"""A run's progress: how far it has to go, and in Jupyter a table that is updated in place."""

import contextlib
import sys
from collections.abc import Iterator, Sequence
from typing import Any

from pyomo_sdasm.modeling.signature import CHEAP
from pyomo_sdasm.refinement.ask_tell import Study
from pyomo_sdasm.refinement.families.sweep import progress_text
from pyomo_sdasm.results.storage import so_far
from pyomo_sdasm.rows import Row, number, rows_html
from pyomo_sdasm.runs.ledger import Ledger, Sample
from pyomo_sdasm.runs.steps import Step
from pyomo_sdasm.workflow.dispatch import Watcher


@contextlib.contextmanager
def notebook_progress(shown: Study) -> Iterator[Watcher]:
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

    def solving(done: int, count: int) -> None:
        handle.update(_shown([*rows, ("solving", progress_text(done, count))]), raw=True)

    shown.sweeper.progress = solving
    try:
        yield watch
    except BaseException:
        handle.update(_shown([*rows, ("status", "stopped before its end")]), raw=True)
        raise
    handle.update(_shown(rows[:1]), raw=True)  # the result has the rest


def _rows(study: Study) -> Iterator[Row]:
    ledger = study.ledger
    yield "evaluations", f"{ledger.evaluations} of at most {study.settings.budget}"
    if failed := ledger.failures:
        yield "failed", f"{len(failed)}. The last: {failed[-1].cause}"
    for step in ledger.steps[-1:]:
        first = step[ledger.targets[0]]
        yield "qoi", f"{first.qoi:.10g}" if step.solve == "solved" else f"{step.solve}: {step.note}"
        yield "error estimate", number(first.error_estimate, ".2g")
        yield from further_targets(study, step)
    if forecast := so_far(study.run)._to_go():
        yield "to go", str(forecast)


def further_targets(study: Study, step: Step) -> Iterator[Row]:
    """The quantities after the first, and the limit or case that is furthest from its tolerance."""
    for name in study.ledger.targets[1:] if step.solve == "solved" else ():
        yield name, f"{step[name].qoi:.10g}, error estimate {step[name].error_estimate:.2g}"
    targets = [*study.case.limits, *(study.state.further if study.state else ())]
    unmet = [t for t in targets if t.tolerance and not t.surrogate_meets(step[t.name])]
    if unmet and step.solve == "solved":
        worst = max(unmet, key=lambda target: target.urgency(step[target.name]))
        yield worst.title, f"{worst.urgency(step[worst.name]):.2g} times its tolerance"


def point(ledger: Ledger, samples: Sequence[Sample]) -> str:
    """One sample by its inputs, or several by their number."""
    if len(samples) > 1:
        return f"{len(samples)} points"
    inputs = " ".join(f"{name}={y:.4g}" for name, y in ledger.inputs_of(samples[0]).items())
    inputs += " (cheap)" * (samples[0].fidelity == CHEAP)
    return f"{samples[0].function}: {inputs}" if ledger.signatures[1:] else inputs


def _shown(rows: Sequence[Row]) -> dict[str, Any]:
    text = "\n".join(f"{label}: {text}" for label, text in rows)
    return {"text/html": rows_html(rows), "text/plain": text}
