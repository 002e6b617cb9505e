"""The posterior of the mean processes, in a basis that whitens their prior.

With inducing points Z and L L' = c(Z, Z), the features are F(x) = c(x, Z) L^-T, and
mu_k = m_k + F u_k with u_k ~ N(0, I). With the whole grid as Z the method is exact; a smaller Z is
Titsias' approximation.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .lazy import lazy
from .linalg import (
    cholesky,
    identity_like,
    inverse_gradient,
    log_determinant,
    product,
    solve_lower,
    trace,
)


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
        self.precision, self.shift, self._identity = precision, shift, identity_like(precision)

    @lazy
    def _factor(self) -> Tensor:
        return cholesky(self.precision + self._identity)

    @lazy
    def _moments(self) -> tuple[Tensor, ...]:
        """The mean, the second moment and log|B|; then the covariance."""
        if torch.is_grad_enabled():
            return _Moments.apply(self.precision, self.shift, self._identity)
        return _moments(self._factor, self.root.mT, self.shift)

    @lazy
    def root(self) -> Tensor:
        """(K, r, r) a root of the covariance."""
        return solve_lower(self._factor, self._identity).mT

    @lazy
    def log_normaliser(self) -> Tensor:
        """(K,) the log of the likelihood's expectation under the prior."""
        white = solve_lower(self._factor, self.shift[..., None])
        return (white.square().sum((-2, -1)) - log_determinant(self._factor)) / 2

    @property
    def mean(self) -> Tensor:
        """(K, r)"""
        return self._moments[0]

    @lazy
    def reduction(self) -> Tensor:
        """(K, r, r), Cov[u] - I"""
        return self._moments[3] - self._identity

    @lazy
    def excess(self) -> Tensor:
        """(K, r, r), E[u u'] - I"""
        return self.second_moment - self._identity

    @property
    def second_moment(self) -> Tensor:
        """(K, r, r), E[u u']"""
        return self._moments[1]

    def divergence(self) -> Tensor:
        """Return (K,) the KL divergences from the prior."""
        return (trace(self.excess) + self._moments[2]) * 0.5

    def departure(self, features: Tensor, draw: Tensor | None = None) -> Tensor:
        """Map features (1 or K, ..., r) to the posterior mean less the prior's (K, ...).

        A `draw` (K, r) of u takes the place of its mean.
        """
        return _times(features, (self.mean if draw is None else draw)[..., None])[..., 0]

    def at(
        self, x: Tensor, prior_mean: Tensor, features: Tensor, reduced: Tensor | None = None
    ) -> Marginal:
        """Return it at x (..., n, d), with that prior mean (1 or K, ..., n) and those features.

        `reduced` is their product with the `reduction`, if there is a cheaper way to that.
        """
        reduced = _times(features, self.reduction) if reduced is None else reduced
        return Marginal(prior_mean + self.departure(features), features, reduced, x)

    def root_at(self, features: Tensor) -> Tensor:
        """Return U (K, ..., n, r): U U' is the covariance, less what the inducing points miss."""
        return _times(features, self.root)


def _moments(factor: Tensor, inverse: Tensor, shift: Tensor) -> tuple[Tensor, ...]:
    root = inverse.mT
    mean, covariance = product(product(shift.unsqueeze(-2), root), inverse), product(root, inverse)
    return mean.squeeze(-2), covariance.addcmul(mean, mean.mT), log_determinant(factor), covariance


class _Moments(torch.autograd.Function):
    """As in `invert`, a few products give the gradient."""

    generate_vmap_rule = True

    @staticmethod
    def forward(precision: Tensor, shift: Tensor, identity: Tensor) -> tuple[Tensor, ...]:
        factor = cholesky(precision + identity)
        return _moments(factor, solve_lower(factor, identity), shift)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.save_for_backward(output[0], output[3])

    @staticmethod
    def backward(ctx: Any, *gradients: Any) -> Any:
        (mean, covariance), (d_mean, d_second, d_log_det, d_covariance) = (
            ctx.saved_tensors,
            gradients,
        )
        mean = mean.unsqueeze(-2)
        d_shift = product(d_mean.unsqueeze(-2) + product(mean, d_second + d_second.mT), covariance)
        d_precision = inverse_gradient(
            covariance, d_covariance + d_second, d_log_det, mean, d_shift
        )
        return d_precision, d_shift.squeeze(-2), None


def _times(features: Tensor, matrices: Tensor) -> Tensor:
    product = features.flatten(1, -2) @ matrices
    return product.view(matrices.shape[0], *features.shape[1:-1], matrices.shape[-1])
