"""The sites of `core/sites.py` as a local factor.

At the best sites their correction is stationary in the posterior of the latent values, so the
M-step may hold q(mu)'s part in it fixed and still has the bound's gradient.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...core import sites
from ...core.sites import Normal
from ...core.solvers import Solver
from ...data.batching import Chunk
from ...runtime.arrays import to_numpy
from ..block import Block
from .interface import STEP, Marginals, ObservationFactor, ascend

_MAX_STEPS = 100  # For a new individual; log-concave families need about fifteen.


@dataclass(frozen=True, eq=False)
class Sites(ObservationFactor):
    """The sites of a cohort or of a chunk.

    A site is held as a `shift` and a `ratio` from the family's `first_site`, so that it follows the
    noise and the transform when the M-step changes them.

    Attributes:
        mean, variance: Of the latent value; None before it is known, when there is no correction.
        level, inherited: The mean process's own mean there, and what its variance adds.
    """

    shift: Tensor
    ratio: Tensor
    mean: Any = None
    variance: Any = None
    level: Any = None
    inherited: Any = None

    @classmethod
    def first(cls, shift: Tensor) -> Sites:
        """Return the families' first sites, moved by `shift` (T + 1,) or (P, n)."""
        return cls(shift[None], torch.ones_like(shift)[None])

    @property
    def n_places(self) -> int:
        return self.shift.shape[1]

    def select(self, chunk: Chunk) -> Sites:
        return Sites(*(table[:, chunk.rows] for table in self.tables))

    def apply(self, block: Block) -> Block:
        centre, unit = block.observations.first_site
        return block.with_pseudo_observations((centre + self.shift)[:, :, None], unit * self.ratio)

    def update(self, marginals: Marginals, step: Any = STEP) -> Sites:
        block, latent = marginals.block, Normal(self.mean, self.variance)
        first, slopes = block.observations.first_site, block.observations.slopes(latent)
        step = step if block.chunk.mask is None else step * block.chunk.mask.double()
        z, s = sites.updated(_present(block), first, latent, slopes, step)
        return replace(self, shift=z - first.mean, ratio=s / first.variance)

    def bound_term(self, block: Block, solver: Solver | None = None) -> Tensor | float:
        if self.level is None or solver is None:
            return 0.0
        present, observations = _present(block), block.observations
        latent = _latent_marginals(block, solver, self.level, self.inherited)
        return observations.total(sites.correction(present, latent, observations.expected(latent)))

    def excess_squares(self, block: Block) -> Tensor | float:
        """The bound's slope in the log of a common scale is then (squares - `n_exact`) / 2."""
        if self.mean is None:
            return 0.0
        (z, s), latent = _present(block), Normal(self.mean, self.variance)
        imitated = ((z - self.mean).square() + self.variance) / s
        return block.observations.total(block.observations.squares(latent) - imitated)

    def update_latent_marginals(
        self, block: Block, solver: Solver, level: Tensor, inherited: Tensor | None
    ) -> Sites:
        latent = _latent_marginals(block, solver, level, inherited)
        return Sites(self.shift, self.ratio, *latent, level, inherited)

    def settle(self, start: Any, tolerance: float) -> Any:
        def advance(conditional: Any, step: np.ndarray) -> Any:
            last, steps = conditional.factors[-1], torch.from_numpy(step).to(self.shift.device)
            return conditional.with_factor(last.update(conditional, steps))

        def bound(conditional: Any) -> np.ndarray:
            return to_numpy(conditional.log_likelihoods())

        # Gradients go through every step, since they settle no faster than the sites do.
        return ascend(start, advance, bound, _MAX_STEPS, tolerance, tolerance, False)[0]

    def pooled(self, labels: Tensor) -> Sites:
        return Sites(*(table.gather(0, labels[None] % len(table)) for table in self.tables[:2]))

    def reordered(self, order: Tensor) -> Sites:
        return Sites(*(table[order % len(table)] for table in self.tables[:2]))

    @property
    def tables(self) -> list[Tensor]:
        tables = self.shift, self.ratio, self.mean, self.variance, self.level, self.inherited
        return [table for table in tables if table is not None]


def _latent_marginals(
    block: Block, solver: Solver, level: Tensor, inherited: Tensor | None
) -> Normal:
    present = _present(block)
    solved = solver.solve((present.mean - level)[..., None])[..., 0]
    return sites.latent_marginals(present, solver, solved, inherited, block.chunk.mask)


def _present(block: Block) -> Normal:
    return Normal(block.y[:, :, 0], block.noise)
