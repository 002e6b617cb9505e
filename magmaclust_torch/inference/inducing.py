"""Choosing the inputs Z on which the mean processes are represented."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from scipy.linalg.lapack import dpstrf
from torch import Tensor

from .. import _resources
from .._checks import is_count
from .._team import Team
from .._warnings import warn
from ..data.cohort import Cohort, as_float64, to_numpy
from ..data.grid import pool, thin
from ..processes.mean import MeanProcess
from .posterior import Basis

Inducing = str | int | Tensor | None

EXACT_GRID = 100
"""With "auto", grids up to this size are exact."""
FIRST_BUDGET = 64
CAP = 512
NEGLIGIBLE, TOLERATED = 1e-5, 2e-3
"""Trace terms, in nats per observation: worth moving points for, and worth adding points for."""

_CANDIDATES = 1024
_NUMERICAL_RANK = 1e-9


def check_inducing(inducing: Any) -> Inducing:
    """Return the `inducing` option as None, "auto", an int or a tensor (r, d)."""
    if inducing is None or (isinstance(inducing, str) and inducing == "auto"):
        return inducing
    if is_count(inducing):
        return int(inducing)
    if not isinstance(inducing, str) and np.ndim(getattr(inducing, "data", inducing)) in (1, 2):
        points = as_float64(inducing, "inducing").detach().cpu().clone()
        if points.numel() and points.isfinite().all():
            return points.view(len(points), -1)
    raise ValueError(
        '`inducing` must be "auto", None (exact), a count of at least 1, or finite locations of '
        f"shape (r,) or (r, d), not {inducing!r}."
    )


class InducingPoints:
    """Picks inducing points from the inputs of a cohort, the same on every rank."""

    def __init__(self, option: Inducing, cohort: Cohort, process: MeanProcess, team: Team) -> None:
        self.process, self.team = process, team
        self.device = process.learnt.device
        self.automatic = isinstance(option, str)
        self.budget = option if isinstance(option, int) else FIRST_BUDGET
        if isinstance(option, Tensor):
            points, self.adaptive = _given(to_numpy(option), cohort), False
        elif option is None:
            points, self.adaptive = cohort._grid, False
            self.check_size(int(team.gather(len(points)).max()))
            points = pool(team.concatenate(points))[0]
        else:
            points = cover(cohort._grid, max(_CANDIDATES, 2 * self.budget), team)
            # A grid is also small if one individual's matrix is about as large.
            longest = int(team.gather(cohort._lengths.max()).max())
            small = max(EXACT_GRID, min(2 * longest, CAP - 1)) if self.automatic else self.budget
            self.adaptive = len(points) > small
        self.check_size(self.budget if self.adaptive else len(points))
        self.candidates = torch.from_numpy(points).to(self.device)

    def choose(self, budget: int, kept: Tensor | None = None) -> Tensor:
        """Return at most `budget` points: the `kept` ones, then those that explain most."""
        if not self.adaptive and kept is None:
            return self.candidates
        order = self._pivots(kept)[: budget - (0 if kept is None else len(kept))]
        # Ranks must agree even if their hardware rounds differently.
        padded = np.full(budget, -1.0)
        padded[: len(order)] = order
        order = self.team.first(padded).astype(np.int64)
        chosen = self.candidates[torch.from_numpy(order[order >= 0]).to(self.device)]
        return chosen if kept is None else torch.cat([kept, chosen])

    def enlarged(self, size: int) -> int:
        """Return the budget to try when `size` points are too few."""
        return min(max(math.ceil(1.5 * size), FIRST_BUDGET), CAP) if self.automatic else self.budget

    def warn_at_cap(self, size: int, shortfall: float) -> None:
        """Warn if `size` points cost the bound much, and no more will be added."""
        if self.automatic and size >= CAP and shortfall > TOLERATED:
            warn(
                f"The cap of {CAP} inducing points costs the bound {shortfall:.2g} nats per "
                "observation, so fine structure in the means may be lost. Pass a larger count as "
                "`inducing`, or use a smoother `mean_kernel`."
            )

    def check_size(self, size: int) -> None:
        _resources.check_size(
            size,
            _resources.MAX_BASIS,
            10 + 8 * self.process.n_clusters,
            self.device,
            f"Mean processes on {size:,} inputs",
            'Use inducing="auto", or fewer inducing points.',
        )

    @torch.no_grad()
    def _pivots(self, kept: Tensor | None) -> np.ndarray:
        """Order the candidates by a pivoted Cholesky of their correlations, up to its rank."""
        covariance = self.process.covariance(self.candidates, self.candidates)
        scale = covariance.diagonal(dim1=-2, dim2=-1).clamp_min(1e-300).rsqrt()
        if kept is not None:
            features = Basis(self.process, kept).features(self.candidates)
            covariance = covariance - features @ features.mT
        # A slight, irregular tilt settles ties, which rounding would settle by the units.
        scale = scale * (
            1 + 1e-3 * torch.arange(len(self.candidates), device=self.device).double().sin()
        )
        correlation = to_numpy((covariance * scale[:, :, None] * scale[:, None, :]).mean(0))
        if kept is not None and not correlation.diagonal().max() > _NUMERICAL_RANK:
            return np.zeros(0, dtype=int)
        _, pivots, rank, _ = dpstrf(correlation.T, tol=_NUMERICAL_RANK, lower=1, overwrite_a=1)
        return pivots[: max(rank, 1)] - 1


def missing_rows(points: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Return which of `points` (n, d) are not among `others` (m, d)."""
    index = pool(np.concatenate([points, others]))[1]
    return ~np.isin(index[: len(points)], index[len(points) :])


def cover(grid: np.ndarray, limit: int, team: Team) -> np.ndarray:
    """Return at most `limit` inputs, spread over the grids of all ranks."""
    low, high = team.gather(grid.min(0)).min(0), team.gather(grid.max(0)).max(0)
    own = thin(grid, low, high, limit)
    return own if team.size == 1 else thin(pool(team.concatenate(own, limit))[0], low, high, limit)


def _given(points: np.ndarray, cohort: Cohort) -> np.ndarray:
    schema = cohort._schema
    if points.shape[1] != schema.n_inputs:
        raise ValueError(
            f"`inducing` has {points.shape[1]} columns, but the inputs have {schema.n_inputs}: "
            f"{list(schema.inputs)}. Give one column for each."
        )
    if schema.n_outputs == 1:
        return points
    index = np.repeat(np.arange(schema.n_outputs), len(points))
    return np.column_stack([np.tile(points, (schema.n_outputs, 1)), index])
