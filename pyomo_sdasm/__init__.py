"""Sensitivity-driven adaptive surrogates for Pyomo.DAE simulation and optimal control."""

import importlib
import importlib.util
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pyomo_sdasm.errors import EvaluationError, InputError, ModelError, SdasmError
from pyomo_sdasm.registration import register as _register
from pyomo_sdasm.version import __version__ as __version__

# The public API, which later releases must keep. Imported on first use, so `sdasm --help` is fast.
_PUBLIC = {
    "Command": "evaluation.command",
    "ComponentFunction": "modeling.function",
    "Kernel": "surrogates.kernels",
    "Peak": "modeling.peak",
    "Phase": "modeling.phase",
    "Problem": "modeling.problem",
    "Result": "results.result",
    "Table": "tables.sources",
    "ask": "workflow.api",
    "check": "workflow.api",
    "compare": "comparison.compare",
    "load": "workflow.api",
    "refine": "workflow.api",
    "replay": "workflow.replay",
    "resume": "workflow.api",
    "solve": "workflow.api",
    "tell": "workflow.api",
}

__all__ = sorted([*_PUBLIC, "EvaluationError", "InputError", "ModelError", "SdasmError"])

if TYPE_CHECKING:
    from pyomo_sdasm.comparison.compare import compare
    from pyomo_sdasm.evaluation.command import Command
    from pyomo_sdasm.modeling.function import ComponentFunction
    from pyomo_sdasm.modeling.peak import Peak
    from pyomo_sdasm.modeling.phase import Phase
    from pyomo_sdasm.modeling.problem import Problem
    from pyomo_sdasm.results.result import Result
    from pyomo_sdasm.surrogates.kernels import Kernel
    from pyomo_sdasm.tables.sources import Table
    from pyomo_sdasm.workflow.api import ask, check, load, refine, resume, solve, tell
    from pyomo_sdasm.workflow.replay import replay
else:

    def __getattr__(name: str) -> Any:
        if name not in _PUBLIC:
            raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
        return getattr(importlib.import_module(f"{__name__}.{_PUBLIC[name]}"), name)


def __dir__() -> list[str]:
    return __all__


def _import_models() -> None:
    """In a checkout, import the folder `models` beside the package. A wheel has it inside."""
    package = Path(__file__).parent
    beside = package.parent / "models" / "__init__.py"
    if not (package / "models").is_dir() and beside.is_file():
        spec = importlib.util.spec_from_file_location(f"{__name__}.models", beside)
        assert spec and spec.loader
        globals()["models"] = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(sys.modules[spec.name])


_import_models()
_register()
