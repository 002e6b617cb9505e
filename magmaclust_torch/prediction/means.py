"""The posterior of the mean processes, as users read it."""

from __future__ import annotations

import numpy as np
import torch
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import CholLinearOperator, TriangularLinearOperator
from torch import Tensor

from ..data.arrays import to_numpy
from ..inference.posterior import Posterior
from ..inference.state import State
from ..processes.mean import MeanProcess
from ..runtime.linalg import jittered_cholesky
from .quantiles import gaussian_interval


class _MeanProcesses(MultivariateNormal):
    @property
    def variance(self) -> Tensor:
        # GPyTorch raises variances to an absolute floor, which is wrong for small units.
        return self.lazy_covariance_matrix.diagonal(dim1=-2, dim2=-1)


def mean_distribution(posterior: Posterior, x: Tensor, dtype: torch.dtype) -> MultivariateNormal:
    """Return the K joint Gaussians at inputs x (a, d)."""
    at = posterior.at(x)
    # Given its factor, GPyTorch neither adds absolute jitter nor turns to iterative solvers.
    factor = jittered_cholesky(posterior.covariance(at, at)).to(dtype)
    return _MeanProcesses(at.mean.to(dtype), CholLinearOperator(TriangularLinearOperator(factor)))


@torch.no_grad()
def marginals(
    state: State, process: MeanProcess, x: Tensor, level: float
) -> tuple[np.ndarray, ...]:
    """Return the means, variances, lower and upper limits, each (K, a), at inputs x (a, d)."""
    posterior = state.posterior(process)
    at = posterior.at(x.to(state.inducing))
    mean, variance = to_numpy(at.mean), to_numpy(posterior.variance(at)).clip(0)
    return mean, variance, *gaussian_interval(mean, variance, level)
