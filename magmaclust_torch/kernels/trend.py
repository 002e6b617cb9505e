"""The random coefficients of a mixed model, as a kernel."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor, nn

from ..runtime.buffers import Float64Buffers
from .constraints import positive
from .dense import Wrapper


class TrendKernel(Wrapper):
    """k(x, x') = phi(x)' U D U' phi(x'): a polynomial whose coefficients are correlated.

    phi holds 1 and Hermite polynomials of the standardised inputs, so the kernel depends on neither
    their origin nor their units. D is diagonal, and U is lower triangular with a unit diagonal.
    """

    def __init__(self, num_dims: int, degree: int) -> None:
        super().__init__()
        self.degree, size = degree, 1 + num_dims * degree
        self.raw_variance = nn.Parameter(torch.zeros(size))
        self.register_constraint("raw_variance", positive())
        self.loadings = nn.Parameter(torch.zeros(size * (size - 1) // 2))
        self.inputs = Float64Buffers(centre=torch.zeros(num_dims), spread=torch.ones(num_dims))

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        """Map (..., n, d) and (..., m, d) to (..., n, m), or to (..., n) with `diag`."""
        scales = self.raw_variance_constraint.transform(self.raw_variance).sqrt()
        size = scales.shape[-1]
        rows, columns = torch.tril_indices(size, size, -1, device=scales.device)
        root = scales.diag_embed()
        root[..., rows, columns] = self.loadings * scales[..., columns]
        left = self._basis(x1).to(root) @ root
        right = left if x2 is x1 else self._basis(x2).to(root) @ root
        return (left * right).sum(-1) if diag else left @ right.mT

    def _basis(self, x: Tensor) -> Tensor:
        t = (x - self.inputs.centre) / self.inputs.spread
        terms = [torch.ones_like(t), t]
        for order in range(1, self.degree):
            terms.append((t * terms[-1] - order**0.5 * terms[-2]) / (order + 1) ** 0.5)
        return torch.cat([terms[0][..., :1], *terms[1:]], dim=-1)
