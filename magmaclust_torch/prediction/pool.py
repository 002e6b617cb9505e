"""The weighted average of several models' forecasts of the same rows."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..data.arrays import take
from ..likelihoods.outcome import Outcome
from .crps import LEVELS, integrate
from .mixture import Mixture

_BISECTIONS = 34  # Of the range of the members' quantiles, which leaves ten digits.


class Pool(Mixture):
    """A mixture whose components are those of all its members, one member after another.

    The members may differ in their transforms, but not in their limits nor in being discrete.

    Args:
        members: m mixtures of R rows.
        log_shares: (m, R) their log weights.
    """

    def __init__(self, members: Sequence[Mixture], log_shares: Tensor) -> None:
        weights = torch.cat(
            [own.log_weights + w for own, w in zip(members, log_shares, strict=True)]
        )
        vars(self).update(outcomes=members[0].outcomes, output=members[0].output)
        vars(self).update(log_weights=weights, members=members, log_shares=log_shares)

    members: Sequence[Mixture]
    log_shares: Tensor

    def log_prob(self, y: Tensor, censoring: Tensor | None = None) -> Tensor:
        terms = torch.stack([own.log_prob(y, censoring) for own in self.members], -2)
        return (terms + self.log_shares).logsumexp(-2)

    @cached_property
    def cluster_moments(self) -> tuple[Tensor, Tensor]:
        means, variances = zip(*(own.cluster_moments for own in self.members), strict=True)
        return torch.cat(means), torch.cat(variances)

    @torch.no_grad()
    def quantile(self, p: float) -> Tensor:
        pool = self.on_host()
        low, high = torch.stack([own.quantile(p) for own in pool.members]).aminmax(dim=0)
        return _by_output(pool, partial(_bisect, p), low, high)

    def cluster_intervals(self, level: float) -> np.ndarray:
        return np.concatenate([own.cluster_intervals(level) for own in self.members], 1)

    def cdf(self, y: Tensor) -> Tensor:
        return (torch.stack([own.cdf(y) for own in self.members], -2) * self.log_shares.exp()).sum(
            -2
        )

    def crps(self, y: Tensor, censoring: Tensor | None) -> Tensor:
        knots = torch.stack(
            [torch.stack([own.quantile(p) for own in self.members]) for p in LEVELS]
        )
        half = len(LEVELS) // 2
        knots = torch.cat([knots[:half].amin(1), knots[half:].amax(1)])

        def score(outcome: Outcome, own: Pool, y: Tensor, sides: Any, knots: Tensor) -> Tensor:
            encode, decode = _common_scale(outcome)

            def below(u: Tensor, rows: Any) -> Tensor:
                return (own if isinstance(rows, slice) else own.rows(rows.numpy())).cdf(decode(u))

            is_discrete = outcome.family.is_discrete
            return integrate(below, encode(knots), encode(y), sides, decode, is_discrete)

        return _by_output(self, score, y, censoring, knots)

    def cluster_ranks(self, y: Tensor, censoring: Tensor | None) -> np.ndarray:
        return np.concatenate([own.cluster_ranks(y, censoring) for own in self.members], 1)

    def ranks(self, y: Tensor, censoring: Tensor | None) -> tuple[np.ndarray, np.ndarray]:
        each = np.array([own.ranks(y, censoring) for own in self.members])
        lower, upper = (each * self.log_shares.detach().exp().cpu().numpy()[:, None]).sum(0)
        return lower, upper

    def weighted(self, log_weights: Tensor) -> Pool:
        parts = log_weights.split([len(own.log_weights) for own in self.members])
        members = [
            own.weighted(part.clamp_min(-1e300).log_softmax(0))
            for own, part in zip(self.members, parts, strict=True)
        ]
        return Pool(members, torch.stack([part.logsumexp(0) for part in parts]))

    def widened(self, scale: float, doubt: float = 0.0) -> Pool:
        return Pool([own.widened(scale, doubt) for own in self.members], self.log_shares)

    def with_known_errors(self, y: Tensor, variance: Tensor) -> Pool:
        return Pool([own.with_known_errors(y, variance) for own in self.members], self.log_shares)

    def rows(self, positions: np.ndarray) -> Pool:
        members = [own.rows(positions) for own in self.members]
        return Pool(members, take(self.log_shares.T, positions).T)

    def on_host(self) -> Pool:
        return Pool([own.on_host() for own in self.members], self.log_shares.detach().cpu())


def _by_output(pool: Pool, function: Callable[..., Tensor], *values: Tensor | None) -> Tensor:
    """Call `function(outcome, pool, *values)` on each output's rows."""

    def call(outcome: Outcome, rows: Tensor, *own: Tensor | None) -> Tensor:
        return function(outcome, pool.rows(rows.numpy()), *own)

    rows = torch.arange(len(pool.output), device="cpu")
    return pool.outcomes.map(call, pool.output, rows, *values)


def _bisect(p: float, outcome: Outcome, pool: Pool, low: Tensor, high: Tensor) -> Tensor:
    encode, decode = _common_scale(outcome)
    low, high = encode(low), encode(high)
    high = low.where(pool.cdf(decode(low)) >= p, high)  # As on a floor.
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        if outcome.family.is_discrete and not ((middle := middle.floor()) > low).any():
            break
        enough = pool.cdf(decode(middle)) >= p
        low, high = low.where(enough, middle), middle.where(enough, high)
    return decode(high)


def _common_scale(outcome: Outcome) -> tuple[Callable[[Tensor], Tensor], ...]:
    """Return maps to and from a scale that all members share."""
    return (outcome.encode, outcome.decode) if outcome.family.is_discrete else (torch.clone,) * 2
