"""Central intervals of Gaussians and of their mixtures."""

from __future__ import annotations

import numpy as np
from scipy.optimize.elementwise import find_root
from scipy.special import ndtr, ndtri


def gaussian_interval(
    mean: np.ndarray, variance: np.ndarray, level: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the lower and upper limits, in the shape of `mean`."""
    margin = ndtri((1 + level) / 2) * np.sqrt(variance)
    return mean - margin, mean + margin


def mixture_interval(
    weights: np.ndarray, means: np.ndarray, variances: np.ndarray, level: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the lower and upper quantiles (R,) of R mixtures, each given as (K, R)."""
    scales, tail = np.sqrt(variances), (1 - level) / 2
    return _lower_quantile(weights, means, scales, tail), -_lower_quantile(
        weights, -means, scales, tail
    )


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
