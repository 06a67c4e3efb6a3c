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


def listed(things: Iterable[object], most: int) -> str:
    """For a message, each once. A long list is cut and counted."""
    texts = list(dict.fromkeys(map(str, things)))
    return ", ".join(texts[:most]) + (f" and {len(texts) - most} more" if texts[most:] else "")


def quoted(names: Iterable[str], most: int = 5) -> str:
    return listed((f"'{name}'" for name in names), most)


def missing_library(name: str, error: Exception) -> str:
    return (
        f"{name} needs a compiled library that cannot be loaded ({error}). Install it (for IDAES,"
        " with `idaes get-extensions`), or declare that property as a ComponentFunction with a"
        " truth of your own"
    )
