"""Updating a run when its model's functions have changed, or refusing the change."""

import functools
import hashlib
import re
from collections.abc import Iterator, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pyomo.core as pyo

from pyomo_sdasm.errors import InputError, quoted
from pyomo_sdasm.evaluation.command import Command
from pyomo_sdasm.evaluation.outcome import Outcome
from pyomo_sdasm.evaluation.run_once import Truth
from pyomo_sdasm.modeling.signature import Signature
from pyomo_sdasm.runs.folder import Run
from pyomo_sdasm.runs.ledger import Ledger
from pyomo_sdasm.runs.outcomes import apply_rereads, reread_outputs
from pyomo_sdasm.tables.units import is_same_unit


def follow_model(
    run: Run,
    functions: Sequence[Signature],
    units: dict[str, dict[str, str]],
    truths: Mapping[Signature, Truth | None],
    reread: bool,
) -> None:
    """Bring the record in line with the model, or refuse. No program is run.

    Whether a parser has changed cannot be detected, so `reread` reads all stored output again.
    """
    ledger = run.ledger
    if [(f.name, f.inputs) for f in ledger.signatures] != [(f.name, f.inputs) for f in functions]:
        detail = ", and --name NEW=OLD for a renamed input or --constant NAME=X for a new one"
        raise _refusal(run, _compared(ledger.signatures, functions), detail)
    for old, new in zip(ledger.signatures, functions):
        _require_same_units(run, new, units[new.name])
        _require_no_narrower(run, old, new)
        if not new.cheap_cost and ledger.select("ok", "failed", "pending", function=old.cheaper):
            raise _refusal(run, f"'{old.name}' had a cheap_cost, and now has none", "")
    ledger.units = units
    for old, new in zip(ledger.signatures, functions):
        changed = old.outputs != new.outputs
        found = {c: reread_outputs(run, c, truths[c]) for c in new.codes if reread or changed}
        for code in new.codes if changed else ():
            _change_outputs(run, old, code, found[code])
        ledger.signatures = [new if f is old else f for f in ledger.signatures]
        for code, outcomes in found.items():
            if isinstance(truth := truths[code], Command):
                apply_rereads(run, truth, outcomes)


def follow_components(ledger: Ledger, model: Any) -> None:
    """Note what has changed in the model. Earlier steps then say nothing of this one's error."""
    old, ledger.components = ledger.components, fingerprints(dict(_component_texts(model)))
    changed = [
        name for name in old | ledger.components if old.get(name) != ledger.components.get(name)
    ]
    if old and changed and ledger.steps:
        current = ledger.steps[-1].samples == len(ledger.select("ok"))  # it will be taken again
        ledger.same_model_from = len(ledger.steps) - current
        ledger.note(
            f"The model has changed since the run began, in {quoted(changed)}. The history before"
            f" step {ledger.same_model_from} is of the earlier model. All samples are still used."
        )


def _component_texts(model: Any) -> Iterator[tuple[str, str]]:
    """What defines the problem. Initial guesses are left out."""

    def text(member: Any) -> str:
        if getattr(member, "is_variable_type", bool)():
            parts = [*member.bounds, member.value if member.fixed else None]
        else:
            content = member.expr if hasattr(member, "expr") else getattr(member, "value", member)
            parts = [content, getattr(member, "sense", None)]
        return " ".join(str(float(part) if isinstance(part, Real) else part) for part in parts)

    # A Python callback is printed with a last argument that differs from one process to the next.
    ends = [
        f", {f(0).args[-1]})"
        for f in model.component_objects(pyo.ExternalFunction)
        if len(f(0).args) > 1
    ]
    kinds = (pyo.Param, pyo.Var, pyo.Expression, pyo.Constraint, pyo.Objective)
    for component in model.component_objects(kinds, active=True):
        members = component.sparse_items() if component.ctype is pyo.Param else component.items()
        texts = (f"{index}: {text(m)}" for index, m in members if getattr(m, "active", True))
        yield (
            component.name,
            functools.reduce(lambda s, end: s.replace(end, ")"), ends, " + ".join(texts)),
        )


def fingerprints(expressions: Mapping[str, Any]) -> dict[str, str]:
    """A hash of each expression. It ignores the order of a sum, since that of a set may vary."""

    def fingerprint(expression: Any) -> str:
        terms = re.split(r" \+ |[()]", str(getattr(expression, "expr", expression)))
        return hashlib.sha256(" ".join(sorted(filter(None, terms))).encode()).hexdigest()[:16]

    return {name: fingerprint(expression) for name, expression in expressions.items()}


def _require_same_units(run: Run, function: Signature, units: Mapping[str, str]) -> None:
    for name in function.columns:
        was, now = run.ledger.units.get(function.name, {}).get(name), units.get(name)
        if was and now and not is_same_unit(was, now):
            change = f"'{name}' in '{function.name}' was in {was} and is now in {now}"
            raise _refusal(run, change, f", from a copy with the title '{name} [{was}]'")


def _require_no_narrower(run: Run, old: Signature, new: Signature) -> None:
    for name, was, now in zip(old.inputs, zip(old.lower, old.upper), zip(new.lower, new.upper)):
        if not np.allclose(np.clip(was, *now), was, rtol=1e-12, atol=0):
            change = f"the domain of '{name}' in '{old.name}' was {was} and is now {now}"
            raise _refusal(run, f"{change}, and it may only be widened", "")


def _change_outputs(
    run: Run, old: Signature, new: Signature, outcomes: Mapping[int, Outcome]
) -> None:
    """Each good sample must have the new outputs, in the record or in its program's kept output."""
    kept = new.possible_derivatives
    for sample in run.ledger.select("ok", function=new):
        outcome, had = outcomes.get(sample.number, Outcome(None)), run.ledger.values_of(sample)
        values = (outcome.values or {}) | had
        if missing := [name for name in new.outputs if name not in values]:
            why = f" ({outcome.cause})" if outcome.cause else ""
            change = (
                f"{_compared([old], [new])}, but sample {sample.number} has no {missing[0]}{why}"
            )
            detail = f" --name {missing[0]}=OLD if it is only renamed, or else with no samples"
            raise _refusal(run, change, detail)
        if had.keys() - {*new.outputs, *kept}:
            sample.replaced.append({"values": had, "cause": "", "by": "a change of the outputs"})
        sample.outputs = [values[name] for name in new.outputs]
        sample.derivatives = {name: values[name] for name in kept if name in values}


def _compared(old: Sequence[Signature], new: Sequence[Signature]) -> str:
    were, are = (
        "; ".join(f"{f.name}({', '.join(f.inputs)}) -> {', '.join(f.outputs)}" for f in functions)
        for functions in (old, new)
    )
    return f"its component functions were {were} and are now {are or 'none'}"


def _refusal(run: Run, change: str, detail: str) -> InputError:
    return InputError(
        f"The model has changed since {run.path} began: {change}. Restore the model, or start a"
        f" new run with --initial {run.path / 'samples.csv'}{detail}."
    )
