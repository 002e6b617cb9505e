"""The continuous ranked probability score of mixtures of one outcome."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..likelihoods.outcome import Outcome
from .quantiles import cdf, quantile

LEVELS = (1e-5, 1e-3, 0.03, 0.3, 0.7, 0.97, 1 - 1e-3, 1 - 1e-5)
"""The integral is cut at these quantiles, and each part into equal cells."""
_CELLS = 12


def crps(outcome: Outcome, y: Tensor, censoring: Tensor | None, *mixture: Tensor) -> Tensor:
    """Return (R,) the integral of (F - [y <= x])^2 over the x that y can be compared with."""
    if outcome.is_plain and censoring is None:
        return _gaussian(y, *mixture)
    family = outcome.family
    knots = [quantile(family, p, *mixture, tame=bool(outcome.warp.name)) for p in LEVELS]

    def below(u: Tensor, rows: Any) -> Tensor:
        return cdf(family, u, *(part[:, rows] for part in mixture))

    u = outcome.encode(y)
    return integrate(below, torch.stack(knots), u, censoring, outcome.decode, family.is_discrete)


def integrate(
    below: Callable[[Tensor, Any], Tensor],
    knots: Tensor,
    u: Tensor,
    censoring: Tensor | None,
    decode: Callable[[Tensor], Tensor],
    is_discrete: bool,
) -> Tensor:
    """Return the CRPS (R,) of `below(u, rows)`, a distribution with quantiles `knots` (L, R).

    All are on a scale that `decode` maps to the data's units.
    """
    shares = torch.from_numpy(np.arange(_CELLS) / _CELLS)[:, None, None]
    ends = torch.cat([(knots[:-1] + shares * knots.diff(dim=0)).flatten(0, 1), knots[-1:], u[None]])
    ends = (ends.floor() if is_discrete else ends).sort(0).values
    middle, widths = (ends[:-1] + ends[1:]) / 2, decode(ends).diff(dim=0)
    if is_discrete:  # A cell holds its lower end alone. Most are empty, and the others are dear.
        middle, errors = (middle - 0.5).floor().maximum(ends[:-1]), torch.zeros_like(widths)
        cell, row = widths.nonzero().T
        errors[cell, row] = below(middle[cell, row], row)
    else:
        errors = below(middle, slice(None))
    above = middle >= u
    errors = (errors - above.double()).square() * widths
    if censoring is not None:  # Nothing is known of the side on which a censored value lies.
        errors = errors * (censoring != 2 * above - 1)
    return errors.sum(0)


def _gaussian(
    y: Tensor, log_weights: Tensor, means: Tensor, latent: Tensor, noise: Tensor
) -> Tensor:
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
