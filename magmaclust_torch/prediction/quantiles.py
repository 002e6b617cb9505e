"""Quantiles and distribution functions of mixtures of one outcome, on its encoded scale.

The mixtures are given as log weights, and latent means, variances and noise, each (K, R).
"""

from __future__ import annotations

import numpy as np
import torch
from scipy.optimize.elementwise import find_root
from scipy.special import ndtr, ndtri
from torch import Tensor

from ..likelihoods.additive import Gaussian
from ..likelihoods.discrete import Discrete
from ..likelihoods.family import Family
from ..likelihoods.outcome import Outcome

_DRAWS = 4000  # For a likelihood known only by its samples; a 95% interval is then right to 2%.
_LARGEST_COUNT = 1e15  # Past this, float64 skips whole numbers.


def quantile(family: Family, p: float, *mixture: Tensor, tame: bool = False) -> Tensor:
    """Return (R,) the least u whose probability of u or below is at least `p`."""
    log_weights, mean, variance, noise = mixture
    if isinstance(family, Gaussian):
        log_shares, noises = family.scales(noise, tame)
        parts = torch.broadcast_tensors(
            (log_weights + log_shares).exp(), mean, (variance + noises).sqrt()
        )
        weights, means, scales = (part.flatten(0, 1).numpy() for part in parts)
        sign = 1 if p < 0.5 else -1
        return torch.from_numpy(
            sign * _lower_quantile(weights, sign * means, scales, min(p, 1 - p))
        )
    if isinstance(family, Discrete):
        return _bisect(family, p, *mixture)
    values, shares = _empirical(family, *mixture)
    return values.gather(1, (shares < p).sum(1, keepdim=True).clamp_max(values.shape[1] - 1))[:, 0]


def cdf(family: Family, u: Tensor, *mixture: Tensor) -> Tensor:
    """Map u (..., R) to the probability of u or below."""
    log_weights, mean, variance, noise = mixture
    if isinstance(family, Gaussian):
        log_shares, noises = family.scales(noise)
        z = (mean - u[..., None, None, :]) * (2 * (variance + noises)).rsqrt()
        return (z.erfc() * (log_weights + log_shares).exp()).sum((-3, -2)).div(2).clamp_max(1)
    if isinstance(family, Discrete):
        tails = family.marginal_log_tail(u[..., None, :], u.new_tensor(-1.0), mean, variance, noise)
        return (log_weights + tails).exp().sum(-2).clamp_max(1) * (u >= 0)
    values, shares = _empirical(family, *mixture)
    places = torch.searchsorted(values, u.reshape(-1, u.shape[-1]).T.contiguous(), right=True)
    return torch.nn.functional.pad(shares, (1, 0)).gather(1, places).T.reshape(u.shape)


def output_cdf(outcome: Outcome, y: Tensor, *mixture: Tensor) -> Tensor:
    """Map any numbers y (..., R), in the data's units, to the probability of y or below."""
    family, warp = outcome
    if isinstance(family, Discrete):
        u = family.floor(y)
    else:
        u = warp.to_latent(y.clamp(*warp.cuts.values.tolist()))
        beyond = 1e150 * (y - warp.from_latent(y.new_zeros(()))).sign()  # Of a transform's domain.
        u = u.where(u.isfinite(), beyond)
    return cdf(family, u, *mixture).masked_fill(y >= warp.limits[1], 1.0) * (y >= warp.limits[0])


def survival(family: Family, u: Tensor, *mixture: Tensor) -> Tensor:
    """Map u (R,) to the probability of more than u, with its digits where that is tiny."""
    if not isinstance(family, Gaussian | Discrete):
        return 1 - cdf(family, u, *mixture)
    log_weights, *latent = mixture
    tails = family.marginal_log_tail(u[None] + family.is_discrete, u.new_tensor(1.0), *latent)
    total = (log_weights + tails).exp().sum(-2).clamp_max(1)
    return total * (u < family.largest) if isinstance(family, Discrete) else total


def resolution(family: Family) -> float:
    """Return the least tail probability that `cdf` and `survival` can tell from zero."""
    return 1e-300 if isinstance(family, Gaussian | Discrete) else 1 / _DRAWS


def _bisect(family: Discrete, p: float, *mixture: Tensor) -> Tensor:
    low = torch.full_like(mixture[1][0], -1.0)
    high = torch.full_like(low, min(family.largest, _LARGEST_COUNT))
    while len(rows := (high - low > 1).nonzero()[:, 0]):
        # Halving on a log scale finds a count of any size in few steps.
        a, b = low[rows], high[rows]
        middle = (((a + 2) * (b + 2)).sqrt() - 2).round().clamp(a + 1, b - 1)
        enough = cdf(family, middle, *(part[:, rows] for part in mixture)) >= p
        low[rows], high[rows] = a.where(enough, middle), middle.where(enough, b)
    return high.abs()  # Rounding may have left a zero negative.


def _empirical(family: Family, *mixture: Tensor) -> tuple[Tensor, Tensor]:
    """Return sorted draws (R, N) with their cumulative weights; the same ones at every call."""
    log_weights, mean, variance, noise = mixture
    levels = (torch.arange(_DRAWS, device="cpu", dtype=torch.float64) + 0.5) / _DRAWS
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        draws = family.sample(
            mean + variance.sqrt() * torch.special.ndtri(levels)[:, None, None], noise
        )
    values, order = draws.flatten(0, 1).T.contiguous().sort(1)
    weights = (log_weights.exp() / _DRAWS).expand_as(draws).flatten(0, 1).T
    return values, weights.gather(1, order).cumsum(1)


def _lower_quantile(
    weights: np.ndarray, means: np.ndarray, scales: np.ndarray, p: float
) -> np.ndarray:
    """Solve sum_k w_k Phi((q - m_k) / s_k) = p for each column."""
    # The quantile lies between the components' own, and near that of a dominant component.
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        own = means + scales * ndtri(p)
        below = means + scales * ndtri(np.clip((p - (1 - weights)) / weights, 0, 1))
        above = means + scales * ndtri(np.clip(p / weights, 0, 1))
    low, high = np.maximum(own.min(0), below.max(0)), np.minimum(own.max(0), above.min(0))
    unit = scales.min(0)
    rows = np.flatnonzero(high - low > 1e-9 * unit)

    def excess(step: np.ndarray, row: np.ndarray) -> np.ndarray:
        row = row.astype(int)
        z = (low[row] - means[:, row] + step * unit[row]) / scales[:, row]
        return (weights[:, row] * ndtr(z)).sum(0) - p

    if len(rows):
        width = (high - low)[rows] / unit[rows]
        found = find_root(excess, (-1e-6, width + 1e-6), args=(rows,), tolerances={"xatol": 1e-9})
        # Where the distribution is flat to rounding, any point of the bracket is the quantile.
        low[rows] += np.where(found.success, found.x, width / 2) * unit[rows]
    return low
