"""EM on a batch alone, whose sums are blended with those that a model holds."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ..core.sums import Sums
from ..data.panel import Panel
from ..inference.em import EM
from ..processes.penalties import log_prior
from ..processes.pivoting import pivots
from ..processes.posterior import Basis
from ..runtime.arrays import take, to_numpy
from ..runtime.ranks import Ranks
from .inducing import (
    CAP,
    EXACT_GRID,
    FIRST_BUDGET,
    NEGLIGIBLE,
    TOLERATED,
    InducingPoints,
    missing_rows,
)
from .model_parts import ModelParts


class BlendedEM(EM):
    """EM on a batch whose sums are weighted and added to those of a state."""

    first_order = True
    rate = old_weight = new_weight = 1.0

    def __init__(self, model: ModelParts, batch: Panel, ranks: Ranks) -> None:
        processes, state, option = model
        self.stored, inducing = state, state.inducing
        self.points = None
        if option is None or isinstance(option, str):
            self.points = InducingPoints(option, batch, processes.mean, ranks)
            grid = to_numpy(self.points.candidates)
            if option is None or max(len(inducing), len(grid)) <= EXACT_GRID:
                union = _union(inducing, grid)
                inducing = union if option is None or len(union) <= EXACT_GRID else inducing
                self.points.check_size(len(inducing))
        super().__init__(batch, processes, inducing, None, ranks)

    def stored_sums(self) -> Sums:
        return self.stored.sums_in(self.cohort_pass.basis)

    def total(self) -> Sums:
        return self._blend(self.sums)

    def extend(self) -> None:
        """Append inducing points where the batch goes beyond those there are."""
        while self.points is not None and self.points.automatic:
            kept = self.inducing
            wanted = NEGLIGIBLE if len(kept) < FIRST_BUDGET else TOLERATED
            if self.shortfall <= wanted or len(kept) >= CAP:
                return
            chosen = self.points.choose(self.points.enlarged(len(kept)), kept)
            if len(chosen) == len(kept):
                return
            self.set_inducing(chosen)

    def renew_points(self, former: int) -> None:
        """Give the state the points that this batch needs, and as many of its own beside them.

        It keeps at least the `former` number. What the sums say of the others is integrated out.
        """
        assert self.points is not None
        mean, state = self.processes.mean, self.stored
        self.set_inducing(self.points.choose(FIRST_BUDGET))
        self.extend()
        order = pivots(mean, state.inducing, self.inducing).astype(np.int64)
        union = torch.cat([self.inducing, take(state.inducing, order)])
        if (count := max(former, 2 * len(self.inducing))) < len(state.inducing):
            sums = state.sums_in(Basis(mean, union)).truncated(count)
            state.store(Basis(mean, union[:count]), sums)

    def commit(self, memberships: Tensor) -> None:
        self.check()
        self.stored.store(self.cohort_pass.basis, self.total(), memberships)

    def _blend(self, sums: Sums) -> Sums:
        return self.stored_sums().times(self.old_weight).plus(sums.times(self.new_weight))

    def _bound(self, sums: Sums) -> Tensor:
        assignment = self._log_assignment()
        return self._blend(sums).bound(None if assignment is None else self.new_weight * assignment)

    def _parameters_log_prior(self) -> Tensor | float:
        # The individual process meets only the batch's share of the cohort.
        mean, individual = map(log_prior, self.processes)
        return self.processes.coefficients_log_prior() + mean + self.rate * individual


def _union(inducing: Tensor, grid: np.ndarray) -> Tensor:
    """Return `inducing` followed by the rows of `grid` that it lacks."""
    new = grid[missing_rows(grid, to_numpy(inducing))]
    return torch.cat([inducing, torch.from_numpy(new).to(inducing)])
