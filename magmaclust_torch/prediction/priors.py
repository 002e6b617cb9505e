"""New individuals before their own observations, with the mean processes integrated out."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import Tensor

from ..data.batching import Chunk
from ..inference.block import Block
from ..inference.long_series import project, state_space_solver
from ..inference.posterior import Marginal, Posterior
from ..runtime.linalg import solve_lower
from ..runtime.solvers import DenseSolver, LowRankSolver, Solver


class MultiTaskPrior(ABC):
    """Proposition 4.1: with mu_k integrated out, a new individual is N(mean_k, cov_k + Psi).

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

    @abstractmethod
    def individual_solver(self, block: Block) -> Solver:
        """Return that of Psi alone."""

    def explain(
        self, block: Block, solver: Any, white: Tensor, at: Marginal, is_joint: bool
    ) -> tuple[Tensor, Tensor]:
        """Return what residuals, whitened by the `solver`, say of the latent values `at` a inputs.

        That is the change of their means (K, P, S, a), and the fall of their variances (K, P, a)
        or, if `is_joint`, of their covariances (K, P, a, a).
        """
        x = at.x.expand(len(self.chunk.x), -1, -1)
        if self._cross[0] is not at:  # It serves every value of the individuals' own parameters.
            self._cross = at, self._mean_covariance(at._replace(x=x))
        gain = solver.whiten(self._cross[1] + block.process.covariance(self.chunk.x, x))
        return white.mT @ gain, gain.mT @ gain if is_joint else gain.square().sum(-2)

    @abstractmethod
    def _mean_covariance(self, at: Marginal) -> Tensor:
        """Return cov_k (K, P, n, a) between the chunk and `at`."""


class DensePrior(MultiTaskPrior):
    """Holds cov_k as it is."""

    def __init__(self, posterior: Posterior, chunk: Chunk) -> None:
        super().__init__(posterior, chunk)
        self._shared, mask = self._mean_covariance(self.marginal), chunk.mask
        if mask is not None:
            self._shared = self._shared * (mask[:, :, None] & mask[:, None, :])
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
        self._root = posterior.root(self.marginal)
        explained = self.marginal.features.square().sum(-1)
        self._missed = (posterior.basis.process.variance(chunk.x) - explained).relu()

    def solver(self, block: Block) -> LowRankSolver:
        return state_space_solver(block, self._missed).plus_low_rank(self._root)

    def individual_solver(self, block: Block) -> Solver:
        return state_space_solver(block)

    def explain(
        self, block: Block, solver: Any, white: Tensor, at: Marginal, is_joint: bool
    ) -> tuple[Tensor, Tensor]:
        if is_joint:
            return super().explain(block, solver, white, at, is_joint)
        root = self.posterior.root(at)
        rank = root.shape[-1]
        residuals, weights = white[..., :-rank, :], white[..., -rank:, :]
        columns = torch.cat([solver.white_root, residuals], -1)
        products, squares = project(block, solver.base, at.x, columns)
        # The weights stay uncertain only as far as the individual's process cannot stand in.
        left = solve_lower(solver.core, (root - products[..., :rank]).mT).square().sum(-2)
        return (root @ weights + products[..., rank:]).mT, squares + root.square().sum(-1) - left

    def _mean_covariance(self, at: Marginal) -> Tensor:
        return self._root @ self.posterior.root(at).mT
