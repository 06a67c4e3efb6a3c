"""What the samples have shown of the true functions, and what that means for the tolerance."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from pyomo_sdasm.acquisition.mixture import MixtureBound
from pyomo_sdasm.learning.evidence import Fit
from pyomo_sdasm.learning.explanations import Explained
from pyomo_sdasm.learning.hypotheses import RIPPLE, SCATTER, Noise
from pyomo_sdasm.learning.views import rounding_steps
from pyomo_sdasm.modeling.function import Signature
from pyomo_sdasm.refinement.estimate import State
from pyomo_sdasm.refinement.fitting import Fitter
from pyomo_sdasm.runs.ledger import Ledger, Sample
from pyomo_sdasm.runs.settings import Settings
from pyomo_sdasm.surrogates.features import Break
from pyomo_sdasm.surrogates.kernels import Rough

_DOUBT = 0.1  # with no more probability against it, something counts as found
_ENOUGH = 6  # samples beyond what the trend takes, before roughness can be told
_NARROW = 0.03  # in domain widths: a wider bend is an ordinary one
_SLIGHT = 0.01  # as a share of an output's spread: a sample that is off by less is no typo
_WRONG = 0.05  # as a share of a derivative's size: a smaller disagreement is only counted


def findings(
    ledger: Ledger, settings: Settings, fitter: Fitter, state: State, status: str
) -> Iterator[str]:
    for output in _outputs(ledger, fitter):
        yield from output.sentences()
    few = any(len(ledger.points(f, "ok")) < len(f.inputs) + 2 for f in ledger.signatures)
    if few and status == "budget_spent":
        yield (
            "There are too few samples to test the error estimate, which may be far too low."
            " Resume with a larger budget."
        )
    if (settings.rtol or settings.atol) and status in ("budget_spent", "no_information"):
        each = dict(zip(ledger.quantities, state.each.values()))
        short = [q for q, s in each.items() if not s.step.meets(settings.tolerance(s.step.qoi))]
        for quantity in short if state.others else ():
            yield f"For '{quantity}': {_shortfall(ledger, settings, each[quantity])}"
        if not (short and state.others):
            yield _shortfall(ledger, settings, state)


def suspects(ledger: Ledger, fitter: Fitter) -> list[int]:
    """The numbers of the samples that `findings` calls wrong."""
    outputs = _outputs(ledger, fitter)
    return sorted({sample.number for output in outputs for sample, _ in output.suspects()})


def _outputs(ledger: Ledger, fitter: Fitter) -> Iterator["_Output"]:
    for function in ledger.signatures:
        for output, explained in enumerate(fitter.latest[function.name].explained):
            yield _Output(ledger, function, output, explained)


def _shortfall(ledger: Ledger, settings: Settings, state: State) -> str:
    qoi, estimate = state.step.qoi, state.step.error_estimate
    tolerance = settings.tolerance(qoi)
    if state.step.meets(tolerance):
        return (
            "The estimate meets the tolerance, but no evaluation has borne it out yet. Resume with"
            " a larger budget: one or two more usually do."
        )
    if not settings.atol and abs(qoi) <= estimate:
        return (
            f"The tolerance was not met. The QoI ({qoi:.2g}) cannot be told from zero, where no"
            " rtol can be met. If it may be zero, give atol: the error that you accept in it."
        )
    floor = sum(b.from_noise for b in state.bounds if isinstance(b, MixtureBound))
    if floor > max(tolerance, 0.3 * estimate) and tolerance:
        rounded = [
            name
            for function in ledger.signatures
            for name, values in zip(function.outputs, ledger.values(function).T)
            if rounding_steps(values).max() > 1e-6 * np.abs(values).max()
        ]
        cause = f"scatter, or the rounding of {', '.join(rounded)}," if rounded else "scatter"
        needed = len(ledger.select("ok")) * (floor / tolerance) ** 2
        return (
            f"The tolerance was not met: {cause} puts it out of reach of this budget. What can be"
            f" reached is about {estimate:.2g} (rtol={estimate / (abs(qoi) or np.nan):.1g}). That"
            f" halves with four times the samples, so the tolerance takes {needed:.0f} or more."
        )
    return "The tolerance was not met."


class _Output:
    """What the explanations of one output agree on."""

    def __init__(
        self, ledger: Ledger, function: Signature, output: int, explained: Sequence[Explained]
    ) -> None:
        self._ledger, self._function, self._output = ledger, function, output
        self._explained = [each for each in explained if not each.supposed]
        self._fit, self._surrogate = explained[0].fit, explained[0].interpolant
        self._name = f"Output '{function.outputs[output]}' of '{function.name}'"
        self._points = ledger.points(function, "ok")
        self._values = ledger.values(function)[:, output]

    def _sure(self, has: Callable[[Fit], bool]) -> bool:
        against = sum(each.probability for each in self._explained if not has(each.fit))
        return has(self._fit) and against < _DOUBT * sum(e.probability for e in self._explained)

    def _amount(self, parameter: object) -> str:
        view = self._fit.hypothesis.view
        share = self._fit.parameters[parameter] * view.scale / view.size
        amount = f"{share * np.abs(self._values).mean():.1g}"
        return f"about {100 * share:.1g}% ({amount})" if share < 0.095 else f"about {amount}"

    def roughness(self) -> Iterator[str]:
        parameters = self._fit.parameters
        expected = self._function.noise[self._output] is None
        if not expected and self._fit.freedom > _ENOUGH and self._sure(_is_uneven):
            if SCATTER in parameters:
                yield f"has a scatter of {self._amount(SCATTER)}"
            elif RIPPLE in parameters:
                yield f"has scatter or small kinks of {self._amount(RIPPLE)}"
            else:
                yield "is not smooth, and seems to have kinks"

    def breaks(self) -> Iterator[str]:
        narrow = [b for b in self._fit.hypothesis.breaks if b.width < _NARROW * b.span]
        narrow.sort(key=lambda found: found.width)
        for k, found in enumerate(narrow):
            sure = self._sure(lambda fit: _is_among(found, fit.hypothesis.breaks))  # noqa: B023
            if sure and not _is_among(found, narrow[:k]):
                name = self._function.inputs[found.index]
                yield f"has a kink, a jump or a sharp bend near {name} = {found.centre:.3g}"

    def suspects(self) -> Iterator[tuple[Sample, float]]:
        """The samples that the surrogate passes by, each with the surrogate's value there.

        Beside a break it may pass by a good one, because the break's place is not exact.
        """
        samples = self._ledger.select("ok", function=self._function)
        for k in (n.sample for n in self._fit.hypothesis.noises if n.sample is not None):
            expected = self._surrogate.jet(self._points[[k]], 0).values.item()
            beside = any(
                abs(self._points[k, found.index] - found.centre) < _NARROW * found.span
                for found in self._fit.hypothesis.breaks
            )
            if not beside and abs(self._values[k] - expected) >= _SLIGHT * self._values.std():
                yield samples[k], expected

    def wrong_samples(self) -> Iterator[str]:
        """The user hears of each suspect, whether that is sure or not."""
        for sample, expected in self.suspects():
            value = (sample.outputs or ())[self._output]
            at = ", ".join(f"{n}={y:.6g}" for n, y in self._ledger.inputs_of(sample).items())
            yield (
                f"{self._name} is {value:.6g} in sample {sample.number} (row"
                f" {sample.number - 1} of samples, at {at}), but its neighbours suggest"
                f" {expected:.3g}. It may be a typo or an unconverged run, and counts for little."
                " To correct or withdraw it, use tell with --replace."
            )

    def wrong_derivatives(self) -> Iterator[str]:
        function = self._function
        given = self._ledger.gradients(function)[:, self._output]
        slopes = self._surrogate.jet(self._points, 1).gradients[:, 0]
        for j, name in enumerate(function.inputs):
            theirs, ours = (each[np.isfinite(given[:, j]), j] for each in (given, slopes))
            apart = np.linalg.norm(theirs - ours) > _WRONG * np.linalg.norm([theirs, ours])
            if apart and Noise(j) in self._fit.parameters:
                ratio = theirs @ ours / (ours @ ours or np.inf)
                alike = np.linalg.norm(theirs - ratio * ours) < 0.3 * np.linalg.norm(theirs)
                how = f"are about {ratio:.2g} times the slope of" if alike else "do not agree with"
                yield (
                    f"The derivatives d{function.outputs[self._output]}/d{name} of"
                    f" '{function.name}' {how} its values, and count for little. Check their sign"
                    " and their units (per degree or per radian?)."
                )

    def sentences(self) -> Iterator[str]:
        yield from self.wrong_samples()
        yield from self.wrong_derivatives()
        for found in (*self.breaks(), *self.roughness()):
            yield f"{self._name} {found}. The estimate allows for it."


def _is_uneven(fit: Fit) -> bool:
    return SCATTER in fit.parameters or fit.hypothesis.ripple or fit.hypothesis.kernel == Rough()


def _is_among(found: Break, others: Sequence[Break]) -> bool:
    places = [other.centre for other in others if other.index == found.index]
    return any(abs(place - found.centre) < _NARROW * found.span for place in places)
