"""Rows of a label and a text: how the terminal, Jupyter and the report show a summary."""

import html
import math
import shlex
import sys
from collections.abc import Iterable, Mapping, Sequence

Row = tuple[str, str]

# Jupyter aligns cells to the right, and MathJax would read what lies between two dollar signs.
_LEFT = 'style="text-align: left; vertical-align: top"'
NO_MATHS = 'class="tex2jax_ignore mathjax_ignore"'


def number(value: float, form: str) -> str:
    text = format(value, form) if math.isfinite(value) else "-"
    return f"{float(text):g}" if form[-1] == "g" and "e+" in text and abs(value) < 1e6 else text


def ranges(by_name: Mapping[str, Sequence[float]]) -> str:
    return ", ".join(
        f"{name} from {low:.4g} to {high:.4g}" for name, (low, high) in by_name.items()
    )


def in_a_command(word: object) -> str:
    quoted = shlex.quote(str(word))
    return f'"{word}"' if sys.platform == "win32" and quoted != str(word) else quoted  # for cmd.exe


def rows_html(rows: Iterable[Row]) -> str:
    """Every cell is escaped, so that users' text stays text."""
    cells = (
        f"<tr><th {_LEFT}>{_text(label)}</th><td {_LEFT}>{_text(text)}</td></tr>"
        for label, text in rows
    )
    return f"<table {NO_MATHS}>{''.join(cells)}</table>"


def _text(text: str) -> str:
    """JupyterLab looks for dollar signs in each run of text, whatever its class."""
    return html.escape(text).replace("$", "<span>$</span>")
