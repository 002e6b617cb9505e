"""Families in which an error is added to the latent value: Gaussian and Student-t."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from gpytorch.constraints import Interval
from gpytorch.likelihoods import GaussianLikelihood
from torch import Tensor, nn

from ..core.gaussian import log_normal
from ..runtime.buffers import Float64Buffers
from .family import Family
from .quadrature import FINE, along_first, interpolate

# Under 2 there is no variance; past 200, no data can tell the law from a Gaussian.
_DEGREES = (2.1, 200.0)
_DEGREES_SHIFT = 4.2  # So that a raw 0 stands for 5, which is robust and not extreme.
# Logarithms of a precision, in its standard deviations: far enough for an error of 100,000 scales,
# and a coarser set for moments.
_PRECISIONS = np.arange(3.5, -28, -0.7)
_FEW_PRECISIONS = _PRECISIONS[1:21:2].copy()
_KNOTS = np.arange(-10, 14, 1 / 12)  # Of asinh(t): a log tail is then right to six digits.
_UNDERFLOW = 25.0  # Past this, erfc is zero in float64, and its exponent alone goes on.


class Gaussian(Family):
    """u = g + N(0, noise). Other additive families are mixtures of its scales."""

    name = "gaussian"
    has_noise = is_located = is_additive = is_gaussian = has_closed_cdf = takes_censoring = True
    resolution = 1e-300

    def scales(self, noise: Tensor, truncate_scales: bool = False) -> tuple[Tensor, Tensor]:
        """Return the error as a mixture of Gaussians: log weights and variances, (J, ...).

        With `truncate_scales`, it has a mean under any transform.
        """
        return torch.zeros_like(noise[None]), noise[None]

    def log_prob(self, u: Tensor, g: Tensor, noise: Tensor) -> Tensor:
        return log_normal(u, g, noise)

    def log_tail(self, u: Tensor, side: Tensor, g: Tensor, noise: Tensor) -> Tensor:
        # Several times faster than `log_ndtr`, and as exact wherever a fit can tell.
        z = (u - g) * (side * (2 * noise).rsqrt())
        near = z.clamp_max(_UNDERFLOW)
        return near.erfc().log().addcmul(z - near, z + near, value=-1) - math.log(2)

    def tail_score(self, u: Tensor, side: Tensor, g: Tensor, noise: Tensor) -> Tensor:
        rate = side * (2 * noise).rsqrt()
        z = ((u - g) * rate).clamp_min(-_UNDERFLOW / 2)
        return rate * (2 / math.sqrt(math.pi)) / torch.special.erfcx(z)

    def response(self, g: Tensor) -> Tensor:
        return g

    def sample(self, g: Tensor, noise: Tensor, truncate_scales: bool = False) -> Tensor:
        return g + noise.sqrt() * torch.randn_like(g)

    def first_site(self, u: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        return u, noise

    def expected(self, u: Tensor, mean: Tensor, variance: Tensor, noise: Tensor) -> Tensor:
        return log_normal(u, mean, noise, variance)

    def slopes(
        self, u: Tensor, mean: Tensor, variance: Tensor, noise: Tensor
    ) -> tuple[Tensor, Tensor]:
        slope = (u - mean) / noise
        return slope, (-0.5 / noise).expand_as(slope)

    def marginal_log_prob(self, u: Tensor, mean: Tensor, variance: Tensor, noise: Tensor) -> Tensor:
        log_weights, noises = self._scales_like(noise, u, mean)
        return (log_weights + log_normal(u, mean, variance + noises)).logsumexp(0)

    def marginal_log_tail(
        self, u: Tensor, side: Tensor, mean: Tensor, variance: Tensor, noise: Tensor
    ) -> Tensor:
        log_weights, noises = self._scales_like(noise, u, mean)
        tails = torch.special.log_ndtr(side * (mean - u) / (variance + noises).sqrt())
        return tails[0] if len(tails) == 1 else (log_weights + tails).logsumexp(0)

    def moments(self, mean: Tensor, variance: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        return mean, variance + noise

    def warped_moments(
        self, warp: Any, mean: Tensor, variance: Tensor, noise: Tensor
    ) -> tuple[Tensor, Tensor]:
        log_weights, noises = self.scales(noise, truncate_scales=True)
        mean, variance = torch.broadcast_tensors(mean, variance + noises)
        weights = log_weights.exp()
        # The kink at a limit needs all the nodes.
        stride = warp.stride if warp.limits == (-math.inf, math.inf) else 1
        nodes, shares = (along_first(part[::stride].copy(), mean) for part in FINE)
        values, shares = warp.inverse(mean.addcmul(variance.sqrt(), nodes)), shares.flatten()
        shares = shares / shares.sum()
        first = (weights * torch.tensordot(shares, values, 1)).sum(0)
        squares = torch.tensordot(shares, (values - first).square(), 1)
        return first.clamp(*warp.limits), (weights * squares).sum(0)

    def cdf(self, u: Tensor, *mixture: Tensor, truncate_scales: bool = False) -> Tensor:
        weights, means, stds = self._gaussians(*mixture, truncate_scales=truncate_scales)
        z = (means - u[..., None, :]) * (0.5**0.5 / stds)
        return (z.erfc() * weights).sum(-2).div(2).clamp_max(1)

    def survival(self, u: Tensor, *mixture: Tensor) -> Tensor:
        log_weights, mean, *variances = mixture
        return self.cdf(-u, log_weights, -mean, *variances)

    def quantile_bracket(
        self, p: float, *mixture: Tensor, truncate_scales: bool = False
    ) -> tuple[Tensor, Tensor]:
        """The quantile lies between the components' own, and near that of a dominant one."""
        weights, means, stds = self._gaussians(*mixture, truncate_scales=truncate_scales)
        ndtri = torch.special.ndtri
        least, most = (means + stds * ndtri(means.new_tensor(p))).aminmax(dim=0)
        low = least.maximum((means - stds * ndtri(((1 - p) / weights).clamp_max(1))).amax(0))
        high = most.minimum((means + stds * ndtri((p / weights).clamp_max(1))).amin(0))
        return low.where(high - low > 1e-9 * stds.amin(0), high), high

    def _gaussians(self, *mixture: Tensor, truncate_scales: bool) -> list[Tensor]:
        """Return the weights, means and standard deviations (J K, R) of a mixture's Gaussians."""
        log_weights, mean, variance, noise = mixture
        log_shares, noises = self.scales(noise, truncate_scales)
        parts = (log_weights + log_shares).exp(), mean, (variance + noises).sqrt()
        return [part.flatten(0, 1) for part in torch.broadcast_tensors(*parts)]

    def _scales_like(self, noise: Tensor, *others: Tensor) -> tuple[Tensor, Tensor]:
        spare = max(other.ndim for other in others) - noise.ndim
        return self.scales(noise[(None,) * spare])


class Student(Gaussian):
    """u = g + sqrt(noise) t, with learnt degrees of freedom."""

    name = "student"
    description = "has occasional wild values (Student's errors)"
    is_gaussian = False

    def __init__(self, noise_model: GaussianLikelihood) -> None:
        super().__init__(noise_model)
        register_degrees(self)
        self.latent = Float64Buffers(variance=torch.ones(()))
        """That of the training values, beyond which a truncated scale does not go."""

    @property
    def degrees_of_freedom(self) -> Tensor:
        raw = self.raw_degrees_of_freedom
        return self.raw_degrees_of_freedom_constraint.transform(raw).double()

    def starting_values(self, variance: float, noise: float) -> list[tuple[Any, str, float]]:
        self.latent.variance.fill_(variance)
        return []

    def scales(self, noise: Tensor, truncate_scales: bool = False) -> tuple[Tensor, Tensor]:
        steps = along_first(_FEW_PRECISIONS if truncate_scales else _PRECISIONS, noise)
        log_weights, factors = student_scales(self.degrees_of_freedom.to(noise.device), steps)
        noises = noise * factors
        return log_weights, self._truncated(noises, noise) if truncate_scales else noises

    def log_prob(self, u: Tensor, g: Tensor, noise: Tensor) -> Tensor:
        nu = self.degrees_of_freedom
        constant = (
            torch.lgamma((nu + 1) / 2) - torch.lgamma(nu / 2) - (math.pi * nu * noise).log() / 2
        )
        return constant - (nu + 1) / 2 * torch.log1p((u - g).square() * (1 / (nu * noise)))

    def log_tail(self, u: Tensor, side: Tensor, g: Tensor, noise: Tensor) -> Tensor:
        """Interpolate a table in asinh(t), in which a power's tail is a straight line."""
        knots = torch.from_numpy(_KNOTS).to(g.device)
        t, zero, one = knots.sinh(), knots.new_zeros(1), knots.new_ones(1)
        values = self.marginal_log_tail(t, one, zero, zero, one)
        slopes = -(self.marginal_log_prob(t, zero, zero, one) - values).exp() * knots.cosh()
        return interpolate(_KNOTS, values, slopes, ((u - g) * (side * noise.rsqrt())).asinh())

    def sample(self, g: Tensor, noise: Tensor, truncate_scales: bool = False) -> Tensor:
        half = self.degrees_of_freedom.detach() / 2
        noises = noise / torch.distributions.Gamma(half, half).sample(g.shape)
        return super().sample(g, self._truncated(noises, noise) if truncate_scales else noises)

    def expected(self, u: Tensor, mean: Tensor, variance: Tensor, noise: Tensor) -> Tensor:
        return Family.expected(self, u, mean, variance, noise)

    def slopes(
        self, u: Tensor, mean: Tensor, variance: Tensor, noise: Tensor
    ) -> tuple[Tensor, Tensor]:
        return Family.slopes(self, u, mean, variance, noise)

    def score(self, u: Tensor, g: Tensor, noise: Tensor) -> Tensor:
        nu, error = self.degrees_of_freedom, u - g
        return error / (nu * noise).addcmul(error, error) * (nu + 1)

    def tail_score(self, u: Tensor, side: Tensor, g: Tensor, noise: Tensor) -> Tensor:
        return side * (self.log_prob(u, g, noise) - self.log_tail(u, side, g, noise)).exp()

    def moments(self, mean: Tensor, variance: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        nu = self.degrees_of_freedom
        return mean, variance + noise * nu / (nu - 2)

    def _truncated(self, noises: Tensor, noise: Tensor) -> Tensor:
        return noises.minimum(noise.maximum(self.latent.variance))


def student_scales(degrees: Tensor, steps: Tensor) -> tuple[Tensor, Tensor]:
    """Return Student's law as a mixture of Gaussians: log weights and variances, (J, ...).

    The precision is Gamma(nu / 2, nu / 2). Its logarithm suits an even grid, whose `steps`
    (J, 1, ...) are in standard deviations.
    """
    half = degrees / 2
    log_precision = steps / half.sqrt()
    return (half * (log_precision - log_precision.exp())).log_softmax(0), (-log_precision).exp()


def register_degrees(module: Any) -> None:
    """Give a GPyTorch module the parameter `raw_degrees_of_freedom`."""
    module.raw_degrees_of_freedom = nn.Parameter(torch.zeros(()))
    constraint = Interval(*_DEGREES, transform=_squash, inv_transform=_unsquash)
    module.register_constraint("raw_degrees_of_freedom", constraint)


def _squash(raw: Tensor) -> Tensor:
    return torch.sigmoid(raw - _DEGREES_SHIFT)


def _unsquash(share: Tensor) -> Tensor:
    return torch.logit(share) + _DEGREES_SHIFT


GAUSSIAN = Gaussian()
"""It has no state: a Gaussian output's noise is in its `GaussianLikelihood`."""
