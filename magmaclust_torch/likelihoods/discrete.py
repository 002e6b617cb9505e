"""Counts, yes-or-no answers and ordered categories."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import logsigmoid, softplus

from ..runtime.arrays import cumulative_sum, to_numpy
from ..runtime.buffers import Float64Buffers
from ..runtime.ranks import Ranks
from .family import Family, Refusal, log_complement
from .quadrature import along_first, log_integral, log_tail

MAX_LEVELS = 101  # A score from 0 to 100; each level costs a parameter.
_LARGEST_COUNT = 1e15  # Past this, float64 skips whole numbers.
_COUNT_CELLS = 128  # In which the counts under a limit are summed: exact up to about 30.
_LARGEST_LOG = 300.0  # Of a rate, so that a far node of an integral cannot overflow.
# Below the first the law is Poisson's, and its gamma functions lose digits. Past the second it is
# zeros with rare bursts, whose tail no integral here reaches.
_DISPERSIONS = (1e-6, 20.0)
_LOGISTIC_VARIANCE = np.pi**2 / 3
_FIRST_STRETCH = 1.5  # Latent values vary too, which spreads thresholds beyond the data's logits.
_LEAST_GAP = 1e-3  # Between thresholds, so that a level nobody had keeps some probability.


class Discrete(Family):
    """u is 0, 1, 2, ... It is at most j exactly if g lies below a random threshold T_j."""

    is_discrete = takes_censoring = has_whole_limits = True
    resolution = 1e-300

    @property
    def largest(self) -> float:
        """The largest u."""
        return np.inf

    def floor(self, y: Tensor) -> Tensor:
        return y.floor().clamp_max(self.largest)

    def can_be_censored(self, u: Tensor) -> Tensor:
        return (u > 0) & (u < self.largest)

    def cdf(self, u: Tensor, *mixture: Tensor, truncate_scales: bool = False) -> Tensor:
        return self._tail(u[..., None, :], -1.0, *mixture) * (u >= 0)

    def survival(self, u: Tensor, *mixture: Tensor) -> Tensor:
        return self._tail(u[None] + 1, 1.0, *mixture) * (u < self.largest)

    def quantile_bracket(
        self, p: float, *mixture: Tensor, truncate_scales: bool = False
    ) -> tuple[Tensor, Tensor]:
        low = torch.full_like(mixture[1][0], -1.0)
        return low, torch.full_like(low, min(self.largest, _LARGEST_COUNT))

    def log_threshold(self, u: Tensor, t: Tensor, noise: Tensor) -> Tensor:
        """Return the log density of T_u at t."""
        raise NotImplementedError

    def threshold_site(self, u: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mode of T_u, and roughly its standard deviation."""
        raise NotImplementedError

    def log_tail(self, u: Tensor, side: Tensor, g: Tensor, noise: Tensor) -> Tensor:
        j, certain = self._boundary(u, side)
        mode, width = self.threshold_site(j, noise)
        # The density of a threshold is log-concave, so the tail away from its mode is easy.
        away = torch.where(g > mode, 1.0, -1.0).to(g)
        with torch.no_grad():
            ahead = g + away * width / 10
            rate = 10 * (self.log_threshold(j, g, noise) - self.log_threshold(j, ahead, noise))
            step = away * width / rate.clamp_min(1)
        outer = log_tail(lambda t: self.log_threshold(j, t, noise), g, step)
        return torch.where(away == -side, outer, log_complement(outer)) * ~certain

    def tail_score(self, u: Tensor, side: Tensor, g: Tensor, noise: Tensor) -> Tensor:
        j, certain = self._boundary(u, side)
        ratio = self.log_threshold(j, g, noise) - self.log_tail(u, side, g, noise)
        return side * ratio.exp() * ~certain

    def marginal_log_tail(
        self, u: Tensor, side: Tensor, mean: Tensor, variance: Tensor, noise: Tensor
    ) -> Tensor:
        j, certain = self._boundary(u, side)

        def log_beyond(t: Tensor) -> Tensor:
            z = side * (mean - t) / variance.sqrt()
            return self.log_threshold(j, t, noise) + torch.special.log_ndtr(z)

        value = log_integral(log_beyond, mean, variance, *self.threshold_site(j, noise))
        return value.clamp_max(0) * ~certain

    def _tail(self, u: Tensor, side: float, log_weights: Tensor, *latent: Tensor) -> Tensor:
        tails = self.marginal_log_tail(u, u.new_tensor(side), *latent)
        return (log_weights + tails).exp().sum(-2).clamp_max(1)

    def _boundary(self, u: Tensor, side: Tensor) -> tuple[Tensor, Tensor]:
        """Return the threshold that decides "u or beyond", and where that is certain anyway."""
        j = torch.where(side > 0, u - 1, u)
        return j.clamp(0, self.largest - 1), (j < 0) | (j >= self.largest)


class Poisson(Discrete):
    """A count of mean exp(g)."""

    name = "poisson"
    description = "is a count (Poisson)"
    ratio_name = "rate ratio"

    def refuses(self, y: Tensor) -> list[Refusal]:
        reason = (
            f'likelihood="{self.name}" takes counts: 0, 1, 2 and so on. Correct the value or, for '
            "amounts and rates, use a `transform` with the Gaussian likelihood."
        )
        return [((y < 0) | (y != y.round()), reason)]

    def log_prob(self, u: Tensor, g: Tensor, noise: Tensor) -> Tensor:
        return u * g - self.response(g) - torch.lgamma(u + 1)

    def expected(self, u: Tensor, mean: Tensor, variance: Tensor, noise: Tensor) -> Tensor:
        return u * mean - self.response(mean + variance / 2) - torch.lgamma(u + 1)

    def score(self, u: Tensor, g: Tensor, noise: Tensor) -> Tensor:
        return u - self.response(g)

    def slopes(
        self, u: Tensor, mean: Tensor, variance: Tensor, noise: Tensor
    ) -> tuple[Tensor, Tensor]:
        rate = self.response(mean.add(variance, alpha=0.5))
        return u - rate, rate * -0.5

    def response(self, g: Tensor) -> Tensor:
        return g.clamp_max(_LARGEST_LOG).exp()

    def dispersion(self, g: Tensor, noise: Tensor) -> Tensor:
        return self.response(g)

    def sample(self, g: Tensor, noise: Tensor, truncate_scales: bool = False) -> Tensor:
        return torch.poisson(self.response(g))

    def warped_moments(
        self, warp: Any, mean: Tensor, variance: Tensor, noise: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Sum the probabilities of counts up to the ceiling or, without one, up to the floor."""
        low, high = max(warp.limits[0], 0), warp.limits[1]
        capped = high < np.inf
        start, stop = (low, high) if capped else (0, low)
        steps = np.geomspace(1, stop - start + 1, _COUNT_CELLS).round() - 1
        ends = along_first(start + np.unique(steps), mean)
        middle, side = (ends[:-1] + ends[1:] - 1).div(2).floor(), mean.new_tensor(2.0 * capped - 1)
        tail = self.marginal_log_tail(middle + capped, side, mean, variance, noise).exp()
        first, second = ((ends**power).diff(dim=0).mul(tail).sum(0) for power in (1, 2))
        base, rest = (low, 0.0) if capped else self.moments(mean, variance, noise)
        return base + first, (rest + base**2 + second - (base + first) ** 2).clamp_min(0)

    def first_site(self, u: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        return (u + 0.5).log(), 1 / (u + 0.5)

    def log_threshold(self, u: Tensor, t: Tensor, noise: Tensor) -> Tensor:
        return self.log_prob(u, t, noise) + t

    def threshold_site(self, u: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        mode, variance = self.first_site(u + 0.5, noise)
        return mode, variance.sqrt()


class NegativeBinomial(Poisson):
    """A count of mean m = exp(g) and variance m + noise m^2."""

    name = "negative_binomial"
    description = "is a count that comes in bursts (negative binomial)"
    has_noise = True

    def log_prob(self, u: Tensor, g: Tensor, noise: Tensor) -> Tensor:
        size = _size(noise)
        odds = g - size.log()
        ways = torch.lgamma(u + size) - torch.lgamma(size) - torch.lgamma(u + 1)
        return ways + u * odds - (u + size) * softplus(odds, threshold=40)

    def expected(self, u: Tensor, mean: Tensor, variance: Tensor, noise: Tensor) -> Tensor:
        return Family.expected(self, u, mean, variance, noise)

    def score(self, u: Tensor, g: Tensor, noise: Tensor) -> Tensor:
        size = _size(noise)
        return u - (u + size) * (g - size.log()).sigmoid()

    def slopes(
        self, u: Tensor, mean: Tensor, variance: Tensor, noise: Tensor
    ) -> tuple[Tensor, Tensor]:
        return Family.slopes(self, u, mean, variance, noise)

    def dispersion(self, g: Tensor, noise: Tensor) -> Tensor:
        return self.response(g) * (1 + self.response(g) / _size(noise))

    def sample(self, g: Tensor, noise: Tensor, truncate_scales: bool = False) -> Tensor:
        size = _size(noise).expand_as(g)
        return torch.poisson(self.response(g) * torch.distributions.Gamma(size, size).sample())

    def first_site(self, u: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        return (u + 0.5).log(), 1 / (u + 0.5) + 1 / _size(noise)

    def log_threshold(self, u: Tensor, t: Tensor, noise: Tensor) -> Tensor:
        size = _size(noise)
        return self.log_prob(u, t, noise) + (u + size).log() + logsigmoid(t - size.log())


class Bernoulli(Discrete):
    """1 with probability sigmoid(g), and otherwise 0."""

    name = "bernoulli"
    description = "is a yes or a no"
    ratio_name = "odds ratio"

    @property
    def largest(self) -> float:
        return 1

    def refuses(self, y: Tensor) -> list[Refusal]:
        reason = (
            'likelihood="bernoulli" takes 0 and 1. Recode the answers, or use "ordinal" for more '
            "than two."
        )
        return [((y != 0) & (y != 1), reason)]

    def log_prob(self, u: Tensor, g: Tensor, noise: Tensor) -> Tensor:
        return -softplus((1 - 2 * u) * g, threshold=40)

    def score(self, u: Tensor, g: Tensor, noise: Tensor) -> Tensor:
        sign = 2 * u - 1
        return sign * (-sign * g).sigmoid()

    def response(self, g: Tensor) -> Tensor:
        return g.sigmoid()

    def dispersion(self, g: Tensor, noise: Tensor) -> Tensor:
        return g.sigmoid() * (-g).sigmoid()

    def sample(self, g: Tensor, noise: Tensor, truncate_scales: bool = False) -> Tensor:
        return torch.bernoulli(g.sigmoid())

    def first_site(self, u: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        return 4 * u - 2, torch.full_like(u, 4.0)  # The expansion of the logarithm at g = 0.

    def log_threshold(self, u: Tensor, t: Tensor, noise: Tensor) -> Tensor:
        gap = t - self.threshold_site(u, noise)[0]
        return logsigmoid(gap) + logsigmoid(-gap)

    def threshold_site(self, u: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        return torch.zeros_like(u), torch.ones_like(u)


class Ordinal(Bernoulli):
    """Ordered levels: P(u <= j) = sigmoid(threshold_j - g). The median's threshold is 0."""

    name = "ordinal"
    description = "is a scale of ordered levels"
    has_whole_limits = False
    is_declared = False
    """Whether the levels were fixed before any data."""

    def __init__(self) -> None:
        super().__init__()
        self.log_stretches = nn.Parameter(torch.zeros(0))
        """Of the gaps between the thresholds, from their first values."""
        self.seen = Float64Buffers(levels=torch.arange(2), thresholds=torch.zeros(1))

    @property
    def largest(self) -> float:
        return len(self.seen.levels) - 1

    @property
    def thresholds(self) -> Tensor:
        """(L - 1,) for L levels."""
        first = self.seen.thresholds
        gaps = first.diff() * self.log_stretches.exp() + _LEAST_GAP
        places = torch.cat([torch.zeros_like(first[:1]), cumulative_sum(gaps, 0)])
        return places - places.gather(0, first.abs().argmin(0, keepdim=True))

    def named_values(self) -> Iterator[tuple[str, Tensor]]:
        levels = self.seen.levels.tolist()
        for low, high, value in zip(levels, levels[1:], self.thresholds, strict=False):
            yield f"threshold[{low:g}|{high:g}]", value

    def declare(self, limits: tuple[float, float]) -> None:
        if not (
            all(float(end).is_integer() for end in limits) and limits[1] - limits[0] < MAX_LEVELS
        ):
            raise ValueError(
                f'A layer with likelihood="ordinal" needs its first and last level as `limits`, as '
                f"in limits=(1, 5), with at most {MAX_LEVELS} whole numbers from one to the other."
            )
        self._take_levels(levels := np.arange(limits[0], limits[1] + 1), np.ones(len(levels)))
        self.is_declared = True

    def start(self, y: Tensor, limits: tuple[float, float], ranks: Ranks) -> None:
        values = to_numpy(y)
        local_levels = np.unique(values)[: MAX_LEVELS + 1, None]
        ends = [end for end in limits if np.isfinite(end)]
        seen = np.r_[ranks.concatenate(local_levels)[:, 0], ends]
        levels = to_numpy(self.seen.levels) if self.is_declared else _levels(seen)
        counts = np.bincount(np.searchsorted(levels, values), minlength=len(levels))
        self._take_levels(levels, ranks.add(counts) + 0.5)

    def _take_levels(self, levels: np.ndarray, counts: np.ndarray) -> None:
        below = counts.cumsum()[:-1]
        self.seen.levels = self.seen.levels.new_tensor(levels)
        logits = np.log(below / (counts.sum() - below))
        self.seen.thresholds = self.seen.levels.new_tensor(_FIRST_STRETCH * logits)
        self._resize(len(levels) - 2)

    def refuses(self, y: Tensor) -> list[Refusal]:
        def reason() -> str:
            levels = ", ".join(f"{level:g}" for level in self.seen.levels.tolist())
            return (
                f"The ordinal levels are {levels}. Correct the value, or fit again with `limits` "
                "that span the whole scale."
            )

        return [(self.decode(self.encode(y)) != y, reason)]

    def encode(self, y: Tensor) -> Tensor:
        indices = torch.searchsorted(self.seen.levels.to(y), y.detach().contiguous())
        return indices.clamp_max(int(self.largest)).to(y)

    def floor(self, y: Tensor) -> Tensor:
        return torch.searchsorted(self.seen.levels.to(y), y.contiguous(), right=True).to(y) - 1

    def decode(self, u: Tensor) -> Tensor:
        return self.seen.levels.to(u)[u.long()[None]][0]  # A lone index would be read on the host.

    def log_prob(self, u: Tensor, g: Tensor, noise: Tensor) -> Tensor:
        low, high = self._edges(u, 1e3)  # So far out that the sigmoids are exactly 0 and 1.
        tails = softplus(g - high, threshold=40) + softplus(low - g, threshold=40)
        return log_complement(low - high) - tails

    def score(self, u: Tensor, g: Tensor, noise: Tensor) -> Tensor:
        low, high = self._edges(u, 1e3)
        return (low - g).sigmoid() - (g - high).sigmoid()

    def response(self, g: Tensor) -> Tensor:
        return self._expectation(self.seen.levels, g)

    def dispersion(self, g: Tensor, noise: Tensor) -> Tensor:
        centre = self.seen.levels.mean()
        second = self._expectation((self.seen.levels - centre).square(), g)
        return (second - (self.response(g) - centre).square()).clamp_min(0)

    def sample(self, g: Tensor, noise: Tensor, truncate_scales: bool = False) -> Tensor:
        return torch.searchsorted(
            self.thresholds.detach(), (g + torch.rand_like(g).logit()).contiguous()
        ).to(g)

    def first_site(self, u: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        low, high = self._edges(u, 4.0)  # With two levels, this is Bernoulli's site.
        return (low + high) / 2, _LOGISTIC_VARIANCE + (high - low).square() / 12

    def threshold_site(self, u: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        return self.thresholds[u.long()], torch.ones_like(u)

    def _edges(self, u: Tensor, beyond: float) -> tuple[Tensor, Tensor]:
        inner = self.thresholds
        edges = torch.cat([inner[:1] - beyond, inner, inner[-1:] + beyond])
        place = u.long().clamp(0, len(edges) - 2)
        return edges[place], edges[place + 1]

    def _expectation(self, values: Tensor, g: Tensor) -> Tensor:
        steps = zip(values.diff(), self.thresholds, strict=True)
        return sum((step * (g - threshold).sigmoid() for step, threshold in steps), values[0])

    def _resize(self, count: int) -> None:
        if count != len(old_stretches := self.log_stretches):
            self.log_stretches = nn.Parameter(
                old_stretches.new_zeros(count), old_stretches.requires_grad
            )

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        self._resize(len(state_dict.get(prefix + "log_stretches", self.log_stretches)))
        super()._load_from_state_dict(state_dict, prefix, *args)


def _size(noise: Tensor) -> Tensor:
    return 1 / noise.clamp(*_DISPERSIONS)


def _levels(values: np.ndarray) -> np.ndarray:
    """Return the distinct values, with the gaps of a scale of whole numbers filled in."""
    levels = np.unique(values)
    if not 2 <= len(levels) <= MAX_LEVELS:
        how_many = "only one value" if len(levels) < 2 else "more"
        raise ValueError(
            f'likelihood="ordinal" needs from 2 to {MAX_LEVELS} levels, but the output has '
            f"{how_many}. Use another likelihood, or give the ends of the scale as `limits`."
        )
    if (levels == levels.round()).all():
        step = np.gcd.reduce(np.diff(levels).astype(np.int64))
        if (levels[-1] - levels[0]) / step < MAX_LEVELS:
            return np.arange(levels[0], levels[-1] + step / 2, step)
    return levels
