"""What to type to go on with a run that has not converged."""

from contextlib import suppress
from pathlib import Path

from pyomo_sdasm.results.result import FAILURES, Result
from pyomo_sdasm.rows import in_a_command


def next_command(result: Result) -> str:
    """For the command line if the run began there, and otherwise for Python. Empty if none."""
    status, context, folder = result.status, result._context, result._folder
    if context.budget is None or status not in (*FAILURES, "budget_spent", "waiting", "unfinished"):
        return ""
    more = max(result.evaluations // 2, 5)
    is_spent = status == "budget_spent" or result.evaluations >= context.budget
    budget = context.budget + more if is_spent else 0
    if folder is None:
        return f"sd.refine(problem, budget={more}, initial=result.samples)"
    with suppress(ValueError):
        folder = folder.relative_to(Path.cwd())
    if not context.source:
        both = f"problem, {str(folder)!r}"
        if status == "waiting":
            return f"sd.ask({both}), then sd.tell({both}, results)"
        return f"sd.resume({both}{f', budget={budget}' * bool(budget)})"
    if status == "waiting":
        model, out = map(in_a_command, (result._model, folder))
        return f"sdasm ask {model} --out {out}, then sdasm tell {out} results.csv"
    return f"sdasm resume {in_a_command(folder)}{f' --budget {budget}' * bool(budget)}"
