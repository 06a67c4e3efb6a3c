"""Warnings about what the samples show of the true functions, and about an unmet tolerance."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from pyomo_sdasm.acquisition.mixture import MixtureBound
from pyomo_sdasm.errors import listed
from pyomo_sdasm.learning.evidence import Fit
from pyomo_sdasm.learning.explanations import Explained
from pyomo_sdasm.learning.hypotheses import RIPPLE, SCATTER, Noise
from pyomo_sdasm.learning.views import rounding_steps
from pyomo_sdasm.modeling.signature import Signature
from pyomo_sdasm.refinement.estimate import State, Weighed
from pyomo_sdasm.refinement.fitting import FEW, has_enough_samples
from pyomo_sdasm.refinement.verdicts import Reason, Verdict
from pyomo_sdasm.runs.ledger import Ledger, Sample
from pyomo_sdasm.runs.steps import Reading
from pyomo_sdasm.surrogates.features import Break
from pyomo_sdasm.surrogates.kernels import Rough

_MAX_AGAINST = 0.1  # a finding is reported only if the probability against it is below this
_MIN_FREEDOM = 6  # samples beyond those that the trend uses up, needed to detect roughness
_NARROW = 0.03  # in domain widths: a wider bend is not reported
_RESOLVED = 6  # samples
_MIN_OUTLIER = 0.01  # as a share of an output's spread: a smaller deviation is not reported
_MIN_MISMATCH = 0.05  # as a share of a derivative's size: a smaller one is not reported


def findings(ledger: Ledger, state: State, verdict: Verdict) -> Iterator[str]:
    stale = [s for s in ledger.samples if s.origin == "imported" and s.number in ledger.left_out]
    for name, count in Counter(sample.function for sample in stale).items():
        yield (
            f"The {count} imported samples of '{name}' disagree with this run's own"
            " evaluations, and are not used. Check whether the table is from another version of"
            " the code, other settings or other units."
        )
    for output in _outputs(ledger, state):
        yield from output.warnings()
    if verdict.status == "budget_spent" and not has_enough_samples(ledger, FEW):
        yield (
            "There are too few samples to test the error estimate, which may be far too low."
            " Resume with a larger budget."
        )
    if verdict.status not in ("budget_spent", "no_information"):
        return
    reasons = {target: why for target, why in verdict.reasons.items() if target.tolerance}
    for weighed in state.weighed:
        if reasons.get(target := weighed.target) is Reason.ABOVE_TOLERANCE:
            which = f"For {target.title}: " if state.weighed[1:] else ""
            yield which + _tolerance_warning(ledger, weighed, state.step[target.name])
    if reasons and Reason.ABOVE_TOLERANCE not in reasons.values():
        yield (
            "The estimate meets the tolerance, but is not yet confirmed. Resume with a larger"
            " budget: further samples must test it, and fill any gaps along the trajectory."
        )


def suspects(ledger: Ledger, state: State) -> list[int]:
    """The numbers of the samples that `findings` reports as possibly wrong."""
    outputs = _outputs(ledger, state)
    return sorted({sample.number for output in outputs for sample, _ in output.suspects()})


def _outputs(ledger: Ledger, state: State) -> Iterator["_OutputFindings"]:
    for function, fit in zip(ledger.signatures, state.fits):
        for output, explained in enumerate(fit.explained):
            yield _OutputFindings(ledger, function, output, explained)


def _tolerance_warning(ledger: Ledger, weighed: Weighed, reading: Reading) -> str:
    qoi, estimate = reading.qoi, reading.error_estimate
    tolerance = weighed.target.tolerance(qoi)
    if weighed.target.is_limit:
        return f"It may be exceeded by {qoi + estimate:.2g} of its size, which is above rtol."
    if not weighed.target.tolerance.atol and abs(qoi) <= estimate:
        return (
            f"The tolerance was not met, and the error estimate still exceeds the QoI ({qoi:.2g})."
            " Resume with a larger budget. If the QoI may be zero, also give atol, an absolute"
            " tolerance: no rtol can be met at zero."
        )
    floor = sum(b.from_noise for b in weighed.bounds if isinstance(b, MixtureBound))
    if floor > max(tolerance, 0.3 * estimate) and tolerance:
        rounded = [
            name
            for function in ledger.signatures
            for name, values in zip(function.outputs, ledger.values(function).T)
            if rounding_steps(values).max() > 1e-6 * np.abs(values).max()
        ]
        cause = f"scatter or the rounding of {', '.join(rounded)}" if rounded else "scatter"
        needed = len(ledger.select("ok")) * (floor / tolerance) ** 2
        return (
            f"The tolerance was not met because of {cause}. The accuracy that this budget allows"
            f" is about {estimate:.2g} (rtol={estimate / (abs(qoi) or np.nan):.1g}). Half that"
            f" error takes four times the samples, so the tolerance needs {needed:.0f} or more."
        )
    return "The tolerance was not met."


class _OutputFindings:
    """The warnings about one output, from its explanations."""

    def __init__(
        self, ledger: Ledger, function: Signature, output: int, explained: Sequence[Explained]
    ) -> None:
        self._ledger, self._function, self._output = ledger, function, output
        self._explained = [each for each in explained if not each.precaution]
        self._fit, self._surrogate = explained[0].fit, explained[0].interpolant
        self._name = f"Output '{function.outputs[output]}' of '{function.name}'"
        self._points = ledger.points(function, "ok")
        self._values = ledger.values(function)[:, output]

    def _is_certain(self, has: Callable[[Fit], bool]) -> bool:
        against = sum(each.probability for each in self._explained if not has(each.fit))
        total = sum(each.probability for each in self._explained)
        return has(self._fit) and against < _MAX_AGAINST * total

    def _amount(self, parameter: object) -> str:
        view = self._fit.hypothesis.view
        share = self._fit.parameters[parameter] * view.scale / view.size
        amount = f"{share * np.abs(self._values).mean():.1g}"
        return f"about {100 * share:.1g}% ({amount})" if share < 0.095 else f"about {amount}"

    def roughness(self) -> Iterator[str]:
        parameters = self._fit.parameters
        declared = self._function.noise[self._output] is None
        if not declared and self._fit.freedom > _MIN_FREEDOM and self._is_certain(_is_rough):
            if SCATTER in parameters:
                yield f"has a scatter of {self._amount(SCATTER)}"
            elif RIPPLE in parameters:
                yield f"has scatter or small kinks of {self._amount(RIPPLE)}"
            else:
                yield "is not smooth, and seems to have kinks"

    def breaks(self) -> Iterator[str]:
        """A bend that many samples lie on is smooth, though a break may help to fit it."""

        def is_narrow(found: Break) -> bool:
            on_it = np.abs(np.unique(self._points[:, found.index]) - found.centre) < found.width
            return found.width < _NARROW * found.span and on_it.sum() < _RESOLVED

        narrow = list(filter(is_narrow, self._fit.hypothesis.breaks))
        narrow.sort(key=lambda found: found.width)
        for k, found in enumerate(narrow):
            certain = self._is_certain(lambda fit: _is_among(found, fit.hypothesis.breaks))  # noqa: B023
            if certain and not _is_among(found, narrow[:k]):
                name = self._function.inputs[found.index]
                yield f"has a kink, a jump or a sharp bend near {name} = {found.centre:.3g}"

    def suspects(self) -> Iterator[tuple[Sample, float]]:
        """The samples that the surrogate treats as wrong, each with the surrogate's value there.

        Samples next to a break are left out: they may be right, since its position is not exact.
        """
        samples = self._ledger.select("ok", function=self._function)
        spread = np.abs(self._values - np.median(self._values)).mean()
        for k in (n.sample for n in self._fit.hypothesis.noises if n.sample is not None):
            expected = self._surrogate.jet(self._points[[k]], 0).values.item()
            beside = any(
                abs(self._points[k, found.index] - found.centre) < _NARROW * found.span
                for found in self._fit.hypothesis.breaks
            )
            if not beside and abs(self._values[k] - expected) >= _MIN_OUTLIER * spread:
                yield samples[k], expected

    def wrong_samples(self) -> Iterator[str]:
        """A warning for each suspect sample, even if it is not certain to be wrong."""
        for sample, expected in self.suspects():
            value = (sample.outputs or ())[self._output]
            at = self._ledger.point_of(sample)
            yield (
                f"{self._name} is {value:.6g} in sample {sample.number} (row"
                f" {sample.number - 1} of samples, at {at}), but its neighbours suggest"
                f" {expected:.3g}. The fit gives it little weight, since it may be a typo or an"
                " unconverged run. If it is wrong, correct or withdraw it: use tell with --replace."
            )

    def wrong_derivatives(self) -> Iterator[str]:
        function, view = self._function, self._fit.hypothesis.view
        samples = self._ledger.select("ok", function=function)
        declared = self._ledger.gradients(function)[:, self._output]
        slopes = self._surrogate.jet(self._points, 1).gradients[:, 0]
        for j, name in enumerate(function.inputs):
            known = np.flatnonzero(np.isfinite(declared[:, j]))
            unused = np.setdiff1d(known, view.sample[view.kind == j])
            rows = known if Noise(j) in self._fit.parameters else unused
            size = np.abs([declared[rows, j], slopes[rows, j]]).max(initial=1e-300)
            given, fit = declared[rows, j] / size, slopes[rows, j] / size
            if not np.linalg.norm(given - fit) > _MIN_MISMATCH * np.linalg.norm([given, fit]):
                continue
            which = f"d{function.outputs[self._output]}/d{name} of '{function.name}'"
            if 2 * len(rows) <= len(known):
                numbers = listed((samples[k].number for k in rows), 8)
                yield (
                    f"The derivative {which} disagrees with the values in sample {numbers}"
                    f" ({declared[rows[0], j]:.3g}, where they suggest {slopes[rows[0], j]:.3g}),"
                    " and is not used there."
                )
                continue
            ratio = given @ fit / (fit @ fit or np.inf)
            alike = np.linalg.norm(given - ratio * fit) < 0.3 * np.linalg.norm(given)
            how = f"are about {ratio:.2g} times the slope of" if alike else "do not agree with"
            yield (
                f"The derivatives {which} {how} its values, so the fit gives them little weight."
                " Check their sign and their units (per degree or per radian?)."
            )

    def warnings(self) -> Iterator[str]:
        yield from self.wrong_samples()
        yield from self.wrong_derivatives()
        for found in (*self.breaks(), *self.roughness()):
            yield f"{self._name} {found}. The error estimate takes this into account."


def _is_rough(fit: Fit) -> bool:
    return SCATTER in fit.parameters or fit.hypothesis.ripple or fit.hypothesis.kernel == Rough()


def _is_among(found: Break, others: Sequence[Break]) -> bool:
    places = [other.centre for other in others if other.index == found.index]
    return any(abs(place - found.centre) < _NARROW * found.span for place in places)
