"""What each individual says about the mean processes, at fixed parameters.

For mu_k at its inputs, an individual's log likelihood is a quadratic form. Weighting these forms
by memberships gives the sums; taking their expectations gives the memberships. The classes
differ in how they carry a form from an individual's points to the basis, which decides the cost.
"""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from ..runtime.linalg import LOG_2PI
from ..runtime.solvers import DenseSolver, Solver
from ..runtime.threads import joined
from .block import Block
from .local_factors.interface import Factors, have_latent_marginals
from .sums import Sums


class Forms(NamedTuple):
    """Psi^-1 and Psi^-1 (y - m) in some basis, with the scalars that go with them."""

    matrix: Tensor
    """(1 or K, P, b, b)"""
    vector: Tensor
    """(1 or K, P, S, b)"""
    log_det: Tensor
    squares: Tensor
    """(1 or K, P, S), (y - m)' Psi^-1 (y - m)"""
    trace: Tensor
    """(1 or K, P), tr(Psi^-1 c), unless the caller takes it"""

    @classmethod
    def at_points(cls, solver: DenseSolver, residual: Tensor, prior: Tensor | None) -> Forms:
        """Return them at the individuals' own points, given any `prior` covariance c there."""
        vector = solver.invert(residual)
        matrix, log_det = solver.inverse, solver.log_det
        trace = torch.zeros_like(log_det) if prior is None else (matrix * prior).sum((-2, -1))
        return cls(matrix, vector, log_det, (vector * residual).sum(-1), trace)

    @classmethod
    def whitened(cls, solver: Solver, residual: Tensor, features: Tensor, missed: Tensor) -> Forms:
        """Return them in the basis of the `features`, without any n x n matrix.

        `missed` (1 or K, P) stands for tr(Psi^-1 (c - F F')).
        """
        basis, white = solver.whiten(features), solver.whiten(residual.mT)
        matrix = basis.mT @ basis
        trace = matrix.diagonal(dim1=-2, dim2=-1).sum(-1) + missed
        return cls(*joined(matrix, white.mT @ basis, solver.log_det, white.square().sum(-2), trace))

    def projected(self, features: Tensor) -> Forms:
        matrix = features.mT @ (self.matrix @ features)
        return self._replace(matrix=matrix, vector=self.vector @ features)


class Solved(NamedTuple):
    """A block under its local factors, with its solver and the prior mean (1 or K, P, n)."""

    block: Block
    factors: Factors
    solver: Any
    prior_mean: Tensor

    @property
    def residual(self) -> Tensor:
        return self.block.y - self.prior_mean[:, :, None]


class QuadraticTerms(ABC):
    """The quadratic forms of a chunk. A first axis of 1 is shared by all K clusters."""

    def __init__(self, solved: Solved, forms: Forms) -> None:
        self.block, self.factors, self._prior_mean = solved.block, solved.factors, solved.prior_mean
        # It is far larger than the forms, and only the latent values need it again.
        self._solver: Any = solved.solver if have_latent_marginals(self.factors) else None
        self.chunk, self.members = self.block.chunk, self.block.chunk.members
        self.matrix, self.vector, self.trace = forms.matrix, forms.vector, forms.trace
        self._squares = forms.squares + forms.trace[..., None]
        normaliser = forms.log_det[..., None] + self.chunk.lengths() * LOG_2PI
        # At once, since a graph that another thread went on with would add gradients in any order.
        gaussian = (normaliser + self._squares) * -0.5
        self._fixed = _plus(
            gaussian, self.block.observations.log_jacobian, *self._terms(latent=False)
        )
        for slope in (f.mean_slope for f in self.factors if f.mean_slope is not None):
            self.vector = self.vector + slope[:, :, None]
            self._fixed = self._fixed + (slope * self._prior_mean).sum(-1, keepdim=True)
        self._with_gradient = torch.is_grad_enabled()

    @cached_property
    def constant(self) -> Tensor:
        """(1 or K, P, S) the forms where mu_k is its prior mean."""
        with torch.set_grad_enabled(self._with_gradient):
            return _plus(self._fixed, *self._terms(latent=True))

    def _terms(self, latent: bool) -> list[Tensor | float]:
        chosen = (factor for factor in self.factors if factor.has_latent_marginals == latent)
        return [factor.bound_term(self.block, self._solver) for factor in chosen]

    def update_latent_marginals(self, first: Tensor, reduction: Tensor) -> Self:
        """Return the terms with the latent values' posterior under E[u] and Cov[u] - I."""
        departure, inherited = self._mean_process(first, reduction)
        arguments = self.block, self._solver, self._prior_mean + departure, inherited
        terms = copy.copy(self)
        terms.factors = tuple(factor.update_latent_marginals(*arguments) for factor in self.factors)
        vars(terms).pop("constant", None)
        return terms

    def sums(self, memberships: Tensor, total: Sums | None = None) -> Sums:
        """Weight the forms by `memberships` (K, P, S) and add them to `total`, which is used up.

        The trace term still lacks its -F F'.
        """
        weighted = memberships if self.chunk.weights is None else memberships * self.chunk.weights
        pooled = weighted.sum(-1)
        precision = self._add_matrices(pooled, None if total is None else total.precision)
        rest = [
            self._add_vectors(weighted),
            (weighted * self.constant - torch.xlogy(weighted, memberships)).sum((1, 2)),
            (pooled * self.trace.detach()).sum(1),
            pooled.sum(1),
        ]
        if total is not None:
            rest = [ours + theirs for ours, theirs in zip(rest, list(total)[1:], strict=True)]
        return Sums(precision, *rest)

    def log_joint(self, first: Tensor, second: Tensor, log_proportions: Tensor) -> Tensor:
        """Proposition 3.1: the best q(Z) given q(mu), as logarithms (K, P, S) up to a constant.

            tau_ik ~ pi_k N(y_i; mean_k, Psi_i) exp(-tr(Psi_i^-1 cov_k) / 2)

        q(mu) enters through E[u] (K, r) and E[u u'] - I (K, r, r).
        """
        linear, quadratic = self._contract(first, second)
        return log_proportions + self.constant + linear - quadratic[..., None] / 2

    def squares(self, first: Tensor, second: Tensor) -> Tensor:
        """Return (K, P, S) the expectation of (y - mu_k)' Psi^-1 (y - mu_k), likewise."""
        linear, quadratic = self._contract(first, second)
        excess = sum(factor.excess_squares(self.block) for factor in self.factors)
        return self._squares - 2 * linear + quadratic[..., None] + excess

    def _mean_process(self, first: Tensor, reduction: Tensor) -> tuple[Tensor, Tensor]:
        """Return (K, P, n) q(mu)'s mean less the prior's, and what it adds to latent variances."""
        raise NotImplementedError

    def _inherited(self, covariance: Tensor) -> Tensor:
        return self.block.noise.square() * ((self.matrix @ covariance) * self.matrix).sum(-1)

    @abstractmethod
    def _add_matrices(self, weights: Tensor, total: Tensor | None) -> Tensor:
        """Add the matrices, with weights (K, P), to `total` (K, r, r)."""

    @abstractmethod
    def _add_vectors(self, weights: Tensor) -> Tensor:
        """Return (K, r) the sum of the vectors with weights (K, P, S)."""

    @abstractmethod
    def _contract(self, first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
        """Return the inner products of the vectors (K, P, S) and of the matrices (K, P)."""


class Projected(QuadraticTerms):
    """Keeps F' Psi^-1 F for every individual: after that, an E-step is two matrix products."""

    def _add_matrices(self, weights: Tensor, total: Tensor | None) -> Tensor:
        added = _grouped_product(weights, self.matrix.flatten(2)).unflatten(
            1, self.matrix.shape[2:]
        )
        return added if total is None else total + added

    def _add_vectors(self, weights: Tensor) -> Tensor:
        return _grouped_product(weights.flatten(1), self.vector.flatten(1, 2))

    def _contract(self, first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
        linear = _grouped_product(first, self.vector.flatten(1, 2).mT)
        quadratic = _grouped_product(second.flatten(1), self.matrix.flatten(2).mT)
        return linear.view(-1, *self.members.shape), quadratic


class Filtered(Projected):
    """The same for long series, which know only the `prior_variance` of the mean process.

    So what the inducing points miss is weighed against the noise alone, which can only lower the
    bound.
    """

    def __init__(self, solved: Solved, features: Tensor, prior_variance: Tensor) -> None:
        block, missed = solved.block, prior_variance - features.square().sum(-1)
        penalty = block.observations.total(missed / block.noise)[..., 0]
        super().__init__(solved, Forms.whitened(solved.solver, solved.residual, features, penalty))
        if self._solver is not None:
            self._features, self._missed = features, missed

    def _mean_process(self, first: Tensor, reduction: Tensor) -> tuple[Tensor, Tensor]:
        pulled = self.block.noise[..., None] * self._solver.solve(self._features)
        inherited = (pulled * (pulled + pulled @ reduction[:, None])).sum(-1)
        return (self._features @ first[:, None, :, None])[..., 0], inherited + self._missed.relu()


class Factored(QuadraticTerms):
    """Keeps F and Psi^-1 apart, for when r x r for every individual would be too much."""

    def __init__(self, solved: Solved, features: Tensor, prior_covariance: Tensor) -> None:
        super().__init__(solved, Forms.at_points(solved.solver, solved.residual, prior_covariance))
        self.features, self.solved = features.flatten(1, 2), self.matrix @ features
        self.prior_covariance = prior_covariance

    def _mean_process(self, first: Tensor, reduction: Tensor) -> tuple[Tensor, Tensor]:
        shape = (len(first), *self.solved.shape[1:])
        change = (self.features @ reduction).view(shape) @ self.features.view(-1, *shape[1:]).mT
        mean = _grouped_product(first, self.features.mT).view(shape[:-1])
        return mean, self._inherited(change.add_(self.prior_covariance))

    def _add_matrices(self, weights: Tensor, total: Tensor | None) -> Tensor:
        added = self.features.mT @ (weights[..., None, None] * self.solved).flatten(1, 2)
        return added if total is None else total + added

    def _add_vectors(self, weights: Tensor) -> Tensor:
        return _grouped_product((weights[..., None] * self.vector).sum(2).flatten(1), self.features)

    def _contract(self, first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
        shape = (len(first), *self.solved.shape[1:])
        mean = _grouped_product(first, self.features.mT).view(*shape[:2], 1, -1)
        quadratic = ((self.features @ second).view(shape) * self.solved).sum((-2, -1))
        return (self.vector * mean).sum(-1), quadratic


class Gridded(QuadraticTerms):
    """Works on the pooled grid of `size` inputs, in place of the basis; the caller whitens."""

    def __init__(self, solved: Solved, size: int, pairs: Tensor) -> None:
        super().__init__(solved, Forms.at_points(solved.solver, solved.residual, None))
        self.size, self.index, self.pairs = size, self.chunk.grid_index.flatten(), pairs

    def _mean_process(self, first: Tensor, reduction: Tensor) -> tuple[Tensor, Tensor]:
        shape = (len(first), *self.matrix.shape[1:])
        mean = pick(first, self.index).view(shape[:-1])
        return mean, self._inherited(pick(reduction, self.pairs).view(shape))

    def _add_matrices(self, weights: Tensor, total: Tensor | None) -> Tensor:
        if total is None:
            total = weights.new_zeros(len(weights), self.size, self.size)
        return _Scatter.apply(total, self.matrix, weights, self.pairs)

    def _add_vectors(self, weights: Tensor) -> Tensor:
        vectors = (weights[..., None] * self.vector).sum(2).flatten(1)
        total = weights.new_zeros(len(weights), self.size)
        return total.scatter_add_(1, self.index.expand(len(weights), -1), vectors)

    def _contract(self, first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
        mean = pick(first, self.index).view(len(first), len(self.pairs), 1, -1)
        matrices = self.matrix.flatten(2).expand(len(first), -1, -1)
        quadratic = [
            _blocks(table, self.pairs).mul_(matrix).sum(1)
            for table, matrix in zip(second, matrices, strict=True)
        ]
        return (self.vector * mean).sum(-1), torch.stack(quadratic)


class _Scatter(torch.autograd.Function):
    """Adds matrices (1 or K, P, n, n) with weights (K, P) to tables (K, N, N), in place.

    One cluster at a time: temporaries for all K at once fall out of the cache.
    """

    @staticmethod
    def forward(
        ctx: Any, tables: Tensor, matrices: Tensor, weights: Tensor, pairs: Tensor
    ) -> Tensor:
        ctx.save_for_backward(weights, pairs)
        ctx.shape = matrices.shape
        ctx.mark_dirty(tables)
        for k, table in enumerate(tables):
            weighted = matrices[k % len(matrices)] * weights[k, :, None, None]
            table.view(-1).scatter_add_(0, pairs.flatten(), weighted.flatten())
        return tables

    @staticmethod
    def backward(ctx: Any, d_tables: Tensor) -> tuple[Tensor, Tensor, None, None]:
        weights, pairs = ctx.saved_tensors
        gradient = weights.new_zeros(ctx.shape[0], *pairs.shape)
        for k, table in enumerate(d_tables):
            gradient[k % len(gradient)].addcmul_(_blocks(table, pairs), weights[k, :, None])
        return d_tables, gradient.view(ctx.shape), None, None


def pair_index(index: Tensor, size: int) -> Tensor:
    """Return (P, n * n) the flat positions in a (size, size) matrix that `index` (P, n) picks."""
    return (index[:, :, None] * size + index[:, None, :]).flatten(1)


def pick(tables: Tensor, positions: Tensor) -> Tensor:
    """Return the entries of each of the tables (K, ...) at the flat `positions`."""
    return tables.flatten(1).gather(1, positions.flatten().expand(len(tables), -1))


def _plus(total: Tensor, *terms: Tensor | float) -> Tensor:
    return sum((term for term in terms if isinstance(term, Tensor)), total)


def _blocks(table: Tensor, pairs: Tensor) -> Tensor:
    return table.flatten().expand(len(pairs), -1).gather(1, pairs)


def _grouped_product(rows: Tensor, matrices: Tensor) -> Tensor:
    """Multiply rows (K, a) by their own matrices (K, a, b), or all by one (1, a, b)."""
    if len(matrices) == 1:
        return rows @ matrices.squeeze(0)
    return (rows[:, None] @ matrices).squeeze(1)
