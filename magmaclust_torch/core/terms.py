"""What each individual says about the mean processes, and the memberships that follow.

For mu_k at its inputs, an individual's log likelihood is a quadratic form. Weighting these forms
by memberships gives the sums; taking their expectations gives the memberships. The subclasses of
`Forms` differ in how they carry a form from an individual's points to the basis, which decides
the cost. q(mu) enters through `first`, E[u] (K, r), and `second`, E[u u'] - I (K, r, r).
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .gaussian import log_density
from .kronecker import KroneckerFeatures
from .linalg import inverse_gradient, product, trace
from .solvers import DenseSolver, Solver
from .sums import Sums


class Products(NamedTuple):
    """Psi^-1 and Psi^-1 (y - m) in a basis of b functions, with the scalars that go with them."""

    matrix: Tensor
    """(1 or K, P, b, b)"""
    vector: Tensor
    """(1 or K, P, S, b)"""
    log_det: Tensor
    """(1 or K, P)"""
    squares: Tensor
    """(1 or K, P, S), (y - m)' Psi^-1 (y - m)"""
    trace: Tensor
    """(1 or K, P), tr(Psi^-1 c), unless `from_grid` is to take it"""

    def log_likelihood(self, count: Tensor | int) -> Tensor:
        """Return (1 or K, P, S) its expectation under mu_k's prior, for `count` (P, 1) points."""
        return log_density((self.log_det + self.trace)[..., None], self.squares, count)


def at_points(solver: DenseSolver, residual: Tensor, prior: Tensor | None) -> Products:
    """Return the products at the individuals' own points.

    Args:
        solver: That of Psi.
        residual: (1 or K, P, S, n), y - m
        prior: (1 or K, P, n, n) the prior covariance c of mu_k there, if the trace is wanted.
    """
    vector = solver.invert(residual)
    matrix, log_det = solver.inverse, solver.log_det
    inner = torch.zeros_like(log_det) if prior is None else (matrix * prior).sum((-2, -1))
    return Products(matrix, vector, log_det, (vector * residual).sum(-1), inner)


def projected(
    covariance: Tensor,
    noise: Tensor,
    mask: Tensor | None,
    residual: Tensor,
    prior: Tensor,
    features: Tensor,
) -> Products:
    """Return the products in the basis of the `features` (1 or K, P, n, r).

    Psi is given as to a `DenseSolver`, and the rest as to `at_points`. Any of them may lack a first
    axis of 1, and the products do if all clusters share them: plain batches take fewer operations.
    """
    ranks = zip((covariance, noise, residual, prior, features), (4, 3, 4, 4, 4), strict=True)
    tensors = [t.squeeze(0) if t.ndim == rank and t.shape[0] == 1 else t for t, rank in ranks]
    return Products(*_Project.apply(mask, *tensors)[:5])


class _Project(torch.autograd.Function):
    """This is most of a training step, and autograd would take three times the operations."""

    generate_vmap_rule = True

    @staticmethod
    def forward(
        mask: Tensor | None,
        covariance: Tensor,
        noise: Tensor,
        residual: Tensor,
        prior: Tensor,
        features: Tensor,
    ) -> tuple[Tensor, ...]:
        inverse, solved, *scalars = at_points(DenseSolver(covariance, noise, mask), residual, prior)
        pulled = product(inverse, features)
        return (
            product(features.mT, pulled),
            product(solved, features),
            *scalars,
            inverse,
            solved,
            pulled,
        )

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.mark_non_differentiable(*output[5:])
        ctx.save_for_backward(*inputs, *output[5:])

    @staticmethod
    def backward(ctx: Any, *gradients: Any) -> tuple[Tensor | None, ...]:
        *inputs, inverse, solved, pulled = ctx.saved_tensors
        if torch.is_grad_enabled():  # A second derivative needs these with their graph.
            inverse, solved, pulled = _Project.forward(*inputs)[5:]
        d_matrix, d_vector, d_log_det, d_squares, d_trace = gradients[:5]
        d_trace, through = d_trace.reshape(*d_trace.shape, 1, 1), product(d_vector, pulled.mT)
        own = d_squares[..., None] * solved
        d_covariance = inverse_gradient(
            inverse,
            (d_trace * inputs[4]).sum_to_size(inverse.shape),
            d_log_det,
            solved,
            through + own,
        )
        half = product(pulled, d_matrix + d_matrix.mT)
        d_covariance = d_covariance.add(
            product(half, pulled.mT).sum_to_size(inverse.shape), alpha=-0.5
        )
        d_features, d_noise = product(solved.mT, d_vector), d_covariance.diagonal(dim1=-2, dim2=-1)
        d_features = half.sum_to_size(inputs[5].shape) + d_features.sum_to_size(inputs[5].shape)
        return None, d_covariance, d_noise, through.add(own, alpha=2), d_trace * inverse, d_features


def projected_by_output(products: Products, features: KroneckerFeatures) -> Products:
    """Carry the products `at_points` to the basis of such `features`."""
    pulled = (features.transposed_times(inverse) for inverse in products.matrix)
    matrix = torch.stack([features.transposed_times(part.mT.contiguous()) for part in pulled])
    vector = torch.stack([features.transposed_times(part.mT).mT for part in products.vector])
    return products._replace(matrix=matrix, vector=vector)


def whitened(solver: Solver, residual: Tensor, features: Tensor, missed: Tensor) -> Products:
    """Return them in that basis without any n x n matrix; `missed` is tr(Psi^-1 (c - F F'))."""
    basis, white = solver.whiten(features), solver.whiten(residual.mT)
    matrix = basis.mT @ basis
    squares = white.square().sum(-2)
    return Products(matrix, white.mT @ basis, solver.log_det, squares, trace(matrix) + missed)


class Forms(ABC):
    """The quadratic forms of P S individuals, but for their `constant` (1 or K, P, S)."""

    def __init__(self, products: Products) -> None:
        self.products, self.matrix, self.vector = products, products.matrix, products.vector

    def log_joint(self, constant: Tensor, first: Tensor, second: Tensor, log_pi: Tensor) -> Tensor:
        """Proposition 3.1: the best q(Z) given q(mu), as logarithms (K, P, S) up to a constant.

            tau_ik ~ pi_k N(y_i; mean_k, Psi_i) exp(-tr(Psi_i^-1 cov_k) / 2)

        Their `logsumexp` over the clusters is each individual's term of the bound.
        """
        linear, quadratic = self.contract(first, second)
        return (log_pi + constant + linear).add(quadratic[..., None], alpha=-0.5)

    def squares(self, first: Tensor, second: Tensor) -> Tensor:
        """Return (K, P, S) the expectation of (y - mu_k)' Psi^-1 (y - mu_k)."""
        linear, quadratic = self.contract(first, second)
        return self.products.squares - 2 * linear + (self.products.trace + quadratic)[..., None]

    def sums(
        self, constant: Tensor, memberships: Tensor, weights: Tensor | None, total: Sums | None
    ) -> Sums:
        """Weight the forms by `memberships` (K, P, S), and add them to `total`, which is used up.

        `weights` (P, S) are any sampling weights. The last total goes through `completed`.
        """
        weighted = memberships if weights is None else memberships * weights
        pooled = weighted.sum(-1)
        precision = self.add_matrices(pooled, None if total is None else total.precision)
        rest = [
            self.add_vectors(weighted),
            (weighted * constant - torch.xlogy(weighted, memberships)).sum((1, 2)),
            (pooled * self.products.trace.detach()).sum(1),
            pooled.sum(1),
        ]
        if total is not None:
            rest = [ours + theirs for ours, theirs in zip(rest, list(total)[1:], strict=True)]
        return Sums(precision, *rest)

    def mean_process(self, first: Tensor, reduction: Tensor) -> tuple[Tensor, Tensor]:
        """Return q(mu)'s mean less the prior's (K, P, n), and its covariance (K, P, n, n).

        `reduction` (K, r, r) is Cov[u] - I.
        """
        raise NotImplementedError

    @abstractmethod
    def add_matrices(self, weights: Tensor, total: Tensor | None) -> Tensor:
        """Add the matrices, with weights (K, P), to `total` (K, r, r)."""

    @abstractmethod
    def add_vectors(self, weights: Tensor) -> Tensor:
        """Return (K, r) the sum of the vectors with weights (K, P, S)."""

    @abstractmethod
    def contract(self, first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
        """Return the inner products of the vectors (K, P, S) and of the matrices (K, P)."""


def completed(total: Sums) -> Sums:
    """Give the trace term of a total its -F F'."""
    explained = trace(total.precision)
    constant, missed = total.constant.add(explained, alpha=0.5), total.unexplained - explained
    return Sums(total.precision, total.shift, constant, missed.detach(), total.counts)


class Projected(Forms):
    """Keeps F' Psi^-1 F for every individual: after that, an E-step is two matrix products."""

    def add_matrices(self, weights: Tensor, total: Tensor | None) -> Tensor:
        if total is not None and self.matrix.shape[:-3] == (1,) and not torch.is_grad_enabled():
            total.flatten(1).addmm_(weights, self.matrix[0].flatten(1))  # No copy of a large one.
            return total
        added = _grouped_product(weights, self.matrix.flatten(-2)).unflatten(
            1, self.matrix.shape[-2:]
        )
        return added if total is None else total + added

    def add_vectors(self, weights: Tensor) -> Tensor:
        return _grouped_product(weights.flatten(1), self.vector.flatten(-3, -2))

    def contract(self, first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
        linear = _grouped_product(first, self.vector.flatten(-3, -2).mT)
        quadratic = _grouped_product(second.flatten(1), self.matrix.flatten(-2).mT)
        return linear.unflatten(1, self.vector.shape[-3:-1]), quadratic


class Factored(Forms):
    """Keeps F (1 or K, P, n, r) and Psi^-1 apart, where r x r for everybody would be too much."""

    def __init__(self, products: Products, features: Tensor, prior_covariance: Tensor) -> None:
        super().__init__(products)
        self.features, self.solved = features.flatten(1, 2), self.matrix @ features
        self.prior_covariance = prior_covariance

    def mean_process(self, first: Tensor, reduction: Tensor) -> tuple[Tensor, Tensor]:
        shape = (len(first), *self.solved.shape[1:])
        change = (self.features @ reduction).view(shape) @ self.features.view(-1, *shape[1:]).mT
        mean = _grouped_product(first, self.features.mT).view(shape[:-1])
        return mean, change + self.prior_covariance

    def add_matrices(self, weights: Tensor, total: Tensor | None) -> Tensor:
        added = self.features.mT @ (weights[..., None, None] * self.solved).flatten(1, 2)
        return added if total is None else total + added

    def add_vectors(self, weights: Tensor) -> Tensor:
        return _grouped_product((weights[..., None] * self.vector).sum(2).flatten(1), self.features)

    def contract(self, first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
        shape = (len(first), *self.solved.shape[1:])
        mean = _grouped_product(first, self.features.mT).view(*shape[:2], 1, shape[2])
        quadratic = ((self.features @ second).view(shape) * self.solved).sum((-2, -1))
        return (self.vector * mean).sum(-1), quadratic


class Gridded(Forms):
    """Works on a pooled grid of N inputs in place of the basis; see `to_grid` and `from_grid`.

    Args:
        size: N.
        index: (P, n) the points' positions on the grid, and `pairs` their `pair_index`.
    """

    def __init__(self, products: Products, size: int, index: Tensor, pairs: Tensor) -> None:
        super().__init__(products)
        self.size, self.index, self.pairs = size, index.flatten(), pairs

    def mean_process(self, first: Tensor, reduction: Tensor) -> tuple[Tensor, Tensor]:
        shape = (len(first), *self.matrix.shape[1:])
        return pick(first, self.index).view(shape[:-1]), pick(reduction, self.pairs).view(shape)

    def add_matrices(self, weights: Tensor, total: Tensor | None) -> Tensor:
        if total is None:
            total = weights.new_zeros(len(weights), self.size, self.size)
        return _Scatter.apply(total, self.matrix, weights, self.pairs)

    def add_vectors(self, weights: Tensor) -> Tensor:
        vectors = (weights[..., None] * self.vector).sum(2).flatten(1)
        total = weights.new_zeros(len(weights), self.size)
        return total.scatter_add_(1, self.index.expand(len(weights), -1), vectors)

    def contract(self, first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
        mean = pick(first, self.index).view(len(first), len(self.pairs), 1, -1)
        matrices = self.matrix.flatten(2).expand(len(first), -1, -1)
        quadratic = [
            _blocks(table, self.pairs).mul_(matrix).sum(1)
            for table, matrix in zip(second, matrices, strict=True)
        ]
        return (self.vector * mean).sum(-1), torch.stack(quadratic)


def to_grid(
    first: Tensor, second: Tensor, features: Tensor, prior: Tensor
) -> tuple[Tensor, Tensor]:
    """Carry the moments to a grid with these features (1 or K, N, r) and `prior` covariance."""
    return (features @ first[..., None])[..., 0], prior + features @ second @ features.mT


def from_grid(total: Sums, features: Tensor, prior: Tensor) -> Sums:
    """Carry a total from that grid to the basis."""
    inner = (total.precision * prior).sum((1, 2))
    precision, shift = features.mT @ total.precision @ features, total.shift[:, None] @ features
    return Sums(precision, shift[:, 0], total.constant - inner / 2, inner, total.counts)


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


def _blocks(table: Tensor, pairs: Tensor) -> Tensor:
    return table.flatten().expand(len(pairs), -1).gather(1, pairs)


def _grouped_product(rows: Tensor, matrices: Tensor) -> Tensor:
    """Multiply rows (K, a) by their own matrices (K, a, b), or all by one (1, a, b) or (a, b)."""
    if matrices.ndim == 2 or len(matrices) == 1:
        return rows @ (matrices if matrices.ndim == 2 else matrices.squeeze(0))
    return (rows[:, None] @ matrices).squeeze(1)
