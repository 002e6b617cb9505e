"""What each individual says about the mean processes, at fixed parameters.

For mu_k at its inputs, an individual's log likelihood is a quadratic form. Weighting these forms
by memberships gives the sums; taking their expectations gives the memberships. The classes
differ in how they carry a form from an individual's points to the basis, which decides the cost.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import Tensor

from ..data.batching import Chunk
from ..runtime.linalg import LOG_2PI, invert
from ..runtime.semiseparable import Semiseparable
from ..runtime.threads import joined
from .sites import PseudoData
from .sums import Sums


class Evidence(ABC):
    """The quadratic forms of a chunk. A first axis of 1 is shared by all K clusters.

    Args:
        chunk: P sets of n inputs, each with S individuals.
        data: Their observations, as Gaussian ones.
        covariance: (1 or K, P, n, n), of the individual process.
        prior_mean: (1 or K, P, n), of the mean processes.
        prior_covariance: (1 or K, P, n, n), likewise; None if the caller takes its trace.
    """

    def __init__(
        self,
        chunk: Chunk,
        data: PseudoData,
        covariance: Tensor,
        prior_mean: Tensor,
        prior_covariance: Tensor | None = None,
    ) -> None:
        residual = data.y - prior_mean[:, :, None, :]
        self.matrix, log_det, self.vector = invert(covariance, data.noise, chunk.mask, residual)
        self._prior_mean = prior_mean
        self.data = data if data.sites is None else data.given(self.matrix)
        if prior_covariance is None:
            trace = torch.zeros_like(log_det)
        else:
            trace = (self.matrix * prior_covariance).sum((-2, -1))
        self._set_constants(chunk, log_det, (self.vector * residual).sum(-1), trace)

    def _set_constants(self, chunk: Chunk, log_det: Tensor, squares: Tensor, trace: Tensor) -> None:
        self.chunk, self.members, self.trace = chunk, chunk.members, trace
        self._squares = squares + trace[..., None]
        self._rest = (log_det[..., None] + chunk.lengths() * LOG_2PI + self._squares) * -0.5

    def add(self, term: Tensor) -> None:
        """Add a `term` (P, 1) to each individual's log likelihood."""
        self._rest = self._rest + term

    @property
    def constant(self) -> Tensor:
        """(1 or K, P, S) the forms where mu_k is its prior mean."""
        correction = self.data.correction
        return self._rest + correction if isinstance(correction, Tensor) else self._rest

    def locate(self, first: Tensor, reduction: Tensor) -> None:
        """Give the latent values beneath sites their posterior, from E[u] and Cov[u] - I."""
        departure, spread = self._marginal(first, reduction)
        self.data = self.data.located(self._prior_mean + departure, spread)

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
        return self._squares - 2 * linear + quadratic[..., None] + self.data.excess_squares()

    def _marginal(self, first: Tensor, reduction: Tensor) -> tuple[Tensor, Tensor]:
        """Return q(mu) at the chunk: its mean less the prior's (K, P, n), and its covariance."""
        raise NotImplementedError

    @abstractmethod
    def _add_matrices(self, weights: Tensor, total: Tensor | None) -> Tensor:
        """Add the matrices, with weights (K, P), to `total` (K, r, r)."""

    @abstractmethod
    def _add_vectors(self, weights: Tensor) -> Tensor:
        """Return (K, r) the sum of the vectors with weights (K, P, S)."""

    @abstractmethod
    def _contract(self, first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
        """Return the inner products of the vectors (K, P, S) and of the matrices (K, P)."""


class Projected(Evidence):
    """Keeps F' Psi^-1 F for every individual: after that, an E-step is two matrix products."""

    def __init__(self, features: Tensor, chunk: Chunk, *terms: Any) -> None:
        super().__init__(chunk, *terms)
        self.matrix = features.mT @ (self.matrix @ features)
        self.vector = self.vector @ features

    def _add_matrices(self, weights: Tensor, total: Tensor | None) -> Tensor:
        own = _grouped_product(weights, self.matrix.flatten(2)).unflatten(1, self.matrix.shape[2:])
        return own if total is None else total + own

    def _add_vectors(self, weights: Tensor) -> Tensor:
        return _grouped_product(weights.flatten(1), self.vector.flatten(1, 2))

    def _contract(self, first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
        linear = _grouped_product(first, self.vector.flatten(1, 2).mT)
        quadratic = _grouped_product(second.flatten(1), self.matrix.flatten(2).mT)
        return linear.view(-1, *self.members.shape), quadratic


class Filtered(Projected):
    """Reaches the same forms through a `factor` of Psi, and never holds an n x n matrix.

    Of the mean's covariance it takes only the `prior_variance` (1 or K, P, n). So what the inducing
    points miss is weighed against the noise alone, which can only lower the bound.
    """

    def __init__(
        self,
        features: Tensor,
        chunk: Chunk,
        data: PseudoData,
        factor: Semiseparable,
        prior_mean: Tensor,
        prior_variance: Tensor,
    ) -> None:
        basis = factor.whiten(features)
        residual = factor.whiten((data.y - prior_mean[:, :, None]).mT)
        missed = (prior_variance - features.square().sum(-1)) / data.noise
        missed = missed if chunk.mask is None else missed * chunk.mask
        matrix = basis.mT @ basis
        trace = matrix.diagonal(dim1=-2, dim2=-1).sum(-1) + missed.sum(-1)
        self.data = data
        self.matrix, self.vector, *constants = joined(
            matrix, residual.mT @ basis, factor.log_det, residual.square().sum(-2), trace
        )
        self._set_constants(chunk, *constants)


class Factored(Evidence):
    """Keeps F and Psi^-1 apart, for when r x r for every individual would be too much."""

    def __init__(self, features: Tensor, chunk: Chunk, *terms: Any) -> None:
        super().__init__(chunk, *terms)
        self.features, self.solved = features.flatten(1, 2), self.matrix @ features
        self.prior_covariance = terms[-1]

    def _marginal(self, first: Tensor, reduction: Tensor) -> tuple[Tensor, Tensor]:
        shape = (len(first), *self.solved.shape[1:])
        spread = (self.features @ reduction).view(shape) @ self.features.view(-1, *shape[1:]).mT
        mean = _grouped_product(first, self.features.mT).view(shape[:-1])
        return mean, spread.add_(self.prior_covariance)

    def _add_matrices(self, weights: Tensor, total: Tensor | None) -> Tensor:
        own = self.features.mT @ (weights[..., None, None] * self.solved).flatten(1, 2)
        return own if total is None else total + own

    def _add_vectors(self, weights: Tensor) -> Tensor:
        return _grouped_product((weights[..., None] * self.vector).sum(2).flatten(1), self.features)

    def _contract(self, first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
        shape = (len(first), *self.solved.shape[1:])
        mean = _grouped_product(first, self.features.mT).view(*shape[:2], 1, -1)
        quadratic = ((self.features @ second).view(shape) * self.solved).sum((-2, -1))
        return (self.vector * mean).sum(-1), quadratic


class Gridded(Evidence):
    """Works on the pooled grid of `size` inputs, in place of the basis; the caller whitens."""

    def __init__(self, size: int, pairs: Tensor, chunk: Chunk, *terms: Any) -> None:
        super().__init__(chunk, *terms)
        self.size, self.index, self.pairs = size, chunk.grid_index.flatten(), pairs

    def _marginal(self, first: Tensor, reduction: Tensor) -> tuple[Tensor, Tensor]:
        shape = (len(first), *self.matrix.shape[1:])
        return pick(first, self.index).view(shape[:-1]), pick(reduction, self.pairs).view(shape)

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


def _blocks(table: Tensor, pairs: Tensor) -> Tensor:
    return table.flatten().expand(len(pairs), -1).gather(1, pairs)


def _grouped_product(rows: Tensor, matrices: Tensor) -> Tensor:
    """Multiply rows (K, a) by their own matrices (K, a, b), or all by one (1, a, b)."""
    if len(matrices) == 1:
        return rows @ matrices.squeeze(0)
    return (rows[:, None] @ matrices).squeeze(1)
