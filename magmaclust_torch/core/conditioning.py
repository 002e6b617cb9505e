"""The forecast of a new individual, from its own observations.

Proposition 4.1: with mu_k integrated out, it is N(mean_k, cov_k + Psi) in cluster k, which is
conditioned as any Gaussian process is. Proposition 4.2: its forecast is the mixture of those,
weighted by pi_k times their densities.
"""

from __future__ import annotations

from typing import NamedTuple

from torch import Tensor

from .gaussian import log_density
from .linalg import JITTER, cholesky
from .solvers import Solver


class Conditioned(NamedTuple):
    """Observations under the `solver` of cov_k + Psi."""

    solver: Solver
    white: Tensor
    """(K, P, n or more, S) the whitened residuals."""

    @property
    def distances(self) -> Tensor:
        """(K, P, S) the squared Mahalanobis distances."""
        return self.white.square().sum(-2)

    def log_density(self, count: Tensor | int) -> Tensor:
        """Return (K, P, S) that of `count` (P, 1) observations in each cluster."""
        return log_density(self.solver.log_det[..., None], self.distances, count)

    def explain(self, cross: Tensor, is_joint: bool) -> tuple[Tensor, Tensor]:
        """Return what they say of a latent values, whose covariance with them is (K, P, n, a).

        That is the change of their means (K, P, S, a), and the fall of their variances (K, P, a)
        or, if `is_joint`, of their covariances (K, P, a, a).
        """
        gain = self.solver.whiten(cross)
        return self.white.mT @ gain, gain.mT @ gain if is_joint else gain.square().sum(-2)


def condition(solver: Solver, y: Tensor, mean: Tensor) -> Conditioned:
    """Take observations (1 or K, P, S, n), whose mean is (K, P, n)."""
    return Conditioned(solver, solver.whiten((y - mean[:, :, None]).mT))


def remaining_variance(before: Tensor, fall: Tensor) -> Tensor:
    """Return their difference (...), which rounding must not make zero or negative."""
    return (before - fall).maximum(1e-14 * before).clamp_min(1e-300)


def draw(
    mean: Tensor, covariance: Tensor, scale: Tensor, z: Tensor, jitter: float = JITTER
) -> Tensor:
    """Turn N standard normal draws z (..., a, N) into draws of a Gaussian, of the same shape.

    Args:
        mean: (..., a)
        covariance: (..., a, a), which may be singular.
        scale: (..., a) the variances to which its rounding errors are relative.
        z: The draws.
        jitter: The share of `scale` that outweighs those errors.
    """
    floor = (jitter * scale.detach()).clamp_min(1e-300)
    return mean[..., None] + cholesky(covariance + floor.diag_embed()) @ z
