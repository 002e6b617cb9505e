"""The forecast of single observations: mixtures over the clusters of one or more models."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from ..core.gaussian import pool_moments
from ..likelihoods.outcome import Outcome
from ..runtime.arrays import take, to_numpy
from ..runtime.quantiles import find_quantile
from .components import Components


class Mixture:
    """R mixtures in the data's units, whose K components are those of each part in turn.

    The parts may differ in their transforms, but not in their limits nor in being discrete.

    Args:
        parts: m models' components.
        log_shares: (m, R) the parts' log weights; by default there is one part.
    """

    def __init__(self, parts: Sequence[Components], log_shares: Tensor | None = None) -> None:
        self.parts, self.outcomes, self.output = parts, parts[0].outcomes, parts[0].output
        self.log_shares = torch.zeros_like(parts[0].noise[:1]) if log_shares is None else log_shares

    @cached_property
    def log_weights(self) -> Tensor:
        """(K, R)"""
        pairs = zip(self.parts, self.log_shares, strict=True)
        return torch.cat([part.log_weights + share for part, share in pairs])

    @cached_property
    def cluster_moments(self) -> tuple[Tensor, Tensor]:
        """(K, R) the means and the variances of the components."""
        means, variances = zip(*(part.moments for part in self.parts), strict=True)
        return torch.cat(means), torch.cat(variances)

    @property
    def mean(self) -> Tensor:
        return (self.log_weights.exp() * self.cluster_moments[0]).sum(0)

    @property
    def variance(self) -> Tensor:
        return pool_moments(self.log_weights.exp(), *self.cluster_moments)[1]

    def log_prob(self, y: Tensor, censoring: Tensor | None = None) -> Tensor:
        """Map y (..., R) to its log density, or probability where it is discrete or censored."""
        terms = torch.stack([part.log_prob(y, censoring) for part in self.parts], -2)
        return (terms + self.log_shares).logsumexp(-2)

    def cdf(self, y: Tensor) -> Tensor:
        """Map any numbers y (..., R) to the probability of y or below."""
        terms = torch.stack([part.cdf(y) for part in self.parts], -2)
        return (terms * self.log_shares.exp()).sum(-2)

    def ranks(self, y: Tensor, censoring: Tensor | None) -> tuple[np.ndarray, np.ndarray]:
        """Return (R,) the probabilities of less than y, and of y or less."""
        each = np.array([part.ranks(y, censoring) for part in self.parts])
        lower, upper = (each * to_numpy(self.log_shares.exp())[:, None]).sum(0)
        return lower, upper

    @torch.no_grad()
    def quantile(self, p: float) -> Tensor:
        """Return (R,) the least values whose probability of it or below is at least `p`."""

        def bracket(outcome: Outcome, *mixture: Tensor) -> tuple[Tensor, ...]:
            return tuple(map(outcome.decode, outcome.family.quantile_bracket(p, *mixture)))

        host = self._on_host
        if len(self.parts) == 1:
            return host.quantiles_of_parts(p)[0]
        # The quantile lies between the parts' own. Those of Gaussians have close bounds.
        if all(family.is_gaussian for part in self.parts for family, _ in part.outcomes):
            ends = torch.stack(
                [end for part in host.parts for end in part.each(bracket, needs_cdf_only=True)]
            )
        else:
            ends = host.quantiles_of_parts(p)
        return host.by_output(partial(_between, p), *ends.aminmax(dim=0))

    @cached_property
    def _on_host(self) -> Mixture:
        return self.on_host()

    def quantiles_of_parts(self, p: float, truncate_scales: bool = False) -> Tensor:
        """Return (m, R) each part's own `quantile`, for mixtures on the host."""

        def solve(outcome: Outcome, *mixture: Tensor) -> Tensor:
            return outcome.quantile(p, *mixture, truncate_scales=truncate_scales)

        return torch.stack([part.each(solve, needs_cdf_only=True) for part in self.parts])

    def interval(self, level: float) -> tuple[np.ndarray, np.ndarray]:
        """Return (R,) the quantiles between which lies `level` of the probability, or more."""
        return self.quantile((1 - level) / 2).numpy(), self.quantile((1 + level) / 2).numpy()

    def cluster_intervals(self, level: float) -> np.ndarray:
        """Return (2, K, R) each component's own `interval`."""
        return self._by_cluster(lambda singly, size: singly.interval(level))

    def cluster_ranks(self, y: Tensor, censoring: Tensor | None) -> np.ndarray:
        """Return (2, K, R) each component's own `ranks`."""

        def ranks(singly: Mixture, size: int) -> tuple[np.ndarray, np.ndarray]:
            sides = None if censoring is None else censoring.repeat_interleave(size)
            return singly.ranks(y.repeat_interleave(size), sides)

        return self._by_cluster(ranks)

    def weighted(self, log_weights: Tensor) -> Mixture:
        """Return the same components with other weights (K, R)."""
        tables = log_weights.split([len(part.log_weights) for part in self.parts])
        pairs = zip(self.parts, tables, strict=True)
        parts = [part.weighted(table.clamp_min(-1e300).log_softmax(0)) for part, table in pairs]
        return Mixture(parts, torch.stack([table.logsumexp(0) for table in tables]))

    def widened(self, scale: float, variance_uncertainty: float = 0.0) -> Mixture:
        """See `Components.widened`."""
        return Mixture(
            [part.widened(scale, variance_uncertainty) for part in self.parts], self.log_shares
        )

    def with_known_errors(self, y: Tensor, variance: Tensor) -> Mixture:
        """Add to the noise a `variance` (R,) in the data's units, known of the values y (R,)."""
        return Mixture(
            [part.with_known_errors(y, variance) for part in self.parts], self.log_shares
        )

    def rows(self, positions: np.ndarray) -> Mixture:
        """Return the mixtures at these positions."""
        if np.array_equal(positions, np.arange(len(self.output))):
            return self
        parts = [part.rows(positions) for part in self.parts]
        return Mixture(parts, take(self.log_shares.T, positions).T)

    def on_host(self) -> Mixture:
        """Return these mixtures on the CPU, without gradient."""
        return Mixture([part.on_host() for part in self.parts], self.log_shares.detach().cpu())

    def by_output(self, function: Callable[..., Tensor], *values: Tensor | None) -> Tensor:
        """Call `function(outcome, mixture, *values)` on each output's rows, on the host."""

        def call(outcome: Outcome, rows: Tensor, *chosen: Tensor | None) -> Tensor:
            return function(outcome, self.rows(rows.numpy()), *chosen)

        rows = torch.arange(len(self.output), device="cpu")
        return self.outcomes.map(call, self.output, rows, *values)

    def common_scale(self, outcome: Outcome) -> tuple[Callable[[Tensor], Tensor], ...]:
        """Return maps to and from a scale that all the parts share for one `outcome`."""
        is_shared = outcome.family.is_discrete or len(self.parts) == 1
        return (outcome.encode, outcome.decode) if is_shared else (torch.clone,) * 2

    def _by_cluster(self, function: Callable[[Mixture, int], tuple[np.ndarray, ...]]) -> np.ndarray:
        """Call `function` on each part's K components as rows of their own, and on K."""
        pairs = ((Mixture([part.singly()]), len(part.log_weights)) for part in self.parts)
        tables = (np.reshape(function(singly, size), (2, -1, size)) for singly, size in pairs)
        return np.concatenate(list(tables), 2).swapaxes(1, 2)


def _between(p: float, outcome: Outcome, mixture: Mixture, low: Tensor, high: Tensor) -> Tensor:
    (encode, decode), is_discrete = mixture.common_scale(outcome), outcome.family.is_discrete

    def cdf(u: Tensor, rows: Tensor) -> Tensor:
        return mixture.rows(rows.numpy()).cdf(decode(u))

    return decode(find_quantile(cdf, p, encode(low) - int(is_discrete), encode(high), is_discrete))
