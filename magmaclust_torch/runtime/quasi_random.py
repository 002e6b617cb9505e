"""Fixed draws, so that an expectation depends neither on the call nor on the batch."""

from __future__ import annotations

from functools import cache

import torch
from torch import Tensor


@cache
def standard_nodes(width: int, pairs: int) -> Tensor:
    """Return (Q, width) the origin, then evenly spread opposite points; their covariance is I."""
    pairs = max(pairs, 2 * width)
    with torch.device("cpu"), torch.inference_mode(False):
        engine = torch.quasirandom.SobolEngine(width, scramble=True, seed=0)
        normal = torch.special.ndtri(engine.draw(pairs, dtype=torch.float64))
        left, _, right = torch.linalg.svd(normal, full_matrices=False)
        z = (pairs + 0.5) ** 0.5 * left @ right
        return torch.cat([0 * z[:1], z, -z])
