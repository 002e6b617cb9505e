"""Counts with more zeros than their law gives (Lambert, 1992)."""

from __future__ import annotations

from typing import Any

import torch
from gpytorch.constraints import Interval
from gpytorch.likelihoods import GaussianLikelihood
from torch import Tensor, nn

from ..runtime.buffers import Float64Buffers
from ..runtime.ranks import Ranks
from .discrete import NegativeBinomial, Poisson
from .family import Family

_FIRST_SHARE = 0.5  # Of the zeros, which are taken as extra ones at the start.
_ZERO_VARIANCE = 4.0  # Of a zero's first site: it may say nothing of the rate.


class ZeroInflatedPoisson(Poisson):
    """Zero with a learnt probability, and otherwise a count of mean exp(g)."""

    name = "zero_inflated_poisson"
    description = "is a count with extra zeros (zero-inflated Poisson)"
    _counts: Any = Poisson()  # Such laws have no state of their own.

    def __init__(self, noise_model: GaussianLikelihood | None = None) -> None:
        super().__init__(noise_model)
        self.raw_zero_probability = nn.Parameter(torch.zeros(()))
        self.register_constraint("raw_zero_probability", Interval(1e-6, 1 - 1e-6))
        self.seen = Float64Buffers(zeros=torch.zeros(()), log_count=torch.zeros(()))

    @property
    def zero_probability(self) -> Tensor:
        """That of an extra zero."""
        return self.raw_zero_probability_constraint.transform(self.raw_zero_probability).double()

    def start(self, y: Tensor, limits: tuple[float, float], ranks: Ranks) -> None:
        zeros, total, size = ranks.add([int((y == 0).sum()), float((y + 0.5).log().sum()), len(y)])
        self.seen.zeros.fill_((zeros + 1) / (size + 2))
        self.seen.log_count.fill_(total / max(size, 1))

    def starting_values(self, variance: float, noise: float) -> list[tuple[Any, str, float]]:
        return [(self, "raw_zero_probability", _FIRST_SHARE * float(self.seen.zeros))]

    def log_prob(self, u: Tensor, g: Tensor, noise: Tensor) -> Tensor:
        return self._mixed(self._counts.log_prob(u, g, noise), u == 0)

    def expected(self, u: Tensor, mean: Tensor, variance: Tensor, noise: Tensor) -> Tensor:
        return Family.expected(self, u, mean, variance, noise)

    def slopes(
        self, u: Tensor, mean: Tensor, variance: Tensor, noise: Tensor
    ) -> tuple[Tensor, Tensor]:
        return Family.slopes(self, u, mean, variance, noise)

    def score(self, u: Tensor, g: Tensor, noise: Tensor) -> Tensor:
        share = self._plain_share(self._counts.log_prob(u, g, noise), u == 0)
        return share * self._counts.score(u, g, noise)

    def tail_score(self, u: Tensor, side: Tensor, g: Tensor, noise: Tensor) -> Tensor:
        share = self._plain_share(self._counts.log_tail(u, side, g, noise), (side < 0) | (u <= 0))
        return share * self._counts.tail_score(u, side, g, noise)

    def marginal_log_prob(self, u: Tensor, mean: Tensor, variance: Tensor, noise: Tensor) -> Tensor:
        return self._mixed(self._counts.marginal_log_prob(u, mean, variance, noise), u == 0)

    def log_tail(self, u: Tensor, side: Tensor, g: Tensor, noise: Tensor) -> Tensor:
        return self._mixed(self._counts.log_tail(u, side, g, noise), (side < 0) | (u <= 0))

    def marginal_log_tail(
        self, u: Tensor, side: Tensor, mean: Tensor, variance: Tensor, noise: Tensor
    ) -> Tensor:
        tail = self._counts.marginal_log_tail(u, side, mean, variance, noise)
        return self._mixed(tail, (side < 0) | (u <= 0))

    def response(self, g: Tensor) -> Tensor:
        return (1 - self.zero_probability) * super().response(g)

    def dispersion(self, g: Tensor, noise: Tensor) -> Tensor:
        share, law = self.zero_probability, self._counts
        return (1 - share) * (law.dispersion(g, noise) + share * law.response(g).square())

    def sample(self, g: Tensor, noise: Tensor, truncate_scales: bool = False) -> Tensor:
        return self._counts.sample(g, noise) * (torch.rand_like(g) >= self.zero_probability)

    def first_site(self, u: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        mean, variance = self._counts.first_site(u, noise)
        return mean.where(u > 0, self.seen.log_count), variance.where(u > 0, _ZERO_VARIANCE)

    def _plain_share(self, log_p: Tensor, has_zero: Tensor) -> Tensor:
        """Return the part of `_mixed` that comes from the plain law."""
        return (log_p - self.zero_probability.logit()).sigmoid().where(has_zero, 1.0)

    def _mixed(self, log_p: Tensor, has_zero: Tensor) -> Tensor:
        """Return the log probability of a set of counts, given that under the plain law."""
        plain = log_p + (-self.zero_probability).log1p()
        return plain.logaddexp(self.zero_probability.log()).where(has_zero, plain)


class ZeroInflatedNegativeBinomial(ZeroInflatedPoisson):
    """Likewise, with a negative binomial count."""

    name = "zero_inflated_negative_binomial"
    description = "is a count in bursts, with extra zeros (zero-inflated negative binomial)"
    has_noise = True
    _counts = NegativeBinomial()
