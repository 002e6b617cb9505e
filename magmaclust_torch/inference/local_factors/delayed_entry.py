"""Left truncation: in each cluster, a likelihood is divided by the chance of reaching the entry.

Minus the log of that chance is convex in the mean process. So its tangent is a lower bound, which
the sums can hold as a linear term, and which is exact once the mean has stopped moving.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ...core.solvers import Solver
from ...data.batching import Chunk
from ..block import Block
from .interface import STEP, Marginals, ObservationFactor


@dataclass(frozen=True, eq=False)
class DelayedEntry(ObservationFactor):
    """The tangent's `slope`, and the mean process's `level` there."""

    slope: Tensor
    level: Any = None

    @property
    def n_places(self) -> int:
        return self.slope.shape[1]

    def select(self, chunk: Chunk) -> DelayedEntry:
        slope = self.slope[:, chunk.rows] * (1 if chunk.mask is None else chunk.mask)
        return DelayedEntry(slope, None if self.level is None else self.level[:, chunk.rows])

    def apply(self, block: Block) -> Block:
        return block

    def update(self, marginals: Marginals, step: Any = STEP) -> DelayedEntry:
        with torch.enable_grad():
            level = self.level.detach().requires_grad_()
            (slope,) = torch.autograd.grad(_correction(marginals.block, level).sum(), level)
        return DelayedEntry(self.slope + step / STEP * (slope - self.slope), self.level)

    @property
    def mean_slope(self) -> Tensor:
        return self.slope

    def bound_term(self, block: Block, solver: Solver | None = None) -> Tensor | float:
        if self.level is None:
            return 0.0
        return _correction(block, self.level)[..., None] - (self.slope * self.level).sum(-1, True)

    def excess_squares(self, block: Block) -> Tensor | float:
        """A more variable individual is likelier to reach its entry, which says nothing of it."""
        if self.level is None:
            return 0.0
        with torch.enable_grad():
            factor = torch.ones_like(self.level[..., :1], requires_grad=True)
            total = _correction(block, self.level, factor[..., None]).sum()
            return 2 * torch.autograd.grad(total, factor)[0]

    def update_latent_marginals(
        self, block: Block, solver: Solver, level: Tensor, inherited: Tensor | None
    ) -> DelayedEntry:
        return DelayedEntry(self.slope, level)

    def settle(self, start: Any, tolerance: float) -> Any:
        """A new individual does not move the mean process."""
        return start

    def pooled(self, labels: Tensor) -> DelayedEntry:
        return self.reordered(labels)

    def reordered(self, order: Tensor) -> DelayedEntry:
        return DelayedEntry(torch.zeros_like(self.slope[:1]))


def _correction(block: Block, level: Tensor, factor: Tensor | float = 1.0) -> Tensor:
    """The process is the individual's own, as in its likelihood, or their ratio has no bound."""
    chunk, process = block.chunk, block.process
    assert chunk.added is not None
    return -chunk.added.log_selection(chunk.x, level, lambda x: factor * process.covariance(x, x))
