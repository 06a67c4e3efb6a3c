"""Names as messages give them."""

from __future__ import annotations

from collections.abc import Iterable

_MOST = 5


def quoted(names: Iterable[str]) -> str:
    """Each name once, in quotes; of a long list, the first few and a count."""
    names = list(dict.fromkeys(names))
    more = f" and {len(names) - _MOST} more" if len(names) > _MOST else ""
    return ", ".join(f"'{name}'" for name in names[:_MOST]) + more
