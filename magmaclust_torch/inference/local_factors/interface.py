"""The interface of local factors, and the loop that brings them to their best.

The paper's model has none. A factor is an immutable value, for a whole cohort or, once selected,
for a chunk. Training and forecasting use the same factors, and differ only in their `Marginals`.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, Protocol, Self, TypeVar

import numpy as np
from torch import Tensor

from ...core.sites import STEP
from ...core.solvers import Solver
from ...data.batching import Chunk, put
from ..block import Block

Value = TypeVar("Value")

_LEAST_STEP = 0.1  # Where a site is held at its least precision, the bound may fall under any step.


class Marginals(Protocol):
    """What the rest of the posterior says of a chunk's individuals."""

    @property
    def block(self) -> Block: ...

    @property
    def memberships(self) -> Tensor:
        """(K, P, 1)"""

    @property
    def squares(self) -> Tensor:
        """(K, P, 1) the expectation of (y - mu_k)' Psi^-1 (y - mu_k)."""

    def log_likelihood(self, factor: LocalFactor) -> Tensor:
        """Return (P,) what is maximised, with `factor` in place of the one of its kind."""


@dataclass(frozen=True, eq=False)
class LocalFactor(ABC):
    """A part of each individual's posterior. Those that change the process are applied first."""

    has_latent_marginals: ClassVar[bool] = False
    """Whether it follows the posterior of the latent values, and so differs between clusters."""
    n_rounds: ClassVar[tuple[int, int]] = (1, 1)
    """How often a new individual's is updated: alone, and in turn with other factors."""

    @abstractmethod
    def select(self, chunk: Chunk) -> Self:
        """Return a chunk's part of a cohort's factor."""

    def new_table(self, name: str, values: Tensor) -> Tensor:
        """Return a cohort's table in which to `put` chunks' `values` of the field `name`."""
        return getattr(self, name).detach().clone()

    def put(self, table: Tensor, chunk: Chunk, values: Tensor) -> None:
        """Write a chunk's values (P, ...) into a cohort's table (M, ...)."""
        table[chunk.members[:, 0]] = values

    @abstractmethod
    def apply(self, block: Block) -> Block:
        """Change the observations, the noise or the covariance."""

    @abstractmethod
    def update(self, marginals: Marginals, step: Any = STEP) -> Self:
        """Move toward the best value; `STEP` is as far as is safe."""

    def bound_term(self, block: Block, solver: Solver | None = None) -> Tensor | float:
        """Return (1 or K, P, 1) what it adds to the block's Gaussian log likelihood."""
        return 0.0

    @property
    def mean_slope(self) -> Tensor | None:
        """(1 or K, P, n) if it also adds this times the mean process at the block's points."""
        return None

    def excess_squares(self, block: Block) -> Tensor | float:
        """Return (K, P, 1) what it adds to the sum of squares by which a scale is estimated."""
        return 0.0

    def update_latent_marginals(
        self, block: Block, solver: Solver, level: Tensor, inherited: Tensor | None
    ) -> Self:
        """Follow the mean process, which has this `level` and adds this variance, (K, P, n)."""
        return self

    def settle(self, start: Any, tolerance: float) -> Any:
        """Return a new individual's `Conditional` with this factor at its best, from `start`."""
        return start.with_factor(self.update(start))

    def integrate_out(self, marginals: Marginals) -> tuple[Tensor | float, Tensor | float]:
        """Return what a forecast's log density gains by that, and the factor on its variances."""
        return 0.0, 1.0

    def pooled(self, labels: Tensor) -> Self:
        """Give all clusters what each observation has in the cluster of its `labels`."""
        return self

    def reordered(self, order: Tensor) -> Self:
        """Give cluster k what cluster `order[k]` has."""
        return self


class ObservationFactor(LocalFactor):
    """One with tables (1 or K, T + 1) for a cohort, with a spare last place, or (1 or K, P, n)."""

    has_latent_marginals = True

    @property
    @abstractmethod
    def n_places(self) -> int:
        """T + 1, of a cohort's factor."""

    def new_table(self, name: str, values: Tensor) -> Tensor:
        return values.new_ones(len(values), self.n_places)

    def put(self, table: Tensor, chunk: Chunk, values: Tensor) -> None:
        put(table, chunk, values)


Factors = tuple[LocalFactor, ...]


class Assembly:
    """A cohort's factors while they are updated chunk by chunk, in any threads.

    The tables are most of a large fit's memory. So each part is written at once, and tables that do
    not change are shared with the former factors.
    """

    def __init__(self, factors: Factors) -> None:
        self._former: tuple[Any, ...] = factors
        self._tables: list[dict[str, Tensor]] = [{} for _ in factors]

    def add(self, chunk: Chunk, before: Factors, after: Factors) -> None:
        """Take what has changed in a chunk's parts, without gradient."""
        for factor, tables, old, new in zip(self._former, self._tables, before, after, strict=True):
            for name, values in ((field.name, getattr(new, field.name)) for field in fields(new)):
                if isinstance(values, Tensor) and values is not getattr(old, name):
                    if name not in tables:
                        tables.setdefault(name, factor.new_table(name, values))
                    factor.put(tables[name], chunk, values.detach())

    @property
    def factors(self) -> Factors:
        return tuple(replace(f, **new) for f, new in zip(self._former, self._tables, strict=True))


def apply_all(factors: Iterable[LocalFactor], block: Block) -> Block:
    for factor in factors:
        block = factor.apply(block)
    return block


def replaced(factors: Factors, new: LocalFactor) -> Factors:
    """Return the factors with `new` in place of the one of its kind."""
    return tuple(new if type(factor) is type(new) else factor for factor in factors)


def have_latent_marginals(factors: Factors) -> bool:
    return any(factor.has_latent_marginals for factor in factors)


def ascend(
    value: Value,
    advance: Callable[[Value, np.ndarray], Value],
    bound: Callable[[Value], Any],
    max_steps: int,
    tolerance: float,
    slack: float,
    is_monotone: bool,
) -> tuple[Value, np.ndarray]:
    """Repeat `advance(value, step)` while it gains `tolerance`; return the value and the step.

    `bound` gives one number, or one for each of many problems. A step that loses more than `slack`
    has overshot, and is halved; if the ascent `is_monotone`, it is also undone.
    """
    reached = np.asarray(bound(value))
    step = np.full_like(reached, STEP)
    for _ in range(max_steps):
        proposal = advance(value, step)
        with np.errstate(invalid="ignore"):
            gain = (proposed := np.asarray(bound(proposal))) - reached
        if is_monotone and not (gain > -slack).all():
            if ((step := step / 2) < _LEAST_STEP).all():
                break
            continue
        value, reached = proposal, proposed
        if not ((gain > tolerance) | (gain < -slack)).any():
            break
        step = np.where(gain > -slack, step, np.maximum(step / 2, _LEAST_STEP))
    return value, step
