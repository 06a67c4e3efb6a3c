"""The tables that Jupyter shows. Every cell is escaped, so that users' text stays text."""

from __future__ import annotations

import html
from collections.abc import Iterable
from typing import TYPE_CHECKING

from pyomo_sdasm.summaries.rows import Row, problem_rows, result_rows

if TYPE_CHECKING:
    import pandas as pd

    from pyomo_sdasm.modeling.problem import Problem
    from pyomo_sdasm.results.result import Result

# Jupyter aligns cells to the right, and MathJax would read what lies between two dollar signs.
_LEFT = 'style="text-align: left; vertical-align: top"'
_NO_MATHS = 'class="tex2jax_ignore mathjax_ignore"'


def rows_html(rows: Iterable[Row]) -> str:
    cells = (
        f"<tr><th {_LEFT}>{_text(label)}</th><td {_LEFT}>{_text(text)}</td></tr>"
        for label, text in rows
    )
    return f"<table {_NO_MATHS}>{''.join(cells)}</table>"


def _text(text: str) -> str:
    """JupyterLab looks for dollar signs in each run of text, whatever its class."""
    return html.escape(text).replace("$", "<span>$</span>")


def result_html(result: Result) -> str:
    status = ("status", f"{result.status}. {result.message}")
    return rows_html([status, *result_rows(result), *(("warning", w) for w in result.warnings)])


def problem_html(problem: Problem) -> str:
    return rows_html(problem_rows(problem))


def errors_html(errors: pd.DataFrame) -> str:
    return f"<div {_NO_MATHS}>{errors.to_html(index=False, float_format='{:.1e}'.format)}</div>"
