"""The chance of no event, E[exp(-sum_j exp(eta_j))], when the log hazards eta are Gaussian.

Delayed entry divides a likelihood by this chance. The likelihood is a variational bound, which
finds the rare curves that survive; an average over draws misses them, and the ratio then grows
without limit. So the chance is taken from the same bound, by way of its dual (Khan et al., 2013):

    D(r) = sum_j r_j (log r_j - 1 - mean_j) + r' S r / 2 - log|I + S diag(r)| / 2,    r > 0.

D(r) is at least the bound under any Gaussian posterior, and equal to the best one at its minimum.
The ratio is thus never above a likelihood given entry, even if the minimum has not been reached.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ..core.linalg import cholesky, identity_like, log_determinant, solve_lower

_MAX_STEPS, _TOLERANCE = 40, 1e-7  # Of Newton's method, which usually needs four.


def log_expected_survival(mean: Tensor, covariance: Tensor) -> Tensor:
    """Map the `mean` (..., m) and `covariance` (..., m, m) of eta to the log chance (...)."""
    # At the minimum the slope in the rates is zero, so the gradient need not pass through them.
    log_rates = _best_log_rates(mean.detach(), covariance.detach())
    rates, factor = log_rates.exp(), _factor(covariance, (log_rates / 2).exp())
    pull = (covariance * rates[..., None, :]).sum(-1)
    return (rates * (log_rates - 1 - mean + pull / 2)).sum(-1) - log_determinant(factor) / 2


def _best_log_rates(mean: Tensor, covariance: Tensor) -> Tensor:
    """Return (..., m) the logarithms of the hazards that are expected of those who survive."""
    # The start is near the solution for nodes that are perfectly correlated.
    reach = covariance.abs().sum(-1).clamp_min(1e-30).log()
    unselected = mean + covariance.diagonal(dim1=-2, dim2=-1) / 2
    level = unselected + reach
    log_rates = unselected.where(level < -20, level.logaddexp(0 * level).log() - reach)
    for _ in range(_MAX_STEPS):
        rates, roots = log_rates.exp(), (log_rates / 2).exp()
        explained = solve_lower(_factor(covariance, roots), roots[..., None] * covariance)
        left = covariance - explained.mT @ explained
        pull = (covariance * rates[..., None, :]).sum(-1)
        gradient = log_rates - mean + pull - left.diagonal(dim1=-2, dim2=-1) / 2
        if not (rates * gradient.abs()).amax() > _TOLERANCE:
            break
        slopes = (covariance + left.square() / 2) * rates[..., None, :]
        step = torch.linalg.solve_ex(slopes + identity_like(slopes), -gradient[..., None])[0][
            ..., 0
        ]
        # A rise is taken in the rate and a fall in its logarithm, so that neither overshoots.
        log_rates = log_rates + step.where(step < 0, step.log1p())
    return log_rates


def _factor(covariance: Tensor, roots: Tensor) -> Tensor:
    scaled = roots[..., None] * covariance * roots[..., None, :]
    return cholesky(scaled + identity_like(scaled))
