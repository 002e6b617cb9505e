"""What the package asks of a likelihood."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import gpytorch
import torch
from gpytorch.likelihoods import GaussianLikelihood
from torch import Tensor

from ..core.gaussian import log_normal
from ..runtime.ranks import Ranks
from ..runtime.seeding import seeded
from .quadrature import FINE, expect, expected_slopes, log_integral

Refusal = tuple[Tensor, str | Callable[[], str]]
"""Which values are impossible, and a sentence on why and on what to do, or what writes one."""

_DRAWS = 4000  # For a likelihood known only by its samples; a 95% interval is then right to 2%.


class Family(gpytorch.Module):
    """p(u | g): the law of an observation u given its latent value g.

    All methods work elementwise, in float64, on tensors that broadcast. u is the observation after
    any transform and `encode`. `side` is -1 where u means "this or below", and 1 where it means
    "this or above". `noise` is passed in, since it may differ by cluster, individual or input.
    A `mixture` is the log weights, latent means and variances, and noise of K components, (K, R).

    Args:
        noise_model: The module that holds the noise, if the family has any.
    """

    name = ""
    description = ""
    """What it says of an output, in words that follow the output's name."""
    ratio_name = ""
    """What the exponential of a shift in g is called, if it has a meaning."""
    has_noise = False
    """Whether it is built around a `noise_model`."""
    is_discrete = False
    is_located = False
    """Whether g is the mean of u, and so in its units."""
    is_additive = False
    """Whether u = g + an error whose squared scale is `noise`."""
    is_gaussian = False
    """Whether that error is Gaussian, so that exact values need no sites."""
    has_closed_cdf = False
    takes_censoring = False
    """Whether it has `log_tail`, `tail_score` and `marginal_log_tail`."""
    has_whole_limits = False
    resolution = 1 / _DRAWS
    """The least tail probability that `cdf` and `survival` can tell from zero."""

    def __init__(self, noise_model: GaussianLikelihood | None = None) -> None:
        super().__init__()
        self.noise_model: Any = noise_model

    @property
    def noise(self) -> Tensor:
        """(1,) the squared scale of the errors, or the dispersion of counts. It may be set."""
        return self.noise_model.noise

    @noise.setter
    def noise(self, value: Tensor | float) -> None:
        self.noise_model.noise = value

    def declare(self, limits: tuple[float, float]) -> None:
        """Take the shapes that `start` is to keep, before there are any data."""

    def start(self, y: Tensor, limits: tuple[float, float], ranks: Ranks) -> None:
        """Take from the training values (T,) whatever the family needs of them."""

    @property
    def public_module(self) -> gpytorch.Module:
        """What users see as `model.likelihood`."""
        return self

    def starting_values(self, variance: float, noise: float) -> list[tuple[Any, str, float]]:
        """Given the latent values' `variance` and a first `noise`, offer (module, name, value)."""
        return []

    def named_values(self) -> Iterator[tuple[str, Tensor]] | None:
        """Yield the names and values to show in place of its raw parameters, if it has such."""
        return None

    def refuses(self, y: Tensor) -> list[Refusal]:
        return []

    def encode(self, y: Tensor) -> Tensor:
        return y

    def decode(self, u: Tensor) -> Tensor:
        return u

    def floor(self, y: Tensor) -> Tensor:
        """Return the largest u whose value is at most y, or a negative number if there is none."""
        return y

    def can_be_censored(self, u: Tensor) -> Tensor | bool:
        """Whether there are values beyond u."""
        return True

    def log_prob(self, u: Tensor, g: Tensor, noise: Tensor) -> Tensor:
        raise NotImplementedError

    def log_tail(self, u: Tensor, side: Tensor, g: Tensor, noise: Tensor) -> Tensor:
        """Return the log probability of u or beyond."""
        raise NotImplementedError

    def score(self, u: Tensor, g: Tensor, noise: Tensor) -> Tensor:
        """Return the slope of `log_prob` in g, which has the shape of the result."""
        return torch.func.grad(lambda at: self.log_prob(u, at, noise).sum())(g)

    def tail_score(self, u: Tensor, side: Tensor, g: Tensor, noise: Tensor) -> Tensor:
        """Return the slope of `log_tail` in g."""
        raise NotImplementedError

    def response(self, g: Tensor) -> Tensor:
        """Return the mean of an observation, before any transform is undone."""
        raise NotImplementedError

    def dispersion(self, g: Tensor, noise: Tensor) -> Tensor:
        """Return the variance of an observation, likewise."""
        raise NotImplementedError

    def sample(self, g: Tensor, noise: Tensor, truncate_scales: bool = False) -> Tensor:
        """Draw u; with `truncate_scales`, from errors that have a mean under any transform."""
        raise NotImplementedError

    def first_site(self, u: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mean and the variance of a Gaussian in g that is roughly like p(u | g)."""
        raise NotImplementedError

    def expected(self, u: Tensor, mean: Tensor, variance: Tensor, noise: Tensor) -> Tensor:
        """Return the expectation of `log_prob` under g ~ N(mean, variance)."""
        return expect(lambda g: self.log_prob(u, g, noise), mean, variance)

    def slopes(
        self, u: Tensor, mean: Tensor, variance: Tensor, noise: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return those of `expected` in the mean and in the variance."""
        return expected_slopes(lambda g: self.score(u, g, noise), mean, variance)

    def marginal_log_prob(self, u: Tensor, mean: Tensor, variance: Tensor, noise: Tensor) -> Tensor:
        """Return log p(u) under g ~ N(mean, variance)."""
        peak, width = self.first_site(u, noise)
        return log_integral(
            lambda g: self.log_prob(u, g, noise) + log_normal(g, mean, variance),
            mean,
            variance,
            peak,
            width.sqrt(),
        )

    def marginal_log_tail(
        self, u: Tensor, side: Tensor, mean: Tensor, variance: Tensor, noise: Tensor
    ) -> Tensor:
        """Return the log probability of u or beyond under g ~ N(mean, variance)."""
        raise NotImplementedError

    def moments(self, mean: Tensor, variance: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mean and the variance of an observation under g ~ N(mean, variance)."""
        first = expect(self.response, mean, variance, FINE)

        def squares(g: Tensor) -> Tensor:
            return self.dispersion(g, noise) + (self.response(g) - first).square()

        return first, expect(squares, mean, variance, FINE)

    def warped_moments(
        self, warp: Any, mean: Tensor, variance: Tensor, noise: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return those of the output, past a transform and within limits."""
        return self.moments(mean, variance, noise)

    def cdf(self, u: Tensor, *mixture: Tensor, truncate_scales: bool = False) -> Tensor:
        """Map u (..., R) to the probability of u or below; by default from fixed draws."""
        values, shares = self._draws(*mixture)
        places = torch.searchsorted(values, u.reshape(-1, u.shape[-1]).T.contiguous(), right=True)
        return torch.nn.functional.pad(shares, (1, 0)).gather(1, places).T.reshape(u.shape)

    def survival(self, u: Tensor, *mixture: Tensor) -> Tensor:
        """Map u (R,) to the probability of more than u, with its digits where that is tiny."""
        return 1 - self.cdf(u, *mixture)

    def quantile_bracket(
        self, p: float, *mixture: Tensor, truncate_scales: bool = False
    ) -> tuple[Tensor, Tensor]:
        """Return (R,) the ends between which `find_quantile` is to look."""
        values, shares = self._draws(*mixture)
        place = (shares < p).sum(1, keepdim=True).clamp_max(values.shape[1] - 1)
        return (quantile := values.gather(1, place)[:, 0]), quantile

    def _draws(self, *mixture: Tensor) -> tuple[Tensor, Tensor]:
        """Return sorted draws (R, N) with their cumulative weights; the same ones at every call."""
        log_weights, mean, variance, noise = mixture
        levels = (torch.arange(_DRAWS, device="cpu", dtype=torch.float64) + 0.5) / _DRAWS
        g = mean + variance.sqrt() * torch.special.ndtri(levels)[:, None, None]
        with seeded(0, g.device):
            draws = self.sample(g, noise)
        values, order = draws.flatten(0, 1).T.contiguous().sort(1)
        weights = (log_weights.exp() / _DRAWS).expand_as(draws).flatten(0, 1).T
        return values, weights.gather(1, order).cumsum(1)


def log_complement(log_p: Tensor) -> Tensor:
    """Return log(1 - p)."""
    return (-torch.expm1(log_p.clamp_max(-1e-300))).log()


def reason_of(reason: str | Callable[[], str]) -> str:
    """Return the sentence of a `Refusal`."""
    return reason() if callable(reason) else reason
