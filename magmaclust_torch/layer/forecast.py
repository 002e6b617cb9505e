"""The law of single observations, as a distribution."""

from __future__ import annotations

from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from ..core.conditioning import mixture_log_density
from ..core.gaussian import pool_moments
from ..likelihoods.outcome import Outcome
from ..likelihoods.outcomes import Outcomes


class ForecastDistribution(Distribution):
    """Proposition 4.2: at each of (B, Q) points, a mixture over the clusters, in the data's units.

    Args:
        outcomes: How latent values are observed.
        output: (1 or B, Q) the output of each point.
        log_weights: (K, B, 1)
        latent: The means, the variances and the noise, (K, B, Q) each.
        dtype: That of the results.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}
    support = constraints.real

    def __init__(
        self,
        outcomes: Outcomes,
        output: Tensor,
        log_weights: Tensor,
        latent: list[Tensor],
        dtype: torch.dtype,
    ) -> None:
        self._outcomes, self._output, self._dtype = outcomes, output, dtype
        self._log_weights, self._latent = log_weights, latent
        super().__init__(latent[0].shape[1:], validate_args=False)

    @property
    def mean(self) -> Tensor:
        """(B, Q)"""
        return self._moments()[0].to(self._dtype)

    @property
    def variance(self) -> Tensor:
        """(B, Q)"""
        return self._moments()[1].to(self._dtype)

    def log_prob(self, value: Tensor) -> Tensor:
        """Map (..., B, Q) to log densities, or probabilities if discrete or on a limit."""
        y = torch.broadcast_tensors(value.double(), self._latent[0][0])[0].unsqueeze(-3)
        terms = self._outcomes.map(Outcome.log_prob, self._output, y, None, *self._latent)
        return mixture_log_density(self._log_weights, terms, -3).to(self._dtype)

    @torch.no_grad()
    def sample(self, sample_shape: Any = ()) -> Tensor:
        """Return (*sample_shape, B, Q) draws, each point by itself; see `rsample` for curves."""
        shape = (*sample_shape, *self._latent[0].shape)
        races = self._log_weights - self._log_weights.new_empty(shape).exponential_().log()
        chosen = races.argmax(-3, keepdim=True)
        mean, variance, noise = (
            t.expand(shape).gather(-3, chosen).squeeze(-3) for t in self._latent
        )
        g = mean + variance.sqrt() * torch.randn_like(mean)
        return self._outcomes.map(Outcome.sample, self._output, g, noise).to(self._dtype)

    def _moments(self) -> tuple[Tensor, Tensor]:
        moments = self._outcomes.map(Outcome.moments, self._output, *self._latent)
        return pool_moments(self._log_weights.exp(), *moments)
