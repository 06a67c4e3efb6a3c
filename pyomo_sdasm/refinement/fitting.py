"""The surrogates for a ledger's samples."""

from collections.abc import Sequence

from pyomo_sdasm.modeling.function import ComponentFunction
from pyomo_sdasm.refinement.method import Method
from pyomo_sdasm.runs.ledger import Ledger
from pyomo_sdasm.surrogates.protocol import Surrogate


class Fitter:
    """A function is fitted again only when it has new samples."""

    def __init__(self, method: Method, functions: Sequence[ComponentFunction]) -> None:
        self._method, self._functions = method, functions
        self._fits: dict[str, tuple[int, Surrogate]] = {}

    def __call__(self, ledger: Ledger) -> list[Surrogate]:
        for signature in ledger.signatures:
            points = ledger.points(signature, "ok")
            if self._fits.get(signature.name, (0,))[0] != len(points):
                fit = self._method.fit(signature, points, ledger.values(signature))
                self._fits[signature.name] = len(points), fit
        return [self._fits[signature.name][1] for signature in ledger.signatures]
