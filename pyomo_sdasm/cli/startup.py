"""Savings that a process of our own can make, and a library inside someone else's should not."""

import atexit
import gc
import importlib
import sys
from types import ModuleType


def quicken() -> None:
    """Call this before Pyomo is imported. It spares about a quarter of a short run."""
    if "pyomo.common.dependencies" in sys.modules:
        return
    # Modules and the model are long-lived, so searching them for garbage again and again is futile.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)

    # On meeting SciPy, Pyomo imports these only to have them at hand. They are the slowest of all
    # our imports, and SciPy loads them by itself at their first real use.
    unused = [name for name in ("scipy.stats", "scipy.integrate") if name not in sys.modules]
    importlib.import_module("scipy")
    sys.modules.update({name: ModuleType(name) for name in unused})
    try:
        bool(importlib.import_module("pyomo.common.dependencies").scipy_available)
    finally:
        for name in unused:
            del sys.modules[name]
