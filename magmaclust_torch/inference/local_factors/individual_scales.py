"""Each individual's scale, a factor on its kernel and noise."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from ...core.solvers import Solver
from ...data.batching import Chunk
from ..block import Block
from .interface import STEP, LocalFactor, Marginals


@dataclass(frozen=True, eq=False)
class IndividualScales(LocalFactor):
    """The posterior of the scales, held as `log_scale` (M or P, 1) = -log E[1 / s]."""

    log_scale: Tensor

    n_rounds = (2, 2)  # A scale depends on its own guess only through the mean's small variance.

    def select(self, chunk: Chunk) -> IndividualScales:
        return IndividualScales(self.log_scale[chunk.members[:, 0]])

    def apply(self, block: Block) -> Block:
        scale = self.log_scale.exp() / block.process.shared.scale.typical
        return Block(block.chunk, block.process._replace(scale=scale))

    def update(self, marginals: Marginals, step: Any = STEP) -> IndividualScales:
        best = self.best_for(marginals.block, (marginals.memberships * marginals.squares).sum(0))
        return IndividualScales(self.log_scale.lerp(best.log(), step / STEP))

    def bound_term(self, block: Block, solver: Solver | None = None) -> Tensor:
        law = block.process.shared.scale
        return law.correction(self.log_scale.exp(), block.observations.n_exact)

    def integrate_out(self, marginals: Marginals) -> tuple[Tensor, Tensor]:
        """The mean process's small variance is scaled too, so that one factorisation serves."""
        block, squares = marginals.block, marginals.squares
        best, count = self.best_for(block, squares), block.observations.n_exact
        ratio = best / self.log_scale.exp()
        gain = (squares.clamp_min(0) * (1 - 1 / ratio) - count * ratio.log()) / 2
        correction = block.process.shared.scale.correction(best, count)
        return gain + correction - self.bound_term(block), ratio

    def best_for(self, block: Block, squares: Tensor) -> Tensor:
        """Return the best scales for sums of `squares` (..., P, 1) under the present ones."""
        law, count = block.process.shared.scale, block.observations.n_exact
        return law.posterior(self.log_scale.exp() * squares, count)
