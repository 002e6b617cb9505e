"""Padded observations under their likelihoods."""

from __future__ import annotations

import torch
from torch import Tensor

from ..core.lazy import lazy
from ..core.sites import Normal, Slopes
from .outcome import Outcome
from .outcomes import Outcomes


class Observations:
    """Values y (P, S, n) on the scale of their likelihoods, past any transform.

    Args:
        outcomes: The likelihood and transform of each output.
        output: (P, n) the output of each point.
        y: The values, in the data's units.
        noise: (1 or K, P, n) the learnt noise.
        mask: (P, n), false on padding.
        known: (P, n) known error variances, in the data's units.
        censoring: (P, n), -1 for "this or below" and 1 for "this or above".

    Attributes:
        values: (P, S, n)
        noise: With any known variances.
        log_jacobian: (P, S) that of the transforms.
    """

    def __init__(
        self,
        outcomes: Outcomes,
        output: Tensor,
        y: Tensor,
        noise: Tensor,
        mask: Tensor | None = None,
        known: Tensor | None = None,
        censoring: Tensor | None = None,
    ) -> None:
        self.outcomes, self.output, self.mask, self.censoring = outcomes, output, mask, censoring
        self.values, self.noise = y, noise
        self.log_jacobian: Tensor | float = 0.0
        if not outcomes.is_plain:
            self.values, logs = outcomes.joined(index := output[:, None]).map(_encoded, index, y)
            known = None if known is None else known * (2 * logs[:, 0]).exp()
            logs = logs if censoring is None else logs * (censoring == 0)[:, None]
            self.log_jacobian = (logs if mask is None else logs * mask[:, None]).sum(-1)
        if known is not None:
            self.noise = noise + known.clamp_max(torch.finfo(noise.dtype).max / 2).to(noise)

    @property
    def n_exact(self) -> Tensor:
        """(P, 1) the numbers of observations that are not censored."""
        sides = self.censoring
        return self.total(torch.ones_like(self.output) if sides is None else (sides == 0).double())

    @lazy
    def first_site(self) -> Normal:
        return self.first_sites()

    def first_sites(self) -> Normal:
        """Return (1 or K, P, n) a Gaussian that is roughly each likelihood."""
        return Normal(*self.outcomes.map(_first_site, self.output, *self._encoded))

    def expected(self, latent: Normal) -> Tensor:
        """Return (K, P, n) the expected log likelihoods."""
        u, noise = self._encoded
        return self.outcomes.map(Outcome.expected, self.output, u, self.censoring, *latent, noise)

    def slopes(self, latent: Normal) -> Slopes:
        """Return the slopes of `expected`."""
        u, noise = self._encoded
        return Slopes(
            *self.outcomes.map(Outcome.slopes, self.output, u, self.censoring, *latent, noise)
        )

    def squares(self, latent: Normal) -> Tensor:
        """Return (K, P, n) what stands for the expected squared errors, in units of the noise.

        Errors are added to the latent value, so `expected` depends on the noise through their
        ratio. Its slope in the log of the noise is then (squares - 1) / 2 for an exact value.
        """
        slopes = self.slopes(latent)
        return (
            self._encoded[0] - latent.mean
        ) * slopes.mean - 2 * latent.variance * slopes.variance

    def total(self, values: Tensor) -> Tensor:
        """Add (..., P, n) up over each individual's real points, to (..., P, 1)."""
        return (values if self.mask is None else values * self.mask).sum(-1, keepdim=True)

    @lazy
    def _encoded(self) -> tuple[Tensor, Tensor]:
        """The values (P, n) of the first individual on each set of inputs, and the noise."""
        return self.values[:, 0], self.noise.double()


def _encoded(outcome: Outcome, y: Tensor) -> tuple[Tensor, Tensor]:
    return outcome.encode(y), outcome.log_derivative(y)


def _first_site(outcome: Outcome, u: Tensor, noise: Tensor) -> tuple[Tensor, ...]:
    return tuple(torch.broadcast_tensors(*outcome.family.first_site(u, noise), noise)[:2])
