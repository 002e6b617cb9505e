"""Dense, batched factorisations. Failure shows as NaN, so that no call waits for the device."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

JITTER = 1e-10
"""Relative to the diagonal; with it, float64 can factorise a singular covariance."""
_LAPACK_INVERSE = 128  # The side from which that beats a solve and a product.
_MOST_COLUMNS = 262_000  # Half the number at which CUDA's triangular solve has been seen wrong.


def product(left: Tensor, right: Tensor) -> Tensor:
    """Return `left @ right`; for two batches of one size, in one operation and not six."""
    is_plain = left.ndim == right.ndim == 3 and left.shape[0] == right.shape[0]
    return torch.bmm(left, right) if is_plain else left @ right


def cholesky(matrix: Tensor) -> Tensor:
    """Return the lower factors of `matrix` (..., n, n), NaN where it is not positive definite."""
    # The transpose of a symmetric matrix is already in LAPACK's order, which saves a shuffle.
    factor, info = torch.linalg.cholesky_ex(matrix.mT)
    failed = info != 0
    if matrix.device.type != "cpu":  # There a NaN may pass, and need not reach the diagonal.
        failed = failed | ~matrix.detach().sum((-2, -1)).isfinite()
    return factor.masked_fill(failed.view(*failed.shape, 1, 1), torch.nan)


def with_jitter(matrix: Tensor, jitter: float = JITTER) -> Tensor:
    """Raise each diagonal entry of (..., n, n) by a share of itself, so that units do not mix."""
    diagonal = matrix.diagonal(dim1=-2, dim2=-1)
    # A linear kernel has no variance at the origin, which leaves nothing to be relative to.
    return matrix.add((diagonal + (diagonal <= 0)).diag_embed(), alpha=jitter)


def log_determinant(factor: Tensor) -> Tensor:
    """Return (...) log|L L'| for lower factors (..., n, n)."""
    return 2 * factor.diagonal(dim1=-2, dim2=-1).log().sum(-1)


def trace(matrix: Tensor) -> Tensor:
    """Map (..., n, n) to (...)."""
    return matrix.diagonal(dim1=-2, dim2=-1).sum(-1)


def solve_lower(factor: Tensor, rhs: Tensor) -> Tensor:
    """Return L^-1 rhs, for `factor` (..., n, n) and `rhs` (..., n, m)."""
    return _solve(factor, rhs, upper=False)


def solve_upper(factor: Tensor, rhs: Tensor) -> Tensor:
    """Return L'^-1 rhs, likewise."""
    return _solve(factor.mT, rhs, upper=True)


def _solve(matrix: Tensor, rhs: Tensor, upper: bool) -> Tensor:
    # In a traced graph the number of columns may be unknown.
    if torch.compiler.is_compiling() or rhs.shape[-1] <= _MOST_COLUMNS:
        return torch.linalg.solve_triangular(matrix, rhs, upper=upper)
    return torch.cat([_solve(matrix, part, upper) for part in rhs.split(_MOST_COLUMNS, -1)], -1)


def identity_like(matrix: Tensor) -> Tensor:
    """Return the (n, n) identity for a matrix (..., n, n)."""
    return torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)


def inverse_from_factor(factor: Tensor) -> Tensor:
    """Return (L L')^-1 (..., n, n)."""
    is_eager = factor.device.type == "cpu" and not torch.compiler.is_compiling()
    if is_eager and factor.shape[-1] >= _LAPACK_INVERSE and not factor.requires_grad:
        return torch.cholesky_inverse(factor).mT
    root = solve_lower(factor, identity_like(factor))
    return product(root.mT, root)


def masked(matrix: Tensor, mask: Tensor | None) -> Tensor:
    """Put zeros, whatever was there, in the rows and columns of (..., n, n) that are padding."""
    return matrix if mask is None else matrix.where(mask[..., None] & mask.unsqueeze(-2), 0.0)


def with_noise(covariance: Tensor, noise: Tensor, mask: Tensor | None) -> Tensor:
    """Add `noise` (..., n) to the diagonal, and put the identity where `mask` marks padding."""
    # Rounding in the kernel must not outweigh a small noise; this matters in float32.
    rounding = 100 * torch.finfo(covariance.dtype).eps
    noise = noise.add(covariance.detach().diagonal(dim1=-2, dim2=-1), alpha=rounding).to(
        noise.dtype
    )
    noise = noise if mask is None else noise.masked_fill(~mask, 1.0)
    return masked(covariance.to(noise.dtype), mask) + noise.diag_embed()


def rows_by_matrix(rows: Tensor, n_matrices: int) -> Tensor:
    """Map (K, P, S, n) to (G, P, K S / G, n), for G = 1 or K matrices.

    Clusters that share a matrix then go through it side by side, where a batch would copy it.
    """
    return rows.unflatten(0, (n_matrices, -1)).transpose(1, 2).flatten(2, 3)


def rows_by_cluster(rows: Tensor, n_clusters: int) -> Tensor:
    """Undo `rows_by_matrix`."""
    return rows.unflatten(2, (n_clusters // rows.shape[0], -1)).transpose(1, 2).flatten(0, 1)


def invert(
    covariance: Tensor, noise: Tensor, mask: Tensor | None, rows: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the inverse of `with_noise(...)`, its log determinant, and `rows` times the inverse.

    The factorisation runs in the dtype of `noise`. The results are float64, because what is built
    from them largely cancels. The inverse is zero on the padding; `rows` is (..., S, n).
    """
    if covariance.ndim == rows.ndim == 4 and covariance.shape[0] == noise.shape[0] < rows.shape[0]:
        inverse, log_det, solved = invert(covariance, noise, mask, rows_by_matrix(rows, 1))
        return inverse, log_det, rows_by_cluster(solved, rows.shape[0])
    arguments = covariance.to(noise.dtype), noise, mask, rows
    return _Invert.apply(*arguments) if torch.is_grad_enabled() else _Invert.forward(*arguments)


class _Invert(torch.autograd.Function):
    """Two products give the gradient; differentiating the Cholesky factor costs far more."""

    generate_vmap_rule = True

    @staticmethod
    def forward(
        covariance: Tensor, noise: Tensor, mask: Tensor | None, rows: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        factor = cholesky(with_noise(covariance, noise, mask))
        inverse = inverse_from_factor(factor).double()
        if mask is not None:
            inverse = inverse * mask[..., None]
        return inverse, log_determinant(factor).double(), product(rows, inverse)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.save_for_backward(output[0], output[2])
        ctx.set_materialize_grads(False)  # A plain density spares the two products.

    @staticmethod
    def backward(
        ctx: Any, d_inverse: Tensor | None, d_log_det: Tensor | None, d_solved: Tensor | None
    ) -> tuple[Tensor, Tensor, None, Tensor]:
        inverse, solved = ctx.saved_tensors
        d_log_det = inverse.new_zeros(()) if d_log_det is None else d_log_det
        d_rows = torch.zeros_like(solved) if d_solved is None else product(d_solved, inverse)
        gradient = inverse_gradient(inverse, d_inverse, d_log_det, solved, d_rows)
        return gradient, gradient.diagonal(dim1=-2, dim2=-1), None, d_rows


def inverse_gradient(
    inverse: Tensor, d_inverse: Tensor | None, d_log_det: Tensor, solved: Tensor, d_rows: Tensor
) -> Tensor:
    """Return the gradient (..., n, n) for a matrix, from those for what `invert` makes of it."""
    gradient = inverse * d_log_det.reshape(*d_log_det.shape, 1, 1)
    if d_inverse is not None:
        gradient = gradient - product(product(inverse, d_inverse), inverse)
    if solved.shape[-2] == 1 and solved.shape[:-2] == inverse.shape[:-2]:
        return gradient.addcmul(solved.mT, d_rows, value=-1)  # Far faster than a thin product.
    return gradient - product(solved.mT, d_rows).sum_to_size(gradient.shape)
