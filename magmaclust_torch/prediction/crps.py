"""The continuous ranked probability score: the integral of (F(x) - [y <= x])^2."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from ..likelihoods.outcome import Outcome
from .mixture import Mixture

_LEVELS = (1e-5, 1e-3, 0.03, 0.3, 0.7, 0.97, 1 - 1e-3, 1 - 1e-5)
"""The integral is cut at these quantiles, and each part into equal cells."""
_CELLS = 12


def crps(mixture: Mixture, y: Tensor, censoring: Tensor | None) -> Tensor:
    """Return (R,) the score of y, over the x that it can be compared with."""
    return mixture.by_output(_of_one_output, y, censoring)


def errors(cdf: Tensor, is_above: Tensor, censoring: Tensor | None) -> Tensor:
    """Return (..., R) the root of the integrand, given the `cdf` at points below or above y."""
    gaps = cdf - is_above.double()
    # Nothing is known of the side on which a censored value lies.
    return gaps if censoring is None else gaps * (censoring != 2 * is_above - 1)


def _of_one_output(outcome: Outcome, mixture: Mixture, y: Tensor, sides: Tensor | None) -> Tensor:
    if outcome.is_plain and sides is None and len(mixture.parts) == 1:
        return _gaussian(y, *mixture.parts[0].by_scale)
    (encode, decode), half = mixture.common_scale(outcome), len(_LEVELS) // 2
    knots = torch.stack([mixture.quantiles_of_parts(p, truncate_scales=True) for p in _LEVELS])
    knots, u = encode(torch.cat([knots[:half].amin(1), knots[half:].amax(1)])), encode(y)
    shares = torch.from_numpy(np.arange(_CELLS) / _CELLS)[:, None, None]
    ends = torch.cat([(knots[:-1] + shares * knots.diff(dim=0)).flatten(0, 1), knots[-1:], u[None]])
    ends = (ends.floor() if outcome.family.is_discrete else ends).sort(0).values
    middle, widths = (ends[:-1] + ends[1:]) / 2, decode(ends).diff(dim=0)
    if outcome.family.is_discrete:  # A cell holds its lower end alone, and most are empty.
        middle, cdf = (middle - 0.5).floor().maximum(ends[:-1]), torch.zeros_like(widths)
        cell, row = widths.nonzero().T
        if len(row):
            cdf[cell, row] = mixture.rows(row.numpy()).cdf(decode(middle[cell, row]))
    else:
        cdf = mixture.cdf(decode(middle))
    return (errors(cdf, middle >= u, sides).square() * widths).sum(0)


def _gaussian(
    y: Tensor, log_weights: Tensor, means: Tensor, latent: Tensor, noise: Tensor
) -> Tensor:
    """The integral in closed form."""
    weights, variances = log_weights.exp(), latent + noise
    between = sum(
        weight * (weights * _expected_distance(mean - means, variance + variances)).sum(0)
        for weight, mean, variance in zip(weights, means, variances, strict=True)
    )
    return (weights * _expected_distance(y - means, variances)).sum(0) - between / 2


def _expected_distance(mean: Tensor, variance: Tensor) -> Tensor:
    """Return E|X| for X ~ N(mean, variance)."""
    z = mean / (2 * variance).sqrt()
    return mean * z.erf() + (2 * variance / math.pi).sqrt() * (-z.square()).exp()
