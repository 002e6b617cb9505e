"""The features of several outputs that share their inducing locations.

Under a prior B (x) K the whitened basis has the factor L_B (x) L_K, so the features of a point of
output a are L_B[a] (x) phi(x): D + r numbers stand for D r. Products with them go through the
sparse rows e_a (x) phi(x), at 1 / D of the cost.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor


class KroneckerFeatures(NamedTuple):
    """F (P, n, D r). Its sparse products have no gradient."""

    root: Tensor
    """(D, D), L_B"""
    output: Tensor
    """(P, n) indices"""
    local: Tensor
    """(P, n, r), phi(x)"""

    def dense(self) -> Tensor:
        """Return (P, n, D r)."""
        return (self.root[self.output][..., None] * self.local[..., None, :]).flatten(-2)

    def transposed_times(self, columns: Tensor) -> Tensor:
        """Map (P, n, m) to F' columns (P, D r, m)."""
        size, (count, _, width) = len(self.root), self.local.shape
        first = torch.arange(count, device=columns.device)[:, None] * size
        summed = self._sparse(self.output + first, count * size).t() @ columns.flatten(0, 1)
        return (self.root.T @ summed.view(count, size, -1)).view(count, size * width, -1)

    def times(self, mixed: Tensor) -> Tensor:
        """Return F tables (K, P, n, m), given what `mix` makes of those tables (K, D r, m)."""
        rows = self._sparse(self.output, len(self.root))
        return torch.stack([rows @ table for table in mixed]).unflatten(1, self.output.shape)

    def _sparse(self, block: Tensor, n_blocks: int) -> Tensor:
        """Return (P n, n_blocks r), with each point's phi in its `block` (P, n)."""
        width, device = self.local.shape[-1], block.device
        columns = block.reshape(-1, 1) * width + torch.arange(width, device=device)
        rows = torch.arange(len(columns), device=device).repeat_interleave(width)
        return torch.sparse_coo_tensor(
            torch.stack([rows, columns.flatten()]),
            self.local.flatten(),
            (len(columns), n_blocks * width),
            check_invariants=False,
            is_coalesced=True,
        )


def mix(root: Tensor, tables: Tensor) -> Tensor:
    """Return (L_B (x) I) tables, for a `root` (D, D) and `tables` (K, D r, m)."""
    return (root @ tables.reshape(len(tables), len(root), -1)).view(tables.shape)
