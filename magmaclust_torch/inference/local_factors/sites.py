"""Observations of any kind as Gaussian ones: conjugate-computation variational inference.

Khan and Lin (2017). In each cluster, an observation is replaced by a site: a pseudo-observation z
with a known variance s. The paper's algebra then holds as it is, and the bound gains a correction,

    sum_t E[log p(y_t | g_t)] - E[log N(z_t; g_t, s_t)],    g_t ~ N(mean_t, variance_t),

under the posterior of the latent values g. At the best sites the correction is stationary in that
posterior, so the M-step may hold q(mu)'s part in it fixed and still has the bound's gradient.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...data.arrays import to_numpy
from ...data.batching import Chunk
from ...likelihoods.family import log_normal
from ...runtime.solvers import Solver
from ..block import Block
from .interface import STEP, Marginals, ObservationFactor, ascend

# A wild or a long-censored value asks for no precision, or less. A site has at least this share of
# its latent value's or its first site's, whichever is smaller, so that it never pins a parameter.
_LEAST_PRECISION = 1e-3
# And it lies at most this many times as far as the observation, so that it cannot pull past it.
_FURTHEST = 8.0
_MAX_STEPS = 100  # For a new individual; log-concave families need about fifteen.
_DIFFERENTIATED_STEPS = 10  # Each takes the gradient most of the rest of its way.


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
        """Take a natural-gradient step: toward 1 / s = -2 dE/dv, and dE/dm."""
        block, mean, variance = marginals.block, self.mean, self.variance
        differentiable = torch.is_grad_enabled()
        with torch.enable_grad():
            at = [t if t.requires_grad else t.detach().requires_grad_() for t in (mean, variance)]
            total = block.observations.expected(*at).sum()
            grad_mean, grad_variance = torch.autograd.grad(total, at, create_graph=differentiable)
        step = step if block.chunk.mask is None else step * block.chunk.mask
        kept, (centre, unit) = (1 - step) / block.noise, block.observations.first_site
        furthest = _FURTHEST * ((centre - mean).abs() + unit.sqrt())
        least = (_LEAST_PRECISION / variance.maximum(unit)).maximum(grad_mean.abs() / furthest)
        precision = kept + step * (-2 * grad_variance).maximum(least)
        z = mean + (kept * (block.y[:, :, 0] - mean) + step * grad_mean) / precision
        return replace(self, shift=z - centre, ratio=1 / (precision * unit))

    def bound_term(self, block: Block, solver: Solver) -> Tensor | float:
        if self.level is None:
            return 0.0
        mean, variance = _latent_marginals(block, solver, self.level, self.inherited)
        imitated = log_normal(block.y[:, :, 0], mean, block.noise) - variance / (2 * block.noise)
        return block.observations.total(block.observations.expected(mean, variance) - imitated)

    def excess_squares(self, block: Block) -> Tensor | float:
        """The bound's slope in the log of a common scale is then (squares - `n_exact`) / 2."""
        if self.mean is None:
            return 0.0
        differentiable = torch.is_grad_enabled() and self.mean.requires_grad
        with torch.enable_grad():
            factor = torch.ones_like(self.mean, requires_grad=True)
            total = block.observations.expected(self.mean, self.variance, factor).sum()
            (gradient,) = torch.autograd.grad(total, factor, create_graph=differentiable)
        imitated = ((block.y[:, :, 0] - self.mean).square() + self.variance) / block.noise
        return block.observations.total(2 * gradient - imitated) + block.observations.n_exact

    def update_latent_marginals(
        self, block: Block, solver: Solver, level: Tensor, inherited: Tensor | float
    ) -> Sites:
        marginals = _latent_marginals(block, solver, level, inherited)
        return Sites(self.shift, self.ratio, *marginals, level, inherited)

    def settle(self, start: Any, tolerance: float) -> Any:
        def advance(conditional: Any, step: np.ndarray) -> Any:
            sites, steps = conditional.factors[-1], torch.from_numpy(step).to(self.shift.device)
            return conditional.with_factor(sites.update(conditional, steps))

        with torch.no_grad():
            limits = _MAX_STEPS, tolerance, tolerance
            best, step = ascend(start, advance, lambda c: to_numpy(c.bound), *limits, False)
        for _ in range(_DIFFERENTIATED_STEPS if torch.is_grad_enabled() else 0):
            best = advance(best, step)
        return best

    def pooled(self, labels: Tensor) -> Sites:
        return Sites(*(table.gather(0, labels[None] % len(table)) for table in self.tables[:2]))

    def reordered(self, order: Tensor) -> Sites:
        return Sites(*(table[order % len(table)] for table in self.tables[:2]))

    @property
    def tables(self) -> list[Tensor]:
        return [table for table in vars(self).values() if table is not None]


def _latent_marginals(
    block: Block, solver: Solver, level: Tensor, inherited: Tensor | float
) -> tuple[Tensor, Tensor]:
    z, s = block.y[:, :, 0], block.noise
    share = 1 - s * solver.inverse_diagonal()
    share = share if block.chunk.mask is None else share.where(block.chunk.mask, 1.0)
    mean = z - s * solver.solve((z - level)[..., None])[..., 0]
    return mean, s * share.clamp_min(1e-12) + inherited
