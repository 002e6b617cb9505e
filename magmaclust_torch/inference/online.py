"""Updating a fitted state from a batch alone: exact additions, and stochastic steps."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from .._team import Team
from ..data.cohort import Cohort, to_numpy
from ..processes.pair import Processes
from .em import EM
from .inducing import (
    CAP,
    EXACT_GRID,
    FIRST_BUDGET,
    NEGLIGIBLE,
    TOLERATED,
    Inducing,
    InducingPoints,
    missing_rows,
)
from .loop import check_finite
from .m_step import MStep
from .state import State
from .sums import Sums

_DECAY = 0.75
_STEPS = 2


def add(
    state: State, processes: Processes, batch: Cohort, option: Inducing, memberships: Tensor
) -> None:
    """Add the sums of a batch with these memberships (B, K) to the state's."""
    with torch.no_grad():
        em = _Blend(state, processes, batch, option)
        em.assign(memberships)
        em.extend()
        em.commit(torch.cat([state.memberships, memberships]))


def step(
    state: State,
    processes: Processes,
    batch: Cohort,
    option: Inducing,
    memberships: Tensor | None,
    n_total: int,
    n_seen: int,
) -> None:
    """Move the sums, and then the parameters, toward those of `n_total` individuals like the batch.

    The sums are the natural parameters of q(u), so blending them is a natural-gradient step. Its
    size falls more slowly than a running average's, so that the first batches are forgotten.
    """
    em = _Blend(state, processes, batch, option)
    em.rate = (len(batch) / (n_seen + len(batch))) ** _DECAY
    em.old_weight = (1 - em.rate) * n_total / float(state.sums.counts.sum())
    em.new_weight = em.rate * n_total / len(batch)
    if memberships is None:
        em.assign_from(em.former())
    else:
        em.assign(memberships)
    em.extend()
    weighted = em.new_weight * em.n_observations
    basis, sums = em.evaluation.basis, em.blended()
    check_finite(em.score())
    # The state is taken before the move, but the move must still see the former one.
    blended = State()
    blended.store(basis, sums, em.memberships)
    MStep(processes, weighted, em.team)(em, _STEPS, 1e-5 * weighted, damping=em.rate)
    state.load_state_dict(blended.state_dict())


class _Blend(EM):
    """EM on a batch whose sums are weighted and added to those of a state."""

    rate = old_weight = new_weight = 1.0

    def __init__(self, state: State, processes: Processes, batch: Cohort, option: Inducing) -> None:
        self.state, inducing = state, state.inducing
        self.points = None
        if option is None or isinstance(option, str):
            self.points = InducingPoints(option, batch, processes.mean, Team())
            if option is None or max(len(inducing), len(batch._grid)) <= EXACT_GRID:
                union = _union(inducing, batch._grid)
                inducing = union if option is None or len(union) <= EXACT_GRID else inducing
                self.points.check_size(len(inducing))
        size = processes.n_clusters
        super().__init__(
            batch, processes, inducing, inducing.new_full((len(batch), size), 1 / size), Team()
        )

    def former(self) -> Sums:
        return self.state.sums_in(self.evaluation.basis)

    def blended(self) -> Sums:
        return self._blend(self.sums)

    def extend(self) -> None:
        """Append inducing points where the batch goes beyond those there are."""
        while self.points is not None and self.points.automatic:
            kept = self.layout.inducing
            wanted = NEGLIGIBLE if len(kept) < FIRST_BUDGET else TOLERATED
            if self.shortfall <= wanted or len(kept) >= CAP:
                return
            chosen = self.points.choose(self.points.enlarged(len(kept)), kept)
            if len(chosen) == len(kept):
                return
            self.use(chosen)

    def commit(self, memberships: Tensor) -> None:
        check_finite(self.score())
        self.state.store(self.evaluation.basis, self.blended(), memberships)

    def _blend(self, sums: Sums) -> Sums:
        return self.former().times(self.old_weight).plus(sums.times(self.new_weight))

    def _bound(self, sums: Sums) -> Tensor:
        return self._blend(sums).bound()

    def _log_prior(self) -> Tensor | float:
        # The individual process meets only the batch's share of the cohort.
        return self.processes.mean.log_prior() + self.rate * self.processes.individual.log_prior()


def _union(inducing: Tensor, grid: np.ndarray) -> Tensor:
    """Return `inducing` followed by the rows of `grid` that it lacks."""
    new = grid[missing_rows(grid, to_numpy(inducing))]
    return torch.cat([inducing, torch.from_numpy(new).to(inducing)])
