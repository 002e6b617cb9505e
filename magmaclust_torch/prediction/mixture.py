"""The forecast of single observations: for each, a mixture with a component for each cluster."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..data.arrays import take
from ..likelihoods.outcome import Outcome
from ..likelihoods.outcomes import Outcomes
from .quantiles import cdf, quantile

_BLOCK = 600  # Rows times clusters at a time, since an integral has some hundred nodes for each.


@dataclass(frozen=True, eq=False)
class Mixture:
    """R mixtures in the data's units. Each component observes a Gaussian latent value."""

    outcomes: Outcomes
    output: Tensor
    """(R,) the output of each row."""
    log_weights: Tensor
    """(K, R), like the rest."""
    latent_means: Tensor
    latent_variances: Tensor
    noise: Tensor

    def log_prob(self, y: Tensor, censoring: Tensor | None = None) -> Tensor:
        """Proposition 4.2: the density of the forecast, sum_k tau_k p_k(y).

        Maps y (..., R) to its logarithm (..., R): a probability where y is discrete or censored.
        """

        def mixed(outcome: Outcome, y: Tensor, sides: Tensor | None, *mixture: Tensor) -> Tensor:
            log_weights, *latent = mixture
            return (log_weights + outcome.log_prob(y[..., None, :], sides, *latent)).logsumexp(-2)

        return self.each(mixed, y, censoring)

    @cached_property
    def cluster_moments(self) -> tuple[Tensor, Tensor]:
        """(K, R) the means and the variances of the components."""
        return self.each(lambda outcome, _, *latent: outcome.moments(*latent))

    @property
    def mean(self) -> Tensor:
        return (self.log_weights.exp() * self.cluster_moments[0]).sum(0)

    @property
    def variance(self) -> Tensor:
        means, variances = self.cluster_moments
        return (self.log_weights.exp() * (variances + (means - self.mean).square())).sum(0)

    def interval(self, level: float) -> tuple[np.ndarray, np.ndarray]:
        """Return (R,) the quantiles between which lies `level` of the probability, or more."""

        def ends(outcome: Outcome, *mixture: Tensor) -> tuple[Tensor, ...]:
            tails = (1 - level) / 2, (1 + level) / 2
            return tuple(outcome.decode(quantile(outcome.family, p, *mixture)) for p in tails)

        with torch.no_grad():
            lower, upper = self.on_host().each(ends)
        return lower.numpy(), upper.numpy()

    def ranks(self, y: Tensor, censoring: Tensor | None) -> tuple[np.ndarray, np.ndarray]:
        """Return (R,) the probabilities of less than y, and of y or less."""

        def both(outcome: Outcome, y: Tensor, given: Tensor | None, *mixture: Tensor) -> Any:
            family, u, sides = outcome.family, outcome.encode(y), outcome.sides(y, given)
            upper = cdf(family, u, *mixture)
            lower = cdf(family, u - 1, *mixture) if family.is_discrete else upper
            return lower * (sides >= 0), upper.masked_fill(sides > 0, 1.0)

        with torch.no_grad():
            lower, upper = self.on_host().each(both, y, censoring)
        return lower.numpy(), upper.numpy()

    def weighted(self, log_weights: Tensor) -> Mixture:
        """Return the same components with other weights."""
        other = replace(self, log_weights=log_weights)
        vars(other)["cluster_moments"] = self.cluster_moments
        return other

    def components(self) -> Mixture:
        """Return each row's K components as rows of their own, (1, R * K)."""
        size = len(self.log_weights)
        tables = (table.T.reshape(1, -1) for table in (0 * self.noise, *self._tables[1:]))
        return Mixture(self.outcomes, self.output.repeat_interleave(size), *tables)

    def rows(self, positions: np.ndarray) -> Mixture:
        """Return the mixtures at these positions."""
        tables = (take(table.T, positions).T for table in self._tables)
        return Mixture(self.outcomes, take(self.output, positions), *tables)

    def on_host(self) -> Mixture:
        """Return these mixtures on the CPU, without gradient."""
        outcomes = self.outcomes
        if self.noise.device.type != "cpu":
            tensors = (p for outcome in outcomes for part in outcome for p in part.parameters())
            detached = {id(p): nn.Parameter(p.detach().cpu(), False) for p in tensors}
            moved = nn.ModuleList(map(nn.ModuleList, copy.deepcopy(list(outcomes), detached))).cpu()
            outcomes = Outcomes(Outcome(*pair) for pair in moved)  # type: ignore[misc]
        log_weights, *latent = (table.detach().cpu() for table in self._tables)
        return Mixture(outcomes, self.output.cpu(), log_weights.log_softmax(0), *latent)

    def each(self, function: Callable[..., Any], *values: Tensor | None) -> Any:
        """Call `function(outcome, *values, log weights, means, variances, noise)` on all rows."""
        terms, size = (*values, *self._tables), len(self.output)
        repeats = max(
            [
                len(self.noise),
                *(len(self.noise) * v.numel() // size for v in values if v is not None),
            ]
        )
        step = size if self.outcomes.is_plain else max(_BLOCK // repeats, 1)
        parts = [
            self.outcomes.map(
                function, self.output[rows], *(t if t is None else t[..., rows] for t in terms)
            )
            for rows in (slice(start, start + step) for start in range(0, size, step))
        ]
        if isinstance(parts[0], tuple):
            return tuple(torch.cat(column, -1) for column in zip(*parts, strict=True))
        return torch.cat(parts, -1)

    @property
    def _tables(self) -> tuple[Tensor, ...]:
        return self.log_weights, self.latent_means, self.latent_variances, self.noise
