"""The strongest baseline: BoTorch's default Gaussian process, sampled along the trajectory.

It has a tiny fixed noise, and each sample goes where the variance integrated along the trajectory
falls most. It is given the true trajectory and its error is taken to first order, both of which
favour it. It needs PyTorch: pip install '.[botorch]'.
"""

import warnings

import gpytorch
import numpy as np
import torch
from baselines import LIMIT, Baseline, evaluations_to_target
from botorch.exceptions import ModelFittingError
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from scipy.stats import qmc

NOISE = 1e-10  # the variance, as a share of each output's


class TrajectoryProcess(Baseline):
    def __init__(self, problem, exact):
        super().__init__(problem, exact)
        self.quadrature = torch.tensor(exact.sensitivity.quadrature.to_numpy())

    def fit(self, points):
        """One model for each output."""
        models = []
        for values in torch.tensor(self.truth(points)).T[:, :, None]:
            noise = torch.full_like(values, NOISE * values.var().item())
            models.append(model := SingleTaskGP(torch.tensor(points), values, noise))
            try:
                fit_gpytorch_mll(gpytorch.ExactMarginalLogLikelihood(model.likelihood, model))
            except ModelFittingError:
                model.eval()  # at the prior's mode
        return models

    @torch.no_grad()
    def predict(self, models):
        return torch.hstack([m.posterior(torch.tensor(self.path)).mean for m in models]).numpy()

    @torch.no_grad()
    def best(self, models, rng):
        """Of the trajectory's points, points around it, and points anywhere."""
        n, d = self.path.shape
        near = self.path[rng.integers(n, size=150)] + rng.normal(0, 0.03, (150, d))
        candidates = np.clip(np.vstack([self.path, near, rng.random((100, d))]), 0, 1)
        gains = 0
        for model in models:
            covariance = model(torch.tensor(np.vstack([self.path, candidates]))).covariance_matrix
            variance = covariance.diagonal()[n:].clamp(min=0) + NOISE
            gains = gains + self.quadrature @ covariance[:n, n:] ** 2 / variance
        return candidates[gains.argmax()]

    def evaluations(self, seed, target):
        d, rng = len(self.lower), np.random.default_rng(seed)
        points, errors = qmc.LatinHypercube(d, seed=rng).random(d + 2), []
        torch.manual_seed(seed)
        torch.set_num_threads(1)
        with gpytorch.settings.min_fixed_noise(double_value=1e-14), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            while len(points) <= LIMIT and not (errors[1:] and max(errors[-2:]) <= target):
                errors.append(self.error(models := self.fit(points)))
                points = np.vstack([points, self.best(models, rng)])
        return evaluations_to_target(range(d + 2, LIMIT + 1), errors, target)
