"""What the package asks of a likelihood."""

from __future__ import annotations

from typing import Any

import gpytorch
import torch
from gpytorch.likelihoods import GaussianLikelihood
from torch import Tensor

from ..runtime.linalg import LOG_2PI
from ..runtime.ranks import Ranks
from .quadrature import FINE, expect, log_integral

Refusal = tuple[Tensor, str]
"""Which values are impossible, and a sentence on why and on what to do."""


class Family(gpytorch.Module):
    """p(u | g): the law of an observation u given its latent value g.

    All methods work elementwise, in float64, on tensors that broadcast. u is the observation after
    any transform and `encode`. `side` is -1 where u means "this or below", and 1 where it means
    "this or above". `noise` is passed in, since it may differ by cluster, individual or input.

    Args:
        noise_model: The module that holds the noise, if the family has any.
    """

    name = ""
    ratio_name = ""
    """What the exponential of a shift in g is called, if it has a meaning."""
    is_discrete = False
    is_additive = False
    """Whether u = g + an error whose squared scale is `noise`."""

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

    def start(self, y: Tensor, limits: tuple[float, float], ranks: Ranks) -> None:
        """Take from the training values (T,) whatever the family needs of them."""

    def refuses(self, y: Tensor) -> list[Refusal]:
        return []

    def encode(self, y: Tensor) -> Tensor:
        return y

    def decode(self, u: Tensor) -> Tensor:
        return u

    def log_prob(self, u: Tensor, g: Tensor, noise: Tensor) -> Tensor:
        raise NotImplementedError

    def log_tail(self, u: Tensor, side: Tensor, g: Tensor, noise: Tensor) -> Tensor:
        """Return the log probability of u or beyond."""
        raise NotImplementedError

    def response(self, g: Tensor) -> Tensor:
        """Return the mean of an observation, before any transform is undone."""
        raise NotImplementedError

    def dispersion(self, g: Tensor, noise: Tensor) -> Tensor:
        """Return the variance of an observation, likewise."""
        raise NotImplementedError

    def sample(self, g: Tensor, noise: Tensor) -> Tensor:
        raise NotImplementedError

    def first_site(self, u: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mean and the variance of a Gaussian in g that is roughly like p(u | g)."""
        raise NotImplementedError

    def expected(self, u: Tensor, mean: Tensor, variance: Tensor, noise: Tensor) -> Tensor:
        """Return the expectation of `log_prob` under g ~ N(mean, variance)."""
        return expect(lambda g: self.log_prob(u, g, noise), mean, variance)

    def marginal_log_prob(self, u: Tensor, mean: Tensor, variance: Tensor, noise: Tensor) -> Tensor:
        """Return log p(u) under g ~ N(mean, variance)."""
        peak, spread = self.first_site(u, noise)
        return log_integral(
            lambda g: self.log_prob(u, g, noise) + log_normal(g, mean, variance),
            mean,
            variance,
            peak,
            spread.sqrt(),
        )

    def marginal_log_tail(
        self, u: Tensor, side: Tensor, mean: Tensor, variance: Tensor, noise: Tensor
    ) -> Tensor:
        """Return the log probability of u or beyond under g ~ N(mean, variance)."""
        raise NotImplementedError

    def moments(self, mean: Tensor, variance: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mean and the variance of an observation under g ~ N(mean, variance)."""
        first = expect(self.response, mean, variance, FINE)

        def spread(g: Tensor) -> Tensor:
            return self.dispersion(g, noise) + (self.response(g) - first).square()

        return first, expect(spread, mean, variance, FINE)


def log_normal(x: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
    """Return log N(x; mean, variance)."""
    return ((x - mean).square() / variance + variance.log() + LOG_2PI) * -0.5


def log_complement(log_p: Tensor) -> Tensor:
    """Return log(1 - p)."""
    return (-torch.expm1(log_p.clamp_max(-1e-300))).log()
