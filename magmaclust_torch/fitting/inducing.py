"""Choosing the inputs Z on which the mean processes are represented."""

from __future__ import annotations

import math
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from ..data.grid import cover, pool
from ..data.panel import Panel
from ..inference.em import EM
from ..inference.processes import Processes
from ..processes.mean import MeanProcess
from ..processes.pivoting import NUMERICAL_RANK, pivots
from ..processes.posterior import for_each_output
from ..runtime import memory
from ..runtime.arrays import as_float64, to_numpy
from ..runtime.checks import is_count
from ..runtime.ranks import Ranks
from ..runtime.warn import warn
from .stochastic_m_step import needs_mini_batches

Inducing = Literal["auto"] | int | Tensor | None

EXACT_GRID = 100  # With "auto", grids up to this size are exact: choosing would save nothing.
FIRST_BUDGET = 64  # More than the numerical rank of most smooth kernels on one input.
CAP = 512  # Past this, the r x r algebra outweighs the passes over the cohort.
NEGLIGIBLE, TOLERATED = 1e-5, 2e-3
"""Trace terms, in nats per observation: worth moving points for, and worth adding points for."""

_CANDIDATES = 1024  # Twice the cap, and still quick to pivot.
_FEWEST_LOCATIONS, _TOLERATED_FOR_MANY = 12, 0.02
_NEARLY_WHOLE = 2.5
_GROWTH = 1.5  # Each enlargement costs a pass, so there should be few.
_WORTH_DROPPING = 0.8  # Keeping more than this share saves less than the new layout costs.


def check_inducing(inducing: Any) -> Inducing:
    """Return the `inducing` option as None, "auto", an int or a tensor (r, d)."""
    if inducing is None or (isinstance(inducing, str) and inducing == "auto"):
        return None if inducing is None else "auto"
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

    tolerance = NUMERICAL_RANK
    """The share of the prior's variance that may be left at an input without a point of its own."""

    def __init__(self, option: Inducing, cohort: Panel, process: MeanProcess, ranks: Ranks) -> None:
        self.process, self.ranks = process, ranks
        self.device = process.learnt.device
        self.automatic = isinstance(option, str)
        self.budget = option if isinstance(option, int) else FIRST_BUDGET
        if isinstance(option, Tensor):
            points, self.adaptive = _given(to_numpy(option), cohort), False
        elif option is None:
            points, self.adaptive = cohort.grid, False
            self.check_size(int(ranks.gather(len(points)).max()))
            points = pool(ranks.concatenate(points))[0]
        else:
            points = cover(cohort.grid, max(_CANDIDATES, 2 * self.budget), ranks)
            # A grid is also small if the matrix of a typical observation's owner is about as large.
            squares, rows = ranks.add([np.square(cohort.lengths).sum(), len(cohort.y)])
            near = min(_NEARLY_WHOLE * squares / rows, CAP - 1)
            small = max(EXACT_GRID, near) if self.automatic else self.budget
            self.adaptive = len(points) > small
        self.check_size(self.budget if self.adaptive else len(points))
        self.candidates = torch.from_numpy(points).to(self.device)

    def choose(self, budget: int, kept: Tensor | None = None) -> Tensor:
        """Return at most `budget` points: the `kept` ones, then those that explain most."""
        if not self.adaptive and kept is None:
            return self.candidates
        order = pivots(self.process, self.candidates, kept, self.tolerance)[
            : budget - (0 if kept is None else len(kept))
        ]
        # Ranks must agree even if their hardware rounds differently.
        padded = np.full(budget, -1.0)
        padded[: len(order)] = order
        order = self.ranks.first(padded).astype(np.int64)
        chosen = self.candidates[torch.from_numpy(order[order >= 0]).to(self.device)]
        return chosen if kept is None else torch.cat([kept, chosen])

    def adapt(self, em: EM, floor: float | None = None) -> None:
        """Move or add points if the trace term asks for it.

        Given a `floor`, also drop points that are no longer needed, if the score stays above it.
        """
        if not self.adaptive:
            return
        size = len(em.inducing)
        budget = max(size, self.budget)
        if floor is not None or (em.shortfall > NEGLIGIBLE and size < budget):
            chosen = self.choose(budget)
            if floor is not None and len(chosen) < _WORTH_DROPPING * size:
                em.set_inducing(chosen, floor)
            elif em.shortfall > NEGLIGIBLE and (floor is not None or len(chosen) > size):
                em.set_inducing(chosen, em.score())
        while em.shortfall > TOLERATED and self.enlarged(budget) > budget:
            budget = self.enlarged(budget)
            chosen = self.choose(budget)
            if len(chosen) <= len(em.inducing):
                break
            em.set_inducing(chosen, em.score())

    def enlarged(self, size: int) -> int:
        """Return the budget to try when `size` points are too few."""
        return (
            min(max(math.ceil(_GROWTH * size), FIRST_BUDGET), CAP)
            if self.automatic
            else self.budget
        )

    def warn_at_cap(self, em: EM) -> None:
        """Warn if the points cost the bound much, and no more will be added."""
        if self.automatic and len(em.inducing) >= CAP and (shortfall := em.shortfall) > TOLERATED:
            warn(
                f"The cap of {CAP} inducing points costs the bound {shortfall:.2g} nats per "
                "observation, so fine structure in the means may be lost. Pass a larger count as "
                "`inducing`, or use a smoother `mean_kernel`."
            )

    def check_size(self, size: int) -> None:
        memory.check_size(
            size,
            memory.MAX_BASIS,
            10 + 8 * self.process.n_clusters,
            self.device,
            f"Mean processes on {size:,} inputs",
            'Use inducing="auto", or fewer inducing points.',
        )


class SharedLocations(InducingPoints):
    """The same locations for each of many outputs, so that none is starved of points."""

    tolerance = 1e-3  # Each location costs as many points as there are outputs.

    def __init__(self, cohort: Panel, process: MeanProcess, ranks: Ranks) -> None:
        self.process, self.ranks, self.device = process, ranks, process.learnt.device
        self.n_outputs, self.automatic = cohort.schema.n_outputs, True
        self.budget = self.n_outputs * max(CAP // self.n_outputs, _FEWEST_LOCATIONS)
        self.check_size(self.budget)
        points = cover(pool(cohort.grid[:, :-1])[0], _CANDIDATES, ranks)
        self.adaptive = len(points) * self.n_outputs > self.budget
        self.candidates = torch.from_numpy(np.pad(points, ((0, 0), (0, 1)))).to(self.device)

    def choose(self, budget: int, kept: Tensor | None = None) -> Tensor:
        locations = super().choose(self.budget // self.n_outputs)[:, :-1]
        return for_each_output(locations, self.n_outputs)

    def adapt(self, em: EM, floor: float | None = None) -> None:
        """Follow the kernel, without the pass that a comparison would take."""
        if self.adaptive:
            em.set_inducing(self.choose(self.budget))

    def warn_at_cap(self, em: EM) -> None:
        if (shortfall := em.shortfall) > _TOLERATED_FOR_MANY:
            warn(
                f"The {len(em.inducing) // self.n_outputs} inducing points of each output cost the "
                f"bound {shortfall:.2g} nats per observation, so fine structure in the means may "
                "be lost. Pass more locations as `inducing`, or use a smoother `mean_kernel`."
            )


def inducing_points(
    option: Inducing, cohort: Panel, processes: Processes, ranks: Ranks
) -> InducingPoints:
    """Return what picks them for a fit."""
    if isinstance(option, str) and needs_mini_batches(processes):
        return SharedLocations(cohort, processes.mean, ranks)
    return InducingPoints(option, cohort, processes.mean, ranks)


def missing_rows(points: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Return which of `points` (n, d) are not among `others` (m, d)."""
    index = pool(np.concatenate([points, others]))[1]
    return ~np.isin(index[: len(points)], index[len(points) :])


def _given(points: np.ndarray, cohort: Panel) -> np.ndarray:
    schema = cohort.schema
    if points.shape[1] != schema.n_inputs:
        raise ValueError(
            f"`inducing` has {points.shape[1]} columns, but the inputs have {schema.n_inputs}: "
            f"{list(schema.inputs)}. Give one column for each."
        )
    return for_each_output(torch.from_numpy(points), schema.n_outputs).numpy()
