"""Decompositions that wait for the device, and so stand outside the core."""

from __future__ import annotations

import torch
from torch import Tensor

from ..core.linalg import JITTER, cholesky, with_jitter

_JITTERS = (
    JITTER,
    1e-8,
    1e-6,
    1e-4,
)  # The first suffices in float64; the rest are for odd kernels.
# The entries in one call of `eigh`, whose workspace no footprint counts. A small matrix counts as a
# larger one, which also keeps far below the 32,000 matrices at which that call fails on CUDA.
_WORKSPACE, _PADDED = 2**22, 128


def jittered_cholesky(matrix: Tensor) -> Tensor:
    """Factorise covariances (..., n, n) that may be singular, with the least jitter that works."""
    for jitter in _JITTERS:
        factor = cholesky(with_jitter(matrix, jitter))
        if factor.diagonal(dim1=-2, dim2=-1).isfinite().all():
            return factor
    return factor * torch.nan


def square_root(matrices: Tensor) -> Tensor:
    """Return R with R R' the covariances (..., n, n), whose finest detail no jitter blurs."""
    roots = cholesky(with_jitter(matrices, 1e-13))
    if (failed := roots[..., 0, 0].isnan()).any():
        values, vectors = eigh(matrices[failed])
        roots[failed] = vectors * values.clamp_min(0).sqrt()[:, None]
    return roots


def eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Return the eigenvalues (P, n) and eigenvectors (P, n, n) of symmetric `matrices`."""
    count = max(_WORKSPACE // max(matrices.shape[-1], _PADDED) ** 2, 1)
    values, vectors = zip(*map(torch.linalg.eigh, matrices.split(count)), strict=True)
    return torch.cat(values), torch.cat(vectors)
