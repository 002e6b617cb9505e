"""The sums through which a cohort reaches the mean processes, and the bound that they give.

The mean processes are whitened, mu_k = m_k + F_k u_k with u_k ~ N(0, I). Given memberships, the
cohort's expected log likelihood is `constant + shift' u - u' precision u / 2` in each cluster.
Chunks, mini-batches and ranks are all ways to add these terms up.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .._linalg import cholesky, identity_like, inverse_from_factor, log_determinant, solve_lower


class Sums(NamedTuple):
    """The terms of K clusters over r basis functions, in float64."""

    precision: Tensor
    """(K, r, r), F' A F"""
    shift: Tensor
    """(K, r), F' b"""
    constant: Tensor
    """(K,), sum_i tau_ik (log N(y_i; m_k, Psi_ik) - log tau_ik) - unexplained / 2"""
    unexplained: Tensor
    """(K,), the trace term tr(A (C - F F')) of what the inducing points miss."""
    counts: Tensor
    """(K,), sum_i tau_ik"""

    def plus(self, other: Sums) -> Sums:
        return Sums(*(ours + theirs for ours, theirs in zip(self, other, strict=True)))

    def times(self, weight: float) -> Sums:
        return Sums(*(weight * term for term in self))

    def detach(self) -> Sums:
        return Sums(*(term.detach() for term in self))

    @property
    def proportions(self) -> Tensor:
        """(K,), the best proportions for these memberships; never exactly zero."""
        return (self.counts / self.counts.sum()).clamp_min(1e-300)

    def posterior(self) -> tuple[Tensor, Tensor]:
        """Return the mean (K, r) and covariance (K, r, r) of the best q(u)."""
        factor = _factor(self.precision)
        mean = torch.cholesky_solve(self.shift[..., None], factor)[..., 0]
        return mean, inverse_from_factor(factor)

    def bound(self, log_assignment: Tensor | None = None) -> Tensor:
        """Return the ELBO with the best q(u) put in.

        `log_assignment` is sum_ik tau_ik log pi_ik, by default under the best proportions.
        """
        if log_assignment is None:
            log_assignment = self.counts @ self.proportions.log()
        return (self.constant + log_normaliser(self.precision, self.shift)).sum() + log_assignment


def log_normaliser(precision: Tensor, shift: Tensor) -> Tensor:
    """Return log E exp(shift' u - u' precision u / 2) under u ~ N(0, I), over batch axes."""
    factor = _factor(precision)
    return (
        solve_lower(factor, shift[..., None]).square().sum((-2, -1)) - log_determinant(factor)
    ) / 2


def _factor(precision: Tensor) -> Tensor:
    return cholesky(precision + identity_like(precision))
