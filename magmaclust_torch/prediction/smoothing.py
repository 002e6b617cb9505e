"""The curves of individuals whom the fit has seen.

Their observations are in q(mu) already, and a forecast would count them twice. So the means stay as
they are, and only each individual's own process is conditioned.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..core import sites
from ..core.conditioning import Conditioned
from ..core.hyper_posterior import Marginal
from ..core.solvers import DenseSolver, Solver
from ..data.batching import Chunk
from ..data.panel import Panel
from ..inference.block import Block
from .forecaster import Forecaster
from .priors import DensePrior, MultiTaskPrior


class Smoother(Forecaster):
    """A `Forecaster` of the training individuals, with the memberships that the fit gave them."""

    def _log_weights(self, log_weights: Tensor | None) -> Tensor:
        record = self.state.fitted
        rows = record.ids.get_indexer(self.ids)
        is_listed, table = rows >= 0, super()._log_weights(None).expand(len(rows), -1)
        if is_listed.all():
            self.update_memberships = False
            return self.state.memberships[torch.from_numpy(rows).to(self.device)].log()
        # After mini-batches, a model lists only the last of those whom it has seen.
        strangers = [] if record.is_blended else self.ids[~is_listed].tolist()
        if strangers := [i for i in strangers if self.cohort is not None and i in self.cohort.ids]:
            raise ValueError(
                f"The fit has not seen individual {strangers[0]!r}. Use `predict` for new "
                "individuals, or `refit` to take them in."
            )
        return table

    def _chunks(
        self, cohort: Panel, positions: np.ndarray, share: bool, width: int, dense: bool
    ) -> Iterator[tuple[Chunk, type[MultiTaskPrior]]]:
        chunks = super()._chunks(cohort, positions, share, width, dense=True)
        return ((chunk, HeldPrior) for chunk, _ in chunks)


class HeldPrior(DensePrior):
    """Individuals as N(mu_k, Psi), for a mu_k that their observations do not change."""

    def solver(self, block: Block) -> DenseSolver:
        return block.dense_solver()

    def inherited(self, block: Block, solver: Solver) -> Tensor:
        assert isinstance(solver, DenseSolver)
        return sites.inherited_variance(solver.inverse.double(), block.noise, self._shared)

    def explain(
        self, block: Block, given: Conditioned, at: Marginal, is_joint: bool
    ) -> tuple[Tensor, Tensor]:
        """The curve is mu(at) + G' (y - mu(x)) and a rest, so mu's errors partly cancel."""
        solver: Any = given.solver
        x = at.x.expand(len(self.chunk.x), -1, -1)
        own = block.process.covariance(self.chunk.x, x).double()
        gain = solver.back_substitute(solver.whiten(own))
        other = own + 2 * self._mean_covariance(at._replace(x=x)) - self._shared @ gain
        fall = gain.mT @ other if is_joint else (gain * other).sum(-2)
        return given.white.mT @ solver.whiten(own), (fall + fall.mT) / 2 if is_joint else fall
