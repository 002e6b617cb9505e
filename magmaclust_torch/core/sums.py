"""The sums through which a cohort reaches the mean processes, and the bounds that they give.

Given memberships, the cohort's expected log likelihood is `constant + shift' u - u' precision u /
2` in each cluster's whitened mean u. Chunks, mini-batches and ranks are all ways to add these terms
up.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .hyper_posterior import HyperPosterior
from .lazy import lazy
from .linalg import solve_lower

TERMS = ("precision", "shift", "constant", "unexplained", "counts")
_DECAY = 0.75  # Between 0.5, the slowest that converges, and a running average's 1.
_MEMORY = 5000  # Individuals; older ones were seen under other parameters, and another encoder.


@dataclass(eq=False)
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
        return iter((self.precision, self.shift, self.constant, self.unexplained, self.counts))

    def plus(self, other: Sums) -> Sums:
        return Sums(*(ours + theirs for ours, theirs in zip(self, other, strict=True)))

    def times(self, weight: Tensor | float) -> Sums:
        return Sums(*(weight * term for term in self))

    def detach(self) -> Sums:
        return Sums(*(term.detach() for term in self))

    @property
    def proportions(self) -> Tensor:
        """(K,), the best proportions for these memberships; never exactly zero."""
        return (self.counts / self.counts.sum()).clamp_min(1e-300)

    @lazy
    def hyper_posterior(self) -> HyperPosterior:
        """The best q(u) for these sums, without gradient."""
        return HyperPosterior(self.precision.detach(), self.shift.detach())

    def bound(self, log_assignment: Tensor | None = None) -> Tensor:
        """Proposition 3.3: the ELBO with the best q(u) put in, which the M-step maximises.

        `log_assignment` is sum_ik tau_ik log pi_ik, by default under the best proportions.
        """
        if log_assignment is None:
            log_assignment = self.counts @ self.proportions.log()
        normaliser = _LogNormaliser.apply(self.precision, self.shift, self.hyper_posterior)
        return (self.constant + normaliser).sum() + log_assignment

    def expected(self, q: HyperPosterior) -> Tensor:
        """Return the expected log likelihood under any q(u), less the memberships' own log."""
        quadratic = (self.precision * q.second_moment).sum()
        return self.constant.sum() + (self.shift * q.mean).sum() - quadratic / 2

    def rebased(self, factor: Tensor, features: Tensor, drift: Tensor) -> Sums:
        """Return the same likelihood under another prior and in its basis; see `rebased`."""
        precision, shift, offset, rest = rebased(
            self.precision, self.shift, factor, features, drift
        )
        constant = self.constant + ((rest[:, 0] + self.shift) * offset[:, 0]).sum(1) / 2
        return Sums(precision, shift, constant, self.unexplained, self.counts)

    def truncated(self, count: int) -> Sums:
        """Return the likelihood of the first `count` functions; the rest are integrated out."""
        rest = HyperPosterior(self.precision[:, count:, count:], self.shift[:, count:])
        cross = self.precision[:, :count, count:]
        precision = self.precision[:, :count, :count] - (cross @ rest.root) @ (cross @ rest.root).mT
        shift = self.shift[:, :count] - (cross * rest.mean[:, None]).sum(-1)
        constant = self.constant + rest.log_normaliser
        return Sums(precision, shift, constant, self.unexplained, self.counts)


def rebased(
    precision: Tensor, shift: Tensor, factor: Tensor, features: Tensor, drift: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Express a likelihood for the means under another prior, and in its basis.

    Args:
        precision: (K, r, r)
        shift: (K, r)
        factor: (1 or K, r, r) that of the prior under which they were taken.
        features: (1 or K, r, s) the new basis at their inducing points.
        drift: (1 or K, r) the new prior mean there, less the former.

    Returns:
        The new precision and shift; then the new origin, and the slope there, as rows (K, 1, r).
    """
    parts = solve_lower(factor, features), solve_lower(factor, drift[..., None])
    transform, offset = (part.expand(len(shift), -1, -1) for part in parts)
    rest = torch.baddbmm(shift[:, None], offset := offset.mT, precision, alpha=-1)
    return transform.mT.bmm(precision).bmm(transform), rest.bmm(transform).squeeze(1), offset, rest


def stepped(
    former: Iterable[Tensor],
    n_former: Tensor,
    batch: Iterable[Tensor],
    size: Tensor,
    n_total: int,
    step: Tensor | float,
) -> list[Tensor]:
    """Move sums of `n_former` individuals a `step` toward `n_total` like a batch of this `size`.

    They are the natural parameters of q(u), so this is a natural-gradient step (Hoffman et al.,
    2013).
    """
    kept, added = (n_total - (taken := step * n_total)) / n_former, taken / size
    return [(kept * old).addcmul(added, new) for old, new in zip(former, batch, strict=True)]


def variational_bic(bound: Tensor, n_parameters: int, n_individuals: Tensor) -> Tensor:
    """Proposition 3.4: the ELBO less log(M) / 2 for each parameter and free proportion."""
    return bound - n_parameters * n_individuals.log() / 2


def held_bound(expected: Tensor, scale: Tensor | float, q: HyperPosterior) -> Tensor:
    """Return the ELBO of a cohort at a q(u) that is held, from a batch's `expected` terms."""
    return scale * expected - q.divergence().sum()


def decaying_step(size: Any, n_seen: Any) -> Any:
    """Return a batch's weight, which falls slowly enough for the first batches to be forgotten."""
    return (size / (n_seen + size)) ** _DECAY


def default_step(size: Tensor, n_seen: Tensor | int, n_total: int) -> Tensor:
    """Return that weight, or more, so that the sums look back over at most one epoch."""
    return decaying_step(size, n_seen).maximum(size / min(n_total, _MEMORY)).clamp_max(1)


class _LogNormaliser(torch.autograd.Function):
    """The gradients of a log normaliser are the moments, which the next E-step needs anyway."""

    @staticmethod
    def forward(ctx: Any, precision: Tensor, shift: Tensor, q: HyperPosterior) -> Tensor:
        ctx.q = q
        ctx.save_for_backward(precision, shift)
        return q.log_normaliser.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor, None]:
        # A second derivative needs the moments with their graph.
        q = HyperPosterior(*ctx.saved_tensors) if torch.is_grad_enabled() else ctx.q
        return q.second_moment * (gradient / -2)[:, None, None], q.mean * gradient[:, None], None
