"""Inverting many distribution functions at once."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch
from scipy.optimize.elementwise import find_root
from torch import Tensor

_CLOSE = 1e-10  # In probability, relative to the nearer tail.

Cdf = Callable[[Tensor, Tensor], Tensor]
"""Maps values (r,) of the distributions at some rows (r,) to the probability of those or below."""


def find_quantile(cdf: Cdf, p: float, low: Tensor, high: Tensor, is_discrete: bool) -> Tensor:
    """Return (R,) the least values whose `cdf` is at least `p`, on the host.

    They are at most `high`, and at least `low`; whole numbers are above it, and it is -1 or more.
    """
    low, high = low.clone(), high.clone()
    if is_discrete:
        while len(rows := (high - low > 1).nonzero()[:, 0]):
            # Halving on a log scale finds a count of any size in few steps.
            a, b = low[rows], high[rows]
            middle = (((a + 2) * (b + 2)).sqrt() - 2).round().clamp(a + 1, b - 1)
            enough = cdf(middle, rows) >= p
            low[rows], high[rows] = a.where(enough, middle), middle.where(enough, b)
        return high + 0.0  # Rounding may have left a zero negative.

    def excess(share: np.ndarray, row: np.ndarray) -> np.ndarray:
        at = torch.from_numpy(row.astype(np.int64))
        return cdf(low[at].lerp(high[at], torch.from_numpy(share.copy())), at).numpy() - p

    if len(rows := (high > low).nonzero()[:, 0]):
        tolerances = {"xatol": 1e-14, "fatol": _CLOSE * min(p, 1 - p)}
        root = find_root(excess, (0.0, 1.0), args=(rows.numpy(),), tolerances=tolerances)
        # At a jump, such as a limit's, the quantile is the bracket's end that has enough.
        share = np.where(root.f_bracket[0] >= 0, *root.bracket)
        share = np.where(np.abs(root.f_x) <= tolerances["fatol"], root.x, share)
        high[rows] = low[rows].lerp(high[rows], torch.from_numpy(share))
    return high
