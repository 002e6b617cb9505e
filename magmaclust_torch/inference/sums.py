"""The sums through which a cohort reaches the mean processes, and the bound that they give.

The mean processes are whitened, mu_k = m_k + F_k u_k with u_k ~ N(0, I). Given memberships, the
cohort's expected log likelihood is `constant + shift' u - u' precision u / 2` in each cluster.
Chunks, mini-batches and ranks are all ways to add these terms up.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..runtime.linalg import (
    cholesky,
    identity_like,
    inverse_from_factor,
    log_determinant,
    solve_lower,
    solve_upper,
)


class Gaussian:
    """The distribution proportional to N(u; 0, I) exp(shift' u - u' precision u / 2), batched."""

    def __init__(self, precision: Tensor, shift: Tensor) -> None:
        self._factor = cholesky(precision + identity_like(precision))
        self._white = solve_lower(self._factor, shift[..., None])

    @cached_property
    def log_normaliser(self) -> Tensor:
        return (self._white.square().sum((-2, -1)) - log_determinant(self._factor)) / 2

    @cached_property
    def mean(self) -> Tensor:
        return solve_upper(self._factor, self._white)[..., 0]

    @cached_property
    def covariance(self) -> Tensor:
        return inverse_from_factor(self._factor)

    @cached_property
    def root(self) -> Tensor:
        """A root of the covariance."""
        return solve_upper(self._factor, identity_like(self._factor))

    @cached_property
    def second_moment(self) -> Tensor:
        return self.covariance.addcmul(self.mean[..., :, None], self.mean[..., None, :])


@dataclass(frozen=True, eq=False)
class Sums:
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

    def __iter__(self) -> Iterator[Tensor]:
        return (getattr(self, name) for name in TERMS)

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

    @cached_property
    def hyper_posterior(self) -> Gaussian:
        """Proposition 3.2: the best q(mu) given q(Z), whitened and without gradient.

        q(u_k) = N(B^-1 shift, B^-1), where B = I + precision.
        """
        return Gaussian(self.precision.detach(), self.shift.detach())

    def bound(self, log_assignment: Tensor | None = None) -> Tensor:
        """Return the ELBO with the best q(u) put in.

        `log_assignment` is sum_ik tau_ik log pi_ik, by default under the best proportions.
        """
        if log_assignment is None:
            log_assignment = self.counts @ self.proportions.log()
        normaliser = _LogNormaliser.apply(self.precision, self.shift, self.hyper_posterior)
        return (self.constant + normaliser).sum() + log_assignment

    def expected(self, q: Gaussian) -> Tensor:
        """Return the expected log likelihood under any q(u), less the memberships' own log."""
        quadratic = (self.precision * q.second_moment).sum()
        return self.constant.sum() + (self.shift * q.mean).sum() - quadratic / 2

    def vbic(self, n_parameters: int) -> float:
        """Proposition 3.4: the ELBO less log(M) / 2 for each parameter and free proportion."""
        return float(self.bound()) - n_parameters * math.log(float(self.counts.sum())) / 2


TERMS = tuple(field.name for field in fields(Sums))


class _LogNormaliser(torch.autograd.Function):
    """The gradients of a log normaliser are the moments, which the next E-step needs anyway."""

    @staticmethod
    def forward(ctx: Any, precision: Tensor, shift: Tensor, gaussian: Gaussian) -> Tensor:
        ctx.gaussian = gaussian
        ctx.save_for_backward(precision, shift)
        return gaussian.log_normaliser.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor, None]:
        # A second derivative needs the moments with their graph.
        gaussian = Gaussian(*ctx.saved_tensors) if torch.is_grad_enabled() else ctx.gaussian
        return (
            gaussian.second_moment * (gradient / -2)[:, None, None],
            gaussian.mean * gradient[:, None],
            None,
        )
