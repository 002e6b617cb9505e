"""The posterior of the mean processes, as users read it."""

from __future__ import annotations

import numpy as np
import pandas as pd
import torch
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import CholLinearOperator, TriangularLinearOperator
from scipy.special import ndtri
from torch import Tensor

from .._linalg import jittered_cholesky
from ..data.cohort import to_numpy
from ..inference.posterior import Posterior
from .queries import Queries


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
def mean_frame(posterior: Posterior, queries: Queries, level: float = 0.95) -> pd.DataFrame:
    """Return Cluster, the inputs, Mean, Var, Lower and Upper, a row for each cluster and input."""
    at = posterior.at(queries.x.to(posterior.weights.device))
    mean, variance = to_numpy(at.mean).ravel(), to_numpy(posterior.variance(at)).ravel().clip(0)
    cluster, row = np.divmod(np.arange(len(mean)), len(queries.x))
    margin = ndtri((1 + level) / 2) * np.sqrt(variance)
    columns = {"Mean": mean, "Var": variance, "Lower": mean - margin, "Upper": mean + margin}
    labels = queries.labels.iloc[row].reset_index(drop=True)
    return pd.concat([pd.DataFrame({"Cluster": cluster}), labels, pd.DataFrame(columns)], axis=1)
