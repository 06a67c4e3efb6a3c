"""The exceptions that carry a message for the user. Anything else that is raised is a bug."""


class SdasmError(Exception):
    """Base of every error that names its cause and its fix."""


class ModelError(SdasmError, ValueError):
    """The model, or the declaration of a component function, cannot be used as it is."""


class InputError(SdasmError, ValueError):
    """An option, a table or a run folder cannot be used as it is."""


class EvaluationError(SdasmError):
    """The true function failed, or returned something other than its declared outputs."""
