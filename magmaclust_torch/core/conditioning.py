"""The forecast of a new individual, from its own observations."""

from __future__ import annotations

from typing import NamedTuple

from torch import Tensor

from .gaussian import log_density
from .linalg import cholesky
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
    """Proposition 4.1: with mu_k integrated out, a new individual is N(mean_k, cov_k + Psi).

    So it is conditioned as any Gaussian process is, on `y` (1 or K, P, S, n) with that `mean`
    (K, P, n) and the `solver` of that covariance.
    """
    return Conditioned(solver, solver.whiten((y - mean[:, :, None]).mT))


def mixture_log_density(log_weights: Tensor, log_densities: Tensor, dim: int) -> Tensor:
    """Proposition 4.2: a forecast is the mixture sum_k tau_k p_k(y), with clusters on `dim`."""
    return (log_weights + log_densities).logsumexp(dim)


def remaining_variance(before: Tensor, fall: Tensor) -> Tensor:
    """Return their difference (...), which rounding must not make zero or negative."""
    return (before - fall).maximum(1e-14 * before).clamp_min(1e-300)


def draw(covariance: Tensor, scale: Tensor, z: Tensor, jitter: float) -> Tensor:
    """Turn N standard normal draws z (..., a, N) into draws of a centred Gaussian, likewise.

    Args:
        covariance: (..., a, a), which may be singular.
        scale: (..., a) the variances to which its rounding errors are relative.
        z: The draws.
        jitter: The share of `scale` that outweighs those errors.
    """
    floor = (jitter * scale.detach()).clamp_min(1e-300)
    return cholesky(covariance + floor.diag_embed()) @ z
