"""The exceptions that carry a message for the user. Anything else that is raised is a bug."""

from collections.abc import Iterable


class SdasmError(Exception):
    """Base of every error that names its cause and its fix."""


class ModelError(SdasmError, ValueError):
    """The model, or the declaration of a component function, cannot be used as it is."""


class InputError(SdasmError, ValueError):
    """An option, a table or a run folder cannot be used as it is."""


class EvaluationError(SdasmError):
    """The true function failed, or returned something other than its declared outputs."""


def quoted(names: Iterable[str], most: int = 5) -> str:
    """The names for a message, each once and in quotes. A long list is cut and counted."""
    names = list(dict.fromkeys(names))
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(f"'{name}'" for name in names[:most]) + more
