"""From the processes to a chunk's quadratic terms, by way of tables on the grid where they pay."""

from __future__ import annotations

import copy

from torch import Tensor

from ..data.batching import Chunk
from ..processes.personal import PersonalProcess
from ..runtime.solvers import DenseSolver, Solver
from .block import Block
from .layout import Layout
from .local_factors.interface import Factors, apply_all
from .long_series import state_space_solver
from .posterior import Basis
from .quadratic_terms import (
    Factored,
    Filtered,
    Forms,
    Gridded,
    Projected,
    QuadraticTerms,
    Solved,
    pair_index,
    pick,
)


class ChunkTerms:
    """Makes the terms of any chunk of a layout, at the parameters that it was `tabulate`d at.

    Attributes:
        tables: On the grid, the "features", and the covariances of the "mean" and the "individual".
        shared: The tensors that all chunks read.
        leaves: What they read in their place, if gradients go back through each chunk by itself.
    """

    def __init__(self, layout: Layout, basis: Basis, tables: dict[str, Tensor]) -> None:
        self.layout, self.basis, self.tables = layout, basis, tables
        self.shared = self.leaves = [basis.factor, *tables.values()]
        if layout.is_piecewise:
            self.leaves = [tensor.detach().requires_grad_() for tensor in self.shared]
        self._basis, self._tables = (
            copy.copy(basis),
            dict(zip(tables, self.leaves[1:], strict=True)),
        )
        self._basis.factor = self.leaves[0]

    @classmethod
    def tabulate(cls, layout: Layout) -> ChunkTerms:
        (mean, individual), grid, tables = layout.processes, layout.grid, {}
        for process in layout.processes:
            process.renormalise(layout.inducing[:2])
        basis = Basis(mean, layout.inducing)
        if layout.feature_table:
            tables["features"] = basis.features(grid)
        if layout.kernel_tables or layout.kind is Gridded:
            is_exact = grid is layout.inducing
            tables["mean"] = basis.covariance if is_exact else mean.covariance(grid, grid)
        if layout.kernel_tables and not individual.per_individual:
            tables["individual"] = individual.covariance(grid, grid)
        return cls(layout, basis, tables)

    def block(self, chunk: Chunk, factors: Factors) -> tuple[Block, Factors]:
        """Return a chunk under its part of the cohort's `factors`, and that part."""
        chunk = chunk.to(self.layout.processes.device)
        selected = tuple(factor.select(chunk) for factor in factors)
        process = PersonalProcess(self.layout.processes.individual)
        return apply_all(selected, Block(chunk, process)), selected

    def solver(self, block: Block, pairs: Tensor | None = None) -> Solver:
        """Return the solver of a block's Psi, given any `pairs` of its points on the grid."""
        chunk, process = block.chunk, block.process
        if self.layout.is_long(chunk):
            return state_space_solver(block)
        if pairs is not None and "individual" in self.tables:
            return DenseSolver(
                process.scaled(self._pick("individual", pairs)), block.noise, chunk.mask
            )
        return block.dense_solver()

    def terms(self, chunk: Chunk, factors: Factors) -> QuadraticTerms:
        (block, factors), layout = self.block(chunk, factors), self.layout
        chunk, mean, pairs = block.chunk, layout.processes.mean, None
        if "mean" in self.tables and not layout.is_long(chunk):
            pairs = pair_index(chunk.grid_index, len(layout.grid))
        solved = Solved(
            block, factors, self.solver(block, pairs), mean.prior(chunk.x, chunk.design)
        )
        if layout.is_long(chunk):
            return Filtered(solved, self._features(chunk), mean.variance(chunk.x))
        if layout.kind is Gridded and pairs is not None:
            return Gridded(solved, len(layout.grid), pairs)
        features = self._features(chunk)
        prior = mean.covariance(chunk.x, chunk.x) if pairs is None else self._pick("mean", pairs)
        if layout.kind is Factored:
            return Factored(solved, features, prior)
        forms = Forms.at_points(solved.solver, solved.residual, prior)
        return Projected(solved, forms.projected(features))

    def _pick(self, name: str, pairs: Tensor) -> Tensor:
        side = round(pairs.shape[1] ** 0.5)
        return pick(self._tables[name], pairs).unflatten(1, (len(pairs), side, side))

    def _features(self, chunk: Chunk) -> Tensor:
        if "features" not in self.tables:
            return self._basis.features(chunk.x)
        features = self._tables["features"].index_select(1, chunk.grid_index.flatten())
        return features.unflatten(1, chunk.grid_index.shape)
