"""The forecast of single observations: for each, a mixture with a component for each cluster."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from torch import Tensor, distributions

from ..data.arrays import take, to_numpy


class Mixture(NamedTuple):
    """R mixtures of K Gaussians; every field is (K, R)."""

    log_weights: Tensor
    means: Tensor
    variances: Tensor

    def log_prob(self, y: Tensor) -> Tensor:
        """Proposition 4.2: the density of the forecast, sum_k tau_k N(y; mean_k, variance_k).

        Maps y (..., R) to its logarithm (..., R).
        """
        components = distributions.Normal(self.means, self.variances.sqrt(), validate_args=False)
        return (self.log_weights + components.log_prob(y[..., None, :])).logsumexp(-2)

    @property
    def mean(self) -> Tensor:
        return (self.log_weights.exp() * self.means).sum(0)

    @property
    def variance(self) -> Tensor:
        spread = self.variances + (self.means - self.mean).square()
        return (self.log_weights.exp() * spread).sum(0)

    def rows(self, positions: np.ndarray) -> Mixture:
        """Return the mixtures at these positions, in float64 on the host and without gradient."""
        weights, *rest = (take(part.detach().T, positions).T.double().cpu() for part in self)
        return Mixture(weights.log_softmax(0), *rest)

    def arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the weights, means and variances in float64."""
        weights = self.log_weights.double().softmax(0)
        return to_numpy(weights), to_numpy(self.means.double()), to_numpy(self.variances.double())
