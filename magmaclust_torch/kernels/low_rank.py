"""Kernels that are a few random coefficients on known functions."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor, nn

from .constraints import positive
from .dense import Wrapper


class LowRankKernel(Wrapper):
    """k(x, x') = phi(x)' U D U' phi(x'), for `size` functions phi that a subclass gives.

    D is diagonal, and U (size, rank) is lower triangular with a unit diagonal.
    """

    def __init__(self, size: int, rank: int, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.raw_variance = nn.Parameter(torch.zeros(rank))
        self.register_constraint("raw_variance", positive())
        self.loadings = nn.Parameter(torch.zeros(size * rank - rank * (rank + 1) // 2))

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        """Map (..., n, d) and (..., m, d) to (..., n, m), or to (..., n) with `diag`."""
        left = self.factor(x1)
        right = left if x2 is x1 else self.factor(x2)
        return (left * right).sum(-1) if diag else left @ right.mT

    def factor(self, x: Tensor) -> Tensor:
        """Map (..., n, d) to (..., n, rank), whose inner products are the kernel."""
        basis = self._basis(x)
        root = self._root(basis.shape[-1])
        return basis.to(root) @ root

    def _root(self, size: int) -> Tensor:
        scales = self.raw_variance_constraint.transform(self.raw_variance).sqrt()
        rank = scales.shape[-1]
        rows, columns = torch.tril_indices(size, rank, -1, device=scales.device)
        root = nn.functional.pad(scales.diag_embed(), (0, 0, 0, size - rank))
        root[..., rows, columns] = self.loadings * scales[..., columns]
        return root

    def _basis(self, x: Tensor) -> Tensor:
        raise NotImplementedError
