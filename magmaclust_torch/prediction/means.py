"""The posterior of the mean processes, as users read it."""

from __future__ import annotations

import numpy as np
import torch
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import CholLinearOperator, TriangularLinearOperator
from torch import Tensor

from ..core.hyper_posterior import Marginal
from ..data.schema import Schema
from ..inference.state import Record
from ..likelihoods.outcome import Outcome
from ..likelihoods.outcomes import Outcomes
from ..likelihoods.quadrature import FINE, along_first
from ..processes.posterior import Posterior
from ..runtime.arrays import to_numpy
from ..runtime.decompositions import posterior_cholesky
from .components import Components
from .mixture import Mixture
from .slopes import differences, either_side, half_step, response_slopes, slope_factor

_ORDERS = 12  # Of the series; what is left, which only a kink makes noticeable, is taken as local.


class _MeanProcesses(MultivariateNormal):
    @property
    def variance(self) -> Tensor:
        # GPyTorch raises variances to an absolute floor, which is wrong for small units.
        return self.lazy_covariance_matrix.diagonal(dim1=-2, dim2=-1)


def typical_curves(posterior: Posterior, x: Tensor, schema: Schema) -> Marginal:
    """Return the mean processes at inputs x (a, d), for average covariates."""
    covariates = posterior.basis.process.regression_or_none
    return posterior.at(x, covariates and covariates.typical_design(x, schema))


def mean_distribution(
    posterior: Posterior, at: Marginal, outcomes: Outcomes | None, dtype: torch.dtype
) -> MultivariateNormal:
    """Return the K joint Gaussians `at` a inputs.

    Given `outcomes`, they have the moments of the curves in the data's units.
    """
    mean, covariance = at.mean, posterior.covariance(at, at)
    if outcomes is not None and not outcomes.is_plain:
        mean, covariance = _in_data_units(outcomes.noise_free(), at.x[:, -1], mean, covariance)
    return _gaussians(mean, posterior_cholesky(covariance), dtype)


def slope_distribution(
    posterior: Posterior, x: Tensor, record: Record, outcomes: Outcomes | None, dtype: torch.dtype
) -> MultivariateNormal:
    """Return the same for their slopes. Their covariance is linearised under a transform."""
    pairs, gaps = either_side(x, half_step([posterior.basis.process], record))
    at = typical_curves(posterior, pairs, record.schema)
    mean, covariance = at.mean, posterior.covariance(at, at)
    if outcomes is not None and not outcomes.is_plain:
        rise = response_slopes(outcomes, pairs[:, -1], mean)
        mean = _in_data_units(outcomes.noise_free(), pairs[:, -1], mean, covariance)[0]
        covariance = covariance * rise[:, :, None] * rise[:, None]
    return _gaussians(differences(mean, gaps), slope_factor(covariance, gaps), dtype)


def _gaussians(mean: Tensor, factor: Tensor, dtype: torch.dtype) -> MultivariateNormal:
    # Given its factor, GPyTorch neither adds absolute jitter nor turns to iterative solvers.
    root = TriangularLinearOperator(factor.to(dtype))
    return _MeanProcesses(mean.to(dtype), CholLinearOperator(root))


def _in_data_units(
    outcomes: Outcomes, output: Tensor, mean: Tensor, covariance: Tensor
) -> tuple[Tensor, Tensor]:
    """By Mehler's formula: the covariance is a power series in the latent correlation."""
    scale = covariance.diagonal(dim1=-2, dim2=-1).clamp_min(1e-300).sqrt()
    correlation = (covariance / scale[:, :, None] / scale[:, None, :]).clamp(-1, 1)
    nodes, weights = (along_first(part, mean) for part in FINE)
    values = outcomes.map(Outcome.decode, output, mean + scale * nodes)
    middle = values[len(values) // 2]  # Taken out first, so that a flat curve stays exactly flat.
    mean = middle + (weights * (values - middle)).sum(0)
    total, previous, hermite = torch.zeros_like(covariance), torch.ones_like(nodes), nodes
    for order in range(1, _ORDERS + 1):
        term = (weights * hermite * (values - mean)).sum(0)
        total += term[:, :, None] * term[:, None, :] * correlation**order
        previous, hermite = hermite, (nodes * hermite - order**0.5 * previous) / (order + 1) ** 0.5
    rest = (weights * (values - mean).square()).sum(0) - total.diagonal(dim1=-2, dim2=-1)
    return mean, total + rest.clamp_min(1e-300).diag_embed()


@torch.no_grad()
def marginals(
    outcomes: Outcomes, at: Marginal, variance: Tensor, level: float
) -> tuple[np.ndarray, ...]:
    """Return the means, variances, lower and upper limits (K, a), given the latent `variance`."""
    zeros, variance = torch.zeros_like(at.mean), variance.clamp_min(1e-300)
    curves = Mixture(
        [Components(outcomes.noise_free(), at.x[:, -1], zeros, at.mean, variance, zeros)]
    )
    return *map(to_numpy, curves.cluster_moments), *curves.cluster_intervals(level)
