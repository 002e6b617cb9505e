"""From the processes to a chunk's quadratic terms, by way of tables on the grid where they pay."""

from __future__ import annotations

import copy
from functools import partial

import torch
from torch import Tensor

from ..core.solvers import DenseSolver, Solver
from ..core.terms import (
    Factored,
    Gridded,
    Projected,
    at_points,
    pair_index,
    pick,
    projected,
    projected_by_output,
)
from ..data.batching import Chunk
from ..processes.penalties import renormalise
from ..processes.personal import PersonalProcess
from ..processes.posterior import Basis
from .block import Block
from .layout import Layout
from .local_factors.interface import Factors, apply_all
from .long_series import state_space_solver
from .quadratic_terms import Filtered, QuadraticTerms, Solved


class ChunkTerms:
    """Makes the terms of any chunk of a layout, at the parameters that it was `tabulate`d at.

    Attributes:
        tables: On the grid, the "features", and the covariances of the "mean" and the "individual".
        shared: The tensors that all chunks read.
        leaves: What they read in their place, if gradients go back through each chunk by itself.
    """

    def __init__(
        self, layout: Layout, basis: Basis, individual: PersonalProcess, tables: dict[str, Tensor]
    ) -> None:
        self.layout, self.basis, self.individual, self.tables = layout, basis, individual, tables
        self.shared = self.leaves = [basis.factor, *tables.values()]
        if layout.is_piecewise:
            self.leaves = [tensor.detach().requires_grad_() for tensor in self.shared]
        self._tables = dict(zip(tables, self.leaves[1:], strict=True))

    @classmethod
    def tabulate(cls, layout: Layout) -> ChunkTerms:
        processes, grid, tables = layout.processes, layout.grid, {}
        for process in processes:
            renormalise(process, layout.inducing)
        basis = Basis(processes.mean, layout.inducing)
        mean, individual = basis.functions, PersonalProcess.of(processes.individual)
        if layout.feature_table:
            tables["features"] = basis.features(grid)
        if layout.kernel_tables or layout.kind is Gridded:
            is_exact = grid is layout.inducing
            tables["mean"] = basis.covariance if is_exact else mean.covariance(grid, grid)
        if layout.kernel_tables and not processes.individual.per_individual:
            tables["individual"] = individual.covariance(grid, grid)
        return cls(layout, basis, individual, tables)

    def block(self, chunk: Chunk, factors: Factors) -> tuple[Block, Factors]:
        """Return a chunk under its part of the cohort's `factors`, and that part."""
        chunk = chunk.to(self.layout.processes.device)
        selected = tuple(factor.select(chunk) for factor in factors)
        own = PersonalProcess.of(self.individual.shared) if self._binds_anew else self.individual
        return apply_all(selected, Block(chunk, own)), selected

    def solver(self, block: Block) -> Solver:
        """Return the solver of a block's Psi."""
        return (
            state_space_solver(block) if self.layout.is_long(block.chunk) else block.dense_solver()
        )

    def terms(self, chunk: Chunk, factors: Factors) -> QuadraticTerms:
        (block, factors), layout, basis = (
            self.block(chunk, factors),
            self.layout,
            copy.copy(self.basis),
        )
        basis.factor = self.leaves[0]
        if self._binds_anew:
            basis.functions = basis.process.functions()
        chunk, x, mean = block.chunk, block.chunk.x, basis.functions
        prior_mean = mean.prior(x, chunk.design)
        if layout.is_long(chunk):
            solved = Solved(block, factors, state_space_solver(block), prior_mean)
            return Filtered(solved, self._features(chunk, basis), mean.variance(x))
        pairs = pair_index(chunk.grid_index, len(layout.grid)) if "mean" in self.tables else None
        if pairs is not None and "individual" in self.tables:
            solver = DenseSolver(
                block.process.scaled(self._pick("individual", pairs)), block.noise, chunk.mask
            )
        else:
            solver = block.dense_solver()
        solved = Solved(block, factors, solver, prior_mean)
        if layout.kind is Gridded and pairs is not None:
            kind = partial(Gridded, size=len(layout.grid), index=chunk.grid_index, pairs=pairs)
            return QuadraticTerms(solved, at_points(solver, solved.residual, None), kind)
        prior = mean.gram_matrix(x) if pairs is None else self._pick("mean", pairs)
        if layout.kind is Projected and basis.is_sparse:
            products = at_points(solver, solved.residual, prior)
            products = projected_by_output(products, basis.kronecker_features(x))
            return QuadraticTerms(solved, products, Projected)
        features = self._features(chunk, basis)
        if layout.kind is Factored:
            products = at_points(solver, solved.residual, prior)
            return QuadraticTerms(
                solved, products, partial(Factored, features=features, prior_covariance=prior)
            )
        products = projected(*solver.terms, solved.residual, prior, features)
        return QuadraticTerms(solved, products, Projected)

    @property
    def _binds_anew(self) -> bool:
        """A graph that threads shared would add its gradients in any order."""
        return self.layout.is_threaded and torch.is_grad_enabled()

    def _pick(self, name: str, pairs: Tensor) -> Tensor:
        side = round(pairs.shape[1] ** 0.5)
        return pick(self._tables[name], pairs).unflatten(1, (len(pairs), side, side))

    def _features(self, chunk: Chunk, basis: Basis) -> Tensor:
        if "features" not in self.tables:
            return basis.features(chunk.x)
        features = self._tables["features"].index_select(1, chunk.grid_index.flatten())
        return features.unflatten(1, chunk.grid_index.shape)
