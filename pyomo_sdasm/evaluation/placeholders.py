"""`{name}` and `{name:.6f}` in arguments and templates.

`str.format` would interpret every brace, and input decks are full of them. Here only a brace pair
around a bare name counts. `${name}` belongs to shells, and `{{name}}` stands for `{name}` itself.
"""

import re
from collections.abc import Mapping

_FIELD = r"[^\W\d]\w*(?::[-+ <>=^#\d.]*[A-Za-z%]?)?"
_PLACEHOLDER = re.compile(rf"\{{(?P<literal>\{{{_FIELD}\}})\}}|(?<!\$)\{{(?P<field>{_FIELD})\}}")


def names_in(text: str) -> set[str]:
    """The names that the text asks for."""
    fields = (match["field"] for match in _PLACEHOLDER.finditer(text))
    return {field.partition(":")[0] for field in fields if field}


def fill(text: str, values: Mapping[str, float]) -> str:
    """Put the values in, with all their digits unless a format says otherwise."""

    def replacement(match: re.Match[str]) -> str:
        if match["literal"]:
            return match["literal"]
        name, _, spec = match["field"].partition(":")
        return format(float(values[name]), spec)

    return _PLACEHOLDER.sub(replacement, text)
