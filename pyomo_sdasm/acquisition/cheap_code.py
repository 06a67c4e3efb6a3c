"""What a sample of the cheap code is worth: it lowers only the error inherited from that code."""

from dataclasses import replace

import numpy as np

from pyomo_sdasm.acquisition.situation import Situation
from pyomo_sdasm.arrays import Array
from pyomo_sdasm.surrogates.conditioning import Conditioned
from pyomo_sdasm.surrogates.interpolant import Explanation, KernelError
from pyomo_sdasm.surrogates.protocol import Probes


class _CheaplySampled(KernelError):
    def reduction(self, probes: Probes, points: Array) -> Array:
        noise = self.output.baseline.next_noise[0] if self.output.baseline else 0.0
        return self.kernel.cheap_reduction(self._latent(probes), Probes.at(points), noise)

    def expected(self, points: Array) -> Array:
        """So wide that the sample is no evidence for or against any explanation."""
        return np.full(len(points), 1e300)


def for_cheap_code(situation: Situation, pending: Array) -> Situation:
    """The situation in which a bound scores cheap samples, once the `pending` ones are known."""

    def converted(error: KernelError) -> KernelError:
        kernel, baseline = error.kernel, error.output.baseline
        if baseline and len(pending):
            prior = replace(kernel.prior, cheap=baseline.errors[0].given(pending).kernel)
            kernel = Conditioned(prior, kernel.samples, kernel.noise)
        return _CheaplySampled(kernel, error.norm, error.spread, error.output)

    outputs = [[Explanation(p, converted(e)) for p, e in each] for each in situation.explanations]
    return replace(situation, errors=[each[0].error for each in outputs], explanations=outputs)
