"""Ordering inputs by how much of the mean processes each explains."""

from __future__ import annotations

import numpy as np
import torch
from scipy.linalg.lapack import dpstrf
from torch import Tensor

from ..runtime.arrays import to_numpy
from .mean import MeanProcess
from .posterior import Basis

NUMERICAL_RANK = 1e-9  # Ten times the jitter, below which a point adds nothing.


@torch.no_grad()
def pivots(
    process: MeanProcess, candidates: Tensor, kept: Tensor | None, tolerance: float = NUMERICAL_RANK
) -> np.ndarray:
    """Order `candidates` (n, d) by a pivoted Cholesky of their correlations, up to its rank.

    What any `kept` points (r, d) explain is taken out first.
    """
    covariance = process.covariance(candidates, candidates)
    scale = covariance.diagonal(dim1=-2, dim2=-1).clamp_min(1e-300).rsqrt()
    if kept is not None:
        features = Basis(process, kept).features(candidates)
        covariance = covariance - features @ features.mT
    # A slight, irregular tilt settles ties, which rounding would settle by the units.
    scale = scale * (1 + 1e-3 * torch.arange(len(candidates), device=scale.device).double().sin())
    correlation = to_numpy((covariance * scale[:, :, None] * scale[:, None, :]).mean(0))
    if kept is not None and not correlation.diagonal().max() > tolerance:
        return np.zeros(0, dtype=int)
    _, order, rank, _ = dpstrf(correlation.T, tol=tolerance, lower=1, overwrite_a=1)
    return order[: max(rank, 1)] - 1
