"""A problem's cases, as the user gives them, checked against the model."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pyomo_sdasm.errors import InputError, quoted
from pyomo_sdasm.modeling.problem import Problem
from pyomo_sdasm.structure.series import unit_of
from pyomo_sdasm.tables.columns import first_texts, read_columns
from pyomo_sdasm.tables.names import split_title
from pyomo_sdasm.tables.sources import Table
from pyomo_sdasm.transcription.settings import members_of, named, require_fixed

MAX_CASES = 100_000

_LABEL = re.compile(r"|case|label|name|id|index|run|no\.?|#", re.IGNORECASE)
_SUMMARY = re.compile(r"(total|sum|mean|average)s?:?", re.IGNORECASE)


def with_case_table(problem: Problem) -> Problem:
    """With its cases as a DataFrame of finite numbers."""
    if (given := problem.cases) is None:
        return problem
    notes: list[str] = []
    if not isinstance(given, pd.DataFrame):
        given, notes = _read(given if isinstance(given, Table) else Table(given), problem.model)
    if not (len(given) and len(given.columns)):
        raise InputError("The table of cases has no rows or no columns. Fill it, or leave it out.")
    if len(given) > MAX_CASES:
        raise InputError(f"There are {len(given)} cases, and the limit is {MAX_CASES:,}.")
    for kind, labels in (("label", given.index), ("column", given.columns)):
        if labels.has_duplicates:
            raise InputError(f"The cases have the {kind} {labels[labels.duplicated()][0]!r} twice.")
    given = given.rename(columns=str)
    require_fixed(problem.model, given.columns)
    ours = {"status", "cause", *(n + end for n in problem._quantities for end in ("", "_error"))}
    if clashing := ours.intersection(given.columns):
        raise InputError(f"{quoted(clashing)} is a column of the results too. Rename the quantity.")
    numbers = given.apply(_numbers)
    for row, column in np.argwhere(~np.isfinite(numbers.to_numpy()))[:1]:
        cell = given.iloc[row, column]
        raise InputError(
            f"Case {given.index[row]!r} has {'no value' if pd.isna(cell) else repr(cell)} for"
            f" {given.columns[column]!r}. Give a finite number, or remove the row."
        )
    plan = replace(problem._plan, notes=(*problem._plan.notes, *(f"{note}." for note in notes)))
    return replace(problem, cases=numbers, _plan=plan)


def _numbers(column: pd.Series) -> pd.Series:
    """NaN for all else. pandas would turn a time into nanoseconds, or drop an imaginary part."""
    column = column.astype(str) if column.dtype.kind in "cmM" else column
    return pd.to_numeric(column, errors="coerce").astype(float)


def _read(table: Table, model: Any) -> tuple[pd.DataFrame, list[str]]:
    found = (_name_in(model, text) for text in sorted(first_texts(table)))
    names = [*filter(None, found), *(table.names or ()), *(table.constants or ())]
    if not names:
        raise InputError(
            f"No title in {table.title} names a mutable Param or a fixed variable of the model."
            " Write names as Pyomo prints them, such as mass or v[0]."
        )
    columns = read_columns(table, {name: _unit(model, name) for name in names})
    titles, frame = list(columns.others), columns.numbers
    if titles and _LABEL.fullmatch(titles[0]):
        frame.index = pd.Index(columns.others[titles[0]], name=titles.pop(0) or None)
    for title in (title for title in titles if title or any(columns.others[title])):
        members_of(model, title)  # which refuses it
    if len(frame) > 1 and _SUMMARY.fullmatch(label := str(frame.index[-1])):
        raise InputError(
            f"The last row of {table.title}, {label!r}, looks like a summary of the cases. Remove"
            " it, or give it another label if it is a case."
        )
    return frame, columns.notes


def _name_in(model: Any, title: str) -> str:
    """The title without its unit, if that names something."""
    stem = re.sub(r"(\s+\[[^][]*\]|\s*\(.*\))+$", "", title).replace(", ", ",")
    if stem.endswith("]") and getattr(named(model, split_title(stem)[0]), "is_indexed", bool)():
        return stem  # even if there is no such member, the brackets hold no unit
    names = (name for name in (stem, split_title(title)[0]) if re.match(r"[^\W\d]", name))
    return next((name for name in names if named(model, name) is not None), "")


def _unit(model: Any, name: str) -> str:
    try:
        return unit_of(members_of(model, name)[0])
    except InputError:  # it is refused later, if it is a column
        return ""
