"""What each individual says about the mean processes, at fixed parameters.

For mu_k at its inputs, an individual's log likelihood is a quadratic form. Weighting these forms
by memberships gives the sums; taking their expectations gives the memberships. The three classes
differ only in how they carry a form from an individual's points to the basis, which decides the
cost and nothing else.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod

import torch
from torch import Tensor

from .._linalg import invert
from ..data.batching import Chunk
from .sums import Sums

LOG_2PI = math.log(2 * math.pi)


class Evidence(ABC):
    """The quadratic forms of a chunk. A first axis of 1 is shared by all K clusters.

    Args:
        chunk: P sets of n inputs, each with S individuals.
        covariance: (1 or K, P, n, n), of the individual process.
        noise: (1 or K, P, n)
        prior_mean: (1 or K, P, n), of the mean processes.
        prior_covariance: (1 or K, P, n, n), likewise; None if the caller takes its trace.
    """

    def __init__(
        self,
        chunk: Chunk,
        covariance: Tensor,
        noise: Tensor,
        prior_mean: Tensor,
        prior_covariance: Tensor | None = None,
    ) -> None:
        residual = chunk.y - prior_mean[:, :, None, :]
        self.matrix, log_det, self.vector = invert(covariance, noise, chunk.mask, residual)
        self.members = chunk.members
        if prior_covariance is None:
            self.trace = torch.zeros_like(log_det)
        else:
            self.trace = (self.matrix * prior_covariance).sum((-2, -1))
        shared = (log_det + self.trace)[..., None] + chunk.lengths() * LOG_2PI
        self.constant = ((self.vector * residual).sum(-1) + shared) * -0.5

    def sums(self, memberships: Tensor) -> Sums:
        """Weight the forms by `memberships` (K, P, S). The trace term still lacks its -F F'."""
        pooled = memberships.sum(-1)
        precision, shift = self._collect(memberships, pooled)
        constant = (memberships * self.constant - torch.xlogy(memberships, memberships)).sum((1, 2))
        return Sums(
            precision, shift, constant, (pooled * self.trace.detach()).sum(1), pooled.sum(1)
        )

    def expected_log_likelihood(self, first: Tensor, second: Tensor) -> Tensor:
        """Return (K, P, S) from E[u] (K, r) and E[u u'] - I (K, r, r)."""
        linear, quadratic = self._contract(first, second)
        return self.constant + linear - quadratic[..., None] / 2

    @abstractmethod
    def _collect(self, weights: Tensor, pooled: Tensor) -> tuple[Tensor, Tensor]:
        """Return the weighted sums of the matrices (K, r, r) and of the vectors (K, r)."""

    @abstractmethod
    def _contract(self, first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
        """Return the inner products of the vectors (K, P, S) and of the matrices (K, P)."""


class Projected(Evidence):
    """Keeps F' Psi^-1 F for every individual: after that, an E-step is two matrix products."""

    def __init__(self, features: Tensor, chunk: Chunk, *terms: Tensor) -> None:
        super().__init__(chunk, *terms)
        self.matrix = features.mT @ (self.matrix @ features)
        self.vector = self.vector @ features

    def _collect(self, weights: Tensor, pooled: Tensor) -> tuple[Tensor, Tensor]:
        precision = _grouped_product(pooled, self.matrix.flatten(2))
        shift = _grouped_product(weights.flatten(1), self.vector.flatten(1, 2))
        return precision.view(-1, *self.matrix.shape[2:]), shift

    def _contract(self, first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
        linear = _grouped_product(first, self.vector.flatten(1, 2).mT)
        quadratic = _grouped_product(second.flatten(1), self.matrix.flatten(2).mT)
        return linear.view(-1, *self.members.shape), quadratic


class Factored(Evidence):
    """Keeps F and Psi^-1 apart, for when r x r for every individual would be too much."""

    def __init__(self, features: Tensor, chunk: Chunk, *terms: Tensor) -> None:
        super().__init__(chunk, *terms)
        self.features, self.solved = features.flatten(1, 2), self.matrix @ features

    def _collect(self, weights: Tensor, pooled: Tensor) -> tuple[Tensor, Tensor]:
        precision = self.features.mT @ (pooled[..., None, None] * self.solved).flatten(1, 2)
        vector = (weights[..., None] * self.vector).sum(2)
        return precision, _grouped_product(vector.flatten(1), self.features)

    def _contract(self, first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
        shape = (len(first), *self.solved.shape[1:])
        mean = _grouped_product(first, self.features.mT).view(*shape[:2], 1, -1)
        quadratic = ((self.features @ second).view(shape) * self.solved).sum((-2, -1))
        return (self.vector * mean).sum(-1), quadratic


class Gridded(Evidence):
    """Works on the pooled grid of `size` inputs, in place of the basis; the caller whitens."""

    def __init__(self, size: int, pairs: Tensor, chunk: Chunk, *terms: Tensor) -> None:
        super().__init__(chunk, *terms)
        self.size, self.index, self.pairs = size, chunk.grid_index.flatten(), pairs

    def _collect(self, weights: Tensor, pooled: Tensor) -> tuple[Tensor, Tensor]:
        precision = _scatter(pooled[..., None, None] * self.matrix, self.pairs, self.size**2)
        vector = (weights[..., None] * self.vector).sum(2)
        shift = _scatter(vector, self.index, self.size)
        return precision.view(-1, self.size, self.size), shift

    def _contract(self, first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
        shape = (len(first), *self.matrix.shape[1:])
        mean = pick(first, self.index).view(*shape[:2], 1, -1)
        quadratic = (pick(second, self.pairs).view(shape) * self.matrix).sum((-2, -1))
        return (self.vector * mean).sum(-1), quadratic


def pair_index(index: Tensor, size: int) -> Tensor:
    """Return the flat positions in a (size, size) matrix of the blocks that (P, n) picks."""
    return (index[:, :, None] * size + index[:, None, :]).flatten()


def pick(tables: Tensor, positions: Tensor) -> Tensor:
    """Return the entries of each of the tables (K, ...) at the flat `positions`."""
    return tables.flatten(1).gather(1, positions.expand(len(tables), -1))


def _scatter(values: Tensor, positions: Tensor, size: int) -> Tensor:
    total = values.new_zeros(len(values), size)
    return total.scatter_add_(1, positions.expand(len(values), -1), values.flatten(1))


def _grouped_product(rows: Tensor, matrices: Tensor) -> Tensor:
    """Multiply rows (K, a) by their own matrices (K, a, b), or all by one (1, a, b)."""
    if len(matrices) == 1:
        return rows @ matrices.squeeze(0)
    return (rows[:, None] @ matrices).squeeze(1)
