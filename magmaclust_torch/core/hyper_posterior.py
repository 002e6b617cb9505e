"""The posterior of the mean processes, in a basis that whitens their prior.

With inducing points Z and L L' = c(Z, Z), the features are F(x) = c(x, Z) L^-T, and
mu_k = m_k + F u_k with u_k ~ N(0, I). With the whole grid as Z the method is exact; a smaller Z is
Titsias' approximation.
"""

from __future__ import annotations

from typing import NamedTuple

from torch import Tensor

from .lazy import lazy
from .linalg import cholesky, identity_like, log_determinant, solve_lower, trace


def features(factor: Tensor, cross: Tensor) -> Tensor:
    """Map L (1 or K, r, r) and c(x, Z) (1 or K, N, r) to F(x) (1 or K, N, r)."""
    return solve_lower(factor, cross.mT).mT


class Marginal(NamedTuple):
    """The posterior at points (..., n), whose covariance is c + `reduced` `features`'."""

    mean: Tensor
    """(K, ..., n)"""
    features: Tensor
    """(1 or K, ..., n, r)"""
    reduced: Tensor
    """(K, ..., n, r), F (Cov[u] - I)"""
    x: Tensor
    """(..., n, d)"""

    def covariance(self, other: Marginal, prior: Tensor) -> Tensor:
        """Return (K, ..., n, m) that with the `other` points, given the `prior` one."""
        return prior + self.reduced @ other.features.mT

    def variance(self, prior: Tensor) -> Tensor:
        """Return (K, ..., n), likewise."""
        return prior + (self.reduced * self.features).sum(-1)


class HyperPosterior:
    """Proposition 3.2: the best q(mu) given the memberships.

        q(u_k) = N(B^-1 shift, B^-1),    B = I + precision

    That is N(u; 0, I) times a likelihood exp(shift' u - u' precision u / 2), for a `precision`
    (K, r, r) and a `shift` (K, r).
    """

    def __init__(self, precision: Tensor, shift: Tensor) -> None:
        self._identity = identity_like(precision)
        self._factor = cholesky(precision + self._identity)
        self._white = solve_lower(self._factor, shift[..., None])

    @lazy
    def root(self) -> Tensor:
        """(K, r, r) a root of the covariance."""
        return solve_lower(self._factor, self._identity).mT

    @lazy
    def log_normaliser(self) -> Tensor:
        """(K,) the log of the likelihood's expectation under the prior."""
        return (self._white.square().sum((-2, -1)) - log_determinant(self._factor)) / 2

    @lazy
    def mean(self) -> Tensor:
        """(K, r)"""
        return (self.root * self._white.mT).sum(-1)

    @lazy
    def reduction(self) -> Tensor:
        """(K, r, r), Cov[u] - I"""
        return self.root @ self.root.mT - self._identity

    @lazy
    def excess(self) -> Tensor:
        """(K, r, r), E[u u'] - I"""
        return self.reduction.addcmul(self.mean[..., None], self.mean[..., None, :])

    @property
    def second_moment(self) -> Tensor:
        """(K, r, r), E[u u']"""
        return self.excess + self._identity

    def divergence(self) -> Tensor:
        """Return the KL divergence from the prior, summed over the clusters."""
        return (trace(self.excess) + log_determinant(self._factor)).sum() / 2

    def departure(self, features: Tensor) -> Tensor:
        """Map features (1 or K, ..., r) to the posterior mean less the prior's (K, ...)."""
        return _times(features, self.mean[..., None])[..., 0]

    def at(self, x: Tensor, prior_mean: Tensor, features: Tensor) -> Marginal:
        """Return it at x (..., n, d), with that prior mean (1 or K, ..., n) and those features."""
        reduced = _times(features, self.reduction)
        return Marginal(prior_mean + self.departure(features), features, reduced, x)

    def root_at(self, features: Tensor) -> Tensor:
        """Return U (K, ..., n, r): U U' is the covariance, less what the inducing points miss."""
        return _times(features, self.root)


def _times(features: Tensor, matrices: Tensor) -> Tensor:
    product = features.flatten(1, -2) @ matrices
    return product.view(matrices.shape[0], *features.shape[1:-1], matrices.shape[-1])
