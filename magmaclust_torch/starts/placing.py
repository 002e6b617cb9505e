"""A given number of points among the inputs."""

from __future__ import annotations

import numpy as np

from ..runtime.ranks import Ranks
from .scales import Scales

_CANDIDATES = 2000


def spread_points(x: np.ndarray, count: int, scales: Scales, ranks: Ranks) -> np.ndarray:
    """Return (count, d) points that span the inputs (T, d) of all ranks.

    On one input they lie halfway between its quantiles and an even grid. On several, each is the
    input furthest from those before it.
    """
    if x.shape[1] == 1:
        quantiles, levels = scales.quantiles(0), np.linspace(0, 1, count)
        even = quantiles[0] + levels * (np.ptp(quantiles) or scales.x_std[0])
        return ((np.quantile(quantiles, levels) + even) / 2)[:, None]
    distinct = np.unique(x, axis=0)
    candidates = np.unique(ranks.concatenate(distinct[:: len(distinct) // _CANDIDATES + 1]), axis=0)
    standard, chosen = (candidates - scales.x_mean) / scales.x_std, []
    distances = 1e100 * (1 + np.square(standard).sum(1))
    for _ in range(count):
        chosen.append(distances.argmax())
        distances = np.minimum(distances, np.square(standard - standard[chosen[-1]]).sum(1))
    return candidates[chosen]
