"""Dense, batched factorisations. Failure shows as NaN, so that no call waits for the device."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

LOG_2PI = math.log(2 * math.pi)
_JITTERS = (1e-10, 1e-8, 1e-6, 1e-4)  # The first suffices in float64; the rest are for odd kernels.
# Half the sizes at which CUDA's batched `eigh` fails, and its triangular solve has been seen wrong.
_MOST_MATRICES, _MOST_COLUMNS = 16_000, 262_000


def cholesky(matrix: Tensor) -> Tensor:
    """Return the lower factors of `matrix` (..., n, n), NaN where it is not positive definite."""
    # The transpose of a symmetric matrix is already in LAPACK's order, which saves a shuffle.
    factor, info = torch.linalg.cholesky_ex(matrix.mT)
    failed = (info != 0)[..., None]
    if matrix.device.type != "cpu":  # There a NaN may pass, and need not reach the diagonal.
        failed = failed | ~matrix.detach().sum((-2, -1))[..., None].isfinite()
    if factor.requires_grad:
        return factor.masked_fill(failed[..., None], torch.nan)
    factor.diagonal(dim1=-2, dim2=-1).masked_fill_(failed, torch.nan)
    return factor


def jittered_cholesky(matrix: Tensor) -> Tensor:
    """Factorise a covariance that may be singular, with the least jitter that works.

    The jitter is relative to each diagonal entry, so outputs in different units do not mix.
    """
    diagonal = matrix.diagonal(dim1=-2, dim2=-1)
    # A linear kernel has no variance at the origin, which leaves nothing to be relative to.
    diagonal = torch.where(diagonal > 0, diagonal, 1.0)
    for jitter in _JITTERS:
        factor = cholesky(matrix + torch.diag_embed(jitter * diagonal))
        if factor.diagonal(dim1=-2, dim2=-1).isfinite().all():
            return factor
    return factor * torch.nan


def log_determinant(factor: Tensor) -> Tensor:
    """Return log|L L'| for lower factors (..., n, n)."""
    return 2 * factor.diagonal(dim1=-2, dim2=-1).log().sum(-1)


def solve_lower(factor: Tensor, rhs: Tensor) -> Tensor:
    """Return L^-1 rhs."""
    return _solve(factor, rhs, upper=False)


def solve_upper(factor: Tensor, rhs: Tensor) -> Tensor:
    """Return L'^-1 rhs."""
    return _solve(factor.mT, rhs, upper=True)


def eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Return the eigenvalues (P, n) and eigenvectors (P, n, n) of symmetric `matrices`."""
    values, vectors = zip(*map(torch.linalg.eigh, matrices.split(_MOST_MATRICES)), strict=True)
    return torch.cat(values), torch.cat(vectors)


def _solve(matrix: Tensor, rhs: Tensor, upper: bool) -> Tensor:
    if rhs.shape[-1] <= _MOST_COLUMNS:
        return torch.linalg.solve_triangular(matrix, rhs, upper=upper)
    return torch.cat([_solve(matrix, part, upper) for part in rhs.split(_MOST_COLUMNS, -1)], -1)


def identity_like(matrix: Tensor) -> Tensor:
    """Return the (n, n) identity for a matrix (..., n, n)."""
    return torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)


def inverse_from_factor(factor: Tensor) -> Tensor:
    """Return (L L')^-1. On batches of small matrices this beats `torch.cholesky_inverse`."""
    root = solve_lower(factor, identity_like(factor))
    return root.mT @ root


def with_noise(covariance: Tensor, noise: Tensor, mask: Tensor | None) -> Tensor:
    """Add `noise` (..., n) to the diagonal, and put the identity where `mask` marks padding."""
    # Rounding in the kernel must not outweigh a small noise; this matters in float32.
    rounding = 100 * torch.finfo(covariance.dtype).eps
    noise = noise + rounding * covariance.detach().diagonal(dim1=-2, dim2=-1)
    covariance = covariance.to(noise.dtype).expand(*noise.shape, -1)
    if mask is None:
        total = covariance.clone(memory_format=torch.contiguous_format)
    else:
        total = covariance * (mask[..., :, None] & mask[..., None, :])
        noise = torch.where(mask, noise, 1.0)
    total.diagonal(dim1=-2, dim2=-1).add_(noise)
    return total


def invert(
    covariance: Tensor, noise: Tensor, mask: Tensor | None, rows: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the inverse of `with_noise(...)`, its log determinant, and `rows` times the inverse.

    The factorisation runs in the dtype of `noise`. The results are float64, because what is built
    from them largely cancels. The inverse is zero on the padding; `rows` is (..., S, n).
    """
    if len(covariance) < len(noise):
        covariance = covariance.expand(len(noise), *covariance.shape[1:])
    return _Invert.apply(covariance.to(noise.dtype), noise, mask, rows)


class _Invert(torch.autograd.Function):
    """Two products give the gradient; differentiating the Cholesky factor costs far more."""

    @staticmethod
    def forward(
        ctx: Any, covariance: Tensor, noise: Tensor, mask: Tensor | None, rows: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        factor = cholesky(with_noise(covariance, noise, mask))
        inverse = inverse_from_factor(factor).double()
        if mask is not None:
            inverse.diagonal(dim1=-2, dim2=-1).mul_(mask)
        solved = rows @ inverse
        ctx.save_for_backward(inverse, solved)
        return inverse, log_determinant(factor).double(), solved

    @staticmethod
    def backward(
        ctx: Any, d_inverse: Tensor, d_log_det: Tensor, d_solved: Tensor
    ) -> tuple[Tensor, Tensor, None, Tensor]:
        inverse, solved = ctx.saved_tensors
        d_rows = d_solved @ inverse
        gradient = (inverse @ d_inverse @ inverse).addcmul_(inverse, -d_log_det[..., None, None])
        if solved.shape[-2] == 1 and solved.shape[:-2] == inverse.shape[:-2]:
            gradient.addcmul_(solved.mT, d_rows)  # Several times faster than a thin product.
        else:
            gradient += (solved.mT @ d_rows).sum_to_size(gradient.shape)
        gradient.neg_()
        return gradient, gradient.diagonal(dim1=-2, dim2=-1), None, d_rows
