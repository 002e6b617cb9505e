"""New individuals before their own observations, with the mean processes integrated out."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import Tensor

from ..core.conditioning import Conditioned
from ..core.hyper_posterior import Marginal
from ..core.linalg import masked, solve_lower
from ..core.semiseparable import StateSpaceSolver
from ..core.solvers import DenseSolver, LowRankSolver, Solver
from ..data.batching import Chunk
from ..inference.block import Block
from ..inference.long_series import project, state_space_solver
from ..processes.posterior import Posterior
from .conditioning import Conditional


class MultiTaskPrior(ABC):
    """A chunk of new individuals as N(mean_k, cov_k + Psi).

    Attributes:
        marginal: The mean processes at the chunk's inputs, and `mean` (K, P, n) their mean.
    """

    def __init__(self, posterior: Posterior, chunk: Chunk) -> None:
        self.posterior, self.chunk = posterior, chunk
        self.marginal = posterior.at(chunk.x, chunk.design)
        self.mean = self.marginal.mean
        self._cross: tuple[Any, Any] = None, None

    @abstractmethod
    def solver(self, block: Block) -> Solver:
        """Return that of cov_k + Psi."""

    def inherited(self, block: Block, solver: Solver) -> Tensor | None:
        return None

    @abstractmethod
    def individual_solver(self, block: Block) -> Solver:
        """Return that of Psi alone."""

    def explain(
        self, block: Block, given: Conditioned, at: Marginal, is_joint: bool
    ) -> tuple[Tensor, Tensor]:
        """Return what a block says of the latent values `at` a inputs; see `Conditioned`."""
        x = at.x.expand(len(self.chunk.x), -1, -1)
        if self._cross[0] is not at:  # It serves every value of the individuals' own parameters.
            self._cross = at, self._mean_covariance(at._replace(x=x))
        return given.explain(self._cross[1] + block.process.covariance(self.chunk.x, x), is_joint)

    @abstractmethod
    def _mean_covariance(self, at: Marginal) -> Tensor:
        """Return cov_k (K, P, n, a) between the chunk and `at`."""


def prior_of(conditional: Conditional) -> MultiTaskPrior:
    """Return the prior of a conditional that a `Forecaster` has made."""
    prior = conditional.context.prior
    assert isinstance(prior, MultiTaskPrior)
    return prior


class DensePrior(MultiTaskPrior):
    """Holds cov_k as it is."""

    def __init__(self, posterior: Posterior, chunk: Chunk) -> None:
        super().__init__(posterior, chunk)
        self._shared = masked(self._mean_covariance(self.marginal), chunk.mask)
        self._individual: tuple[Any, Any] = None, None

    def solver(self, block: Block) -> DenseSolver:
        process, x = block.process, self.chunk.x
        if self._individual[0] is not process:  # It serves every step of the sites.
            self._individual = process, process.covariance(x, x).to(process.shared.dtype)
        return DenseSolver(self._individual[1], block.noise, self.chunk.mask, self._shared)

    def individual_solver(self, block: Block) -> Solver:
        return block.dense_solver()

    def _mean_covariance(self, at: Marginal) -> Tensor:
        return self.posterior.covariance(self.marginal, at)


class LowRankPrior(MultiTaskPrior):
    """Takes cov_k as U U' for long series, and what the inducing points miss of it as noise."""

    def __init__(self, posterior: Posterior, chunk: Chunk) -> None:
        super().__init__(posterior, chunk)
        self._root = posterior.q.root_at(self.marginal.features)
        explained = self.marginal.features.square().sum(-1)
        self._missed = (posterior.basis.functions.variance(chunk.x) - explained).relu()

    def solver(self, block: Block) -> LowRankSolver:
        return state_space_solver(block, self._missed).plus_low_rank(self._root)

    def individual_solver(self, block: Block) -> Solver:
        return state_space_solver(block)

    def explain(
        self, block: Block, given: Conditioned, at: Marginal, is_joint: bool
    ) -> tuple[Tensor, Tensor]:
        if is_joint:
            return super().explain(block, given, at, is_joint)
        (solver, white), root = given, self.posterior.q.root_at(at.features)
        assert isinstance(solver, LowRankSolver)
        assert isinstance(solver.base, StateSpaceSolver)
        rank = root.shape[-1]
        residuals, weights = white[..., :-rank, :], white[..., -rank:, :]
        columns = torch.cat([solver.white_root, residuals], -1)
        products, squares = project(block, solver.base, at.x, columns)
        # The weights stay uncertain only as far as the individual's process cannot stand in.
        left = solve_lower(solver.core, (root - products[..., :rank]).mT).square().sum(-2)
        return (root @ weights + products[..., rank:]).mT, squares + root.square().sum(-1) - left

    def _mean_covariance(self, at: Marginal) -> Tensor:
        return self._root @ self.posterior.q.root_at(at.features).mT
