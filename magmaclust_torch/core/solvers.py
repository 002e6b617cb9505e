"""What the package asks of a batch of covariance matrices, and two ways to answer.

Columns have the shape (..., n, m). Padding counts as zero in them, and as the identity in a matrix.
"""

from __future__ import annotations

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from .lazy import lazy
from .linalg import (
    cholesky,
    identity_like,
    inverse_from_factor,
    invert,
    log_determinant,
    solve_lower,
    solve_upper,
    with_noise,
)

_UPDATE = 64  # Observations by which a low-rank term is updated at a time.


class Solver(ABC):
    """A batch of covariance matrices Psi (..., n, n), with their `log_det` (...)."""

    log_det: Tensor

    @abstractmethod
    def whiten(self, columns: Tensor) -> Tensor:
        """Return W, with n rows or more, such that W' W = columns' Psi^-1 columns."""

    @abstractmethod
    def solve(self, columns: Tensor) -> Tensor:
        """Return Psi^-1 columns."""

    @abstractmethod
    def inverse_diagonal(self) -> Tensor:
        """Return (..., n) the diagonal of Psi^-1."""

    @abstractmethod
    def innovations(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """Return (..., n) the errors of forecasting each value from earlier ones, and variances."""


class CholeskySolver(Solver):
    """A solver that whitens by the lower factor L of Psi."""

    @abstractmethod
    def back_substitute(self, white: Tensor) -> Tensor:
        """Return L'^-1 times whitened columns."""

    @abstractmethod
    def pivots(self) -> Tensor:
        """Return (..., n) the diagonal of L."""

    def solve(self, columns: Tensor) -> Tensor:
        return self.back_substitute(self.whiten(columns))

    def innovations(self, values: Tensor) -> tuple[Tensor, Tensor]:
        std = self.pivots()
        return std * self.whiten(values[..., None])[..., : std.shape[-1], 0], std.square()

    def plus_low_rank(self, root: Tensor) -> LowRankSolver:
        """Return the solver of Psi + U U', for a `root` U (..., n, r)."""
        return LowRankSolver(self, root)


class DenseSolver(CholeskySolver):
    """Psi = covariance + diag(noise) + shared, factorised when it is first needed.

    Args:
        covariance: (1 or K, P, n, n), which is rounded to the dtype of the `noise` (1 or K, P, n).
        mask: (P, n), false on padding.
        shared: (K, P, n, n) in float64, and zero on the padding.
    """

    def __init__(
        self, covariance: Tensor, noise: Tensor, mask: Tensor | None, shared: Tensor | None = None
    ) -> None:
        self.terms, self._mask, self._shared = (covariance, noise, mask), mask, shared

    def matrix(self) -> Tensor:
        matrix = with_noise(*self.terms)
        return matrix if self._shared is None else self._shared + matrix

    @lazy
    def factor(self) -> Tensor:
        return cholesky(self.matrix())

    @lazy
    def log_det(self) -> Tensor:
        return log_determinant(self.factor)

    @lazy
    def inverse(self) -> Tensor:
        return inverse_from_factor(self.factor)

    def invert(self, rows: Tensor) -> Tensor:
        """Return `rows` (..., S, n) Psi^-1, and keep `inverse` and `log_det` with one gradient."""
        assert self._shared is None
        self.inverse, self.log_det, solved = invert(*self.terms, rows)
        del self.terms
        return solved

    def whiten(self, columns: Tensor) -> Tensor:
        return solve_lower(self.factor, self._masked(columns))

    def back_substitute(self, white: Tensor) -> Tensor:
        return solve_upper(self.factor, white)

    def solve(self, columns: Tensor) -> Tensor:
        return self.inverse.to(columns.dtype) @ self._masked(columns)

    def inverse_diagonal(self) -> Tensor:
        return self.inverse.diagonal(dim1=-2, dim2=-1)

    def pivots(self) -> Tensor:
        return self.factor.diagonal(dim1=-2, dim2=-1)

    def _masked(self, columns: Tensor) -> Tensor:
        return columns if self._mask is None else columns.where(self._mask[..., None], 0.0)


class LowRankSolver(Solver):
    """Psi + U U' by Woodbury's identity: as a regression on U, with standard normal weights."""

    def __init__(self, base: CholeskySolver, root: Tensor) -> None:
        self.base, self.white_root = base, base.whiten(root)
        gram = self.white_root.mT @ self.white_root
        self.core = cholesky(gram + identity_like(gram))
        """(..., r, r) the factor of the weights' posterior precision."""
        self.log_det = base.log_det + log_determinant(self.core)

    def regress(self, columns: Tensor) -> tuple[Tensor, Tensor]:
        """Return the residuals, whitened by the base, and the weights (..., r, m)."""
        white = self.base.whiten(columns)
        weights = solve_upper(self.core, solve_lower(self.core, self.white_root.mT @ white))
        return white - self.white_root @ weights, weights

    def whiten(self, columns: Tensor) -> Tensor:
        return torch.cat(self.regress(columns), -2)

    def solve(self, columns: Tensor) -> Tensor:
        return self.base.back_substitute(self.regress(columns)[0])

    def inverse_diagonal(self) -> Tensor:
        explained = solve_lower(self.core, self.base.back_substitute(self.white_root).mT)
        return self.base.inverse_diagonal() - explained.square().sum(-2)

    def innovations(self, values: Tensor) -> tuple[Tensor, Tensor]:
        white, std = self.base.whiten(values[..., None]), self.base.pivots()
        covariance, weights, parts = identity_like(self.core), 0 * self.core[..., :1], []
        for y, root in zip(
            white.split(_UPDATE, -2), self.white_root.split(_UPDATE, -2), strict=True
        ):
            cross = root @ covariance
            factor = cholesky((total := cross @ root.mT) + identity_like(total))
            gain, news = solve_lower(factor, cross), solve_lower(factor, y - root @ weights)
            covariance, weights = covariance - gain.mT @ gain, weights + gain.mT @ news
            parts.append(torch.stack([news[..., 0], factor.diagonal(dim1=-2, dim2=-1)]))
        news, inflation = torch.cat(parts, -1)[..., : std.shape[-1]]
        return std * inflation * news, (std * inflation).square()
