"""Decompositions that wait for the device, and so stand outside the core."""

from __future__ import annotations

import torch
from torch import Tensor

from ..core.linalg import JITTER, cholesky, identity_like, with_jitter

# The first suffices in float64; the rest are for odd kernels.
_JITTERS = (JITTER, 1e-8, 1e-6, 1e-4)
_ROUNDING = 1e-13  # The relative error of a decomposition in float64.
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


def posterior_cholesky(covariance: Tensor) -> Tensor:
    """Likewise for what conditioning has left of covariances, which may be rounding alone."""
    factor = jittered_cholesky(covariance)
    return jittered_cholesky(made_definite(covariance)) if factor.isnan().any() else factor


def made_definite(covariance: Tensor) -> Tensor:
    """Outweigh the rounding in covariances (..., n, n).

    Where data leave next to nothing of a large prior, the rest is indefinite, and not symmetric.
    """
    covariance, size = (covariance + covariance.mT) / 2, covariance.shape[-1]
    values = eigh(covariance.detach().nan_to_num().reshape(-1, size, size))[0]
    shift = (-2 * values[:, 0]).relu() + _ROUNDING * values[:, -1].abs()
    return covariance + shift.view(*covariance.shape[:-2], 1, 1) * identity_like(covariance)


def square_root(matrices: Tensor) -> Tensor:
    """Return R with R R' the covariances (..., n, n), whose finest detail no jitter blurs."""
    roots = cholesky(with_jitter(matrices, _ROUNDING))
    if (failed := roots[..., 0, 0].isnan()).any():
        values, vectors = eigh(matrices[failed])
        roots[failed] = vectors * values.clamp_min(0).sqrt()[:, None]
    return roots


def eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Return the eigenvalues (P, n) and eigenvectors (P, n, n) of symmetric `matrices`."""
    count = max(_WORKSPACE // max(matrices.shape[-1], _PADDED) ** 2, 1)
    values, vectors = zip(*map(torch.linalg.eigh, matrices.split(count)), strict=True)
    return torch.cat(values), torch.cat(vectors)
