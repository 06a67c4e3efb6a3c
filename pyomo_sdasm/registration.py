"""Makes `SolverFactory("sdasm")` known to Pyomo, whichever of the two is imported first.

Importing Pyomo here would be simpler, but would slow down `sdasm --help` and every worker.
"""

import importlib
import importlib.util
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_HOME = "pyomo.opt"


class _Solver:
    def __new__(cls, **options: Any) -> Any:
        return importlib.import_module("pyomo_sdasm.nlp.plugin").Solver(**options)


class _WhenImported:
    """An import finder that leaves the finding to the others, and stays until Pyomo is loaded."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        if name != _HOME:
            return None
        sys.meta_path.remove(self)
        try:
            spec: Any = importlib.util.find_spec(name)
        finally:
            sys.meta_path.insert(0, self)  # the caller may only be asking whether it exists
        execute = spec.loader.exec_module

        def execute_and_register(module: ModuleType) -> None:
            execute(module)
            sys.meta_path[:] = [finder for finder in sys.meta_path if finder is not self]
            register()

        spec.loader.exec_module = execute_and_register
        return spec


def register() -> None:
    if _HOME in sys.modules:
        doc = "IPOPT from the CasADi wheel, with grey-box support"
        sys.modules[_HOME].SolverFactory.register("sdasm", doc=doc)(_Solver)
    else:
        sys.meta_path.insert(0, _WhenImported())
