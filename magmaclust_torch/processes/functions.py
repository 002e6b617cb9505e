"""A process at fixed values of its parameters, for all its clusters."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import torch
from torch import Tensor

from ..kernels.functions import Covariance, OfInputs
from ..kernels.gram import gram_matrix
from ..kernels.markov import StateSpace, state_space
from ..kernels.pointwise import Level


class Row(NamedTuple):
    """A `kernel`, and the prior mean or the noise, under one set of parameters or one batch."""

    kernel: Covariance
    pointwise: OfInputs


@dataclass(eq=False)
class Functions:
    """Inputs are (..., n, d). Results have a first axis of K if clusters differ, and else of 1.

    Attributes:
        rows: One; or one for each cluster, if the modules cannot take a batch.
        is_by_cluster: Whether the one row has parameters with a batch shape of (K, 1).
    """

    rows: list[Row]
    is_by_cluster: bool
    has_axis: bool = field(default=True, kw_only=True)

    def bare(self) -> Self:
        """Return the same functions without a first axis of 1, for results that broadcast."""
        return replace(self, has_axis=False)

    def covariance(self, x1: Tensor, x2: Tensor) -> Tensor:
        """Return (1 or K, ..., n, m)."""
        return self.each(lambda row, a, b: row.kernel(a, b, False), x1, x2)

    def gram_matrix(self, x: Tensor) -> Tensor:
        """Return `covariance(x, x)`, by a way that cannot be traced."""
        return self.each(lambda row, a: gram_matrix(row.kernel, a), x)

    def variance(self, x: Tensor) -> Tensor:
        """Return (1 or K, ..., n)."""
        return self.each(lambda row, a: row.kernel(a, a, True), x)

    def each(self, function: Callable[..., Tensor], *inputs: Tensor) -> Tensor:
        """Call `function(row, *inputs)` under each cluster's parameters."""
        if len(self.rows) > 1:
            return torch.stack([function(row, *inputs) for row in self.rows])
        if not self.is_by_cluster:
            result = function(self.rows[0], *inputs)
            return result[None] if self.has_axis else result
        if (rank := max(x.ndim for x in inputs)) <= 3:
            result = function(self.rows[0], *inputs)
            return result if rank == 3 else result.squeeze(1)
        batch = torch.broadcast_shapes(*(x.shape[:-2] for x in inputs))
        flat = (x.expand(*batch, -1, -1).flatten(0, -3) for x in inputs)
        return function(self.rows[0], *flat).unflatten(1, batch)


@dataclass(eq=False)
class MeanFunctions(Functions):
    """Those of the mean processes.

    Attributes:
        names_clusters: Whether the prior mean has a value for each cluster by itself.
        shift: Maps covariates (..., p) to what they add (1 or K, ...).
    """

    names_clusters: bool
    shift: OfInputs | None

    def prior(self, x: Tensor, design: Tensor | None = None) -> Tensor:
        """Return the prior means (1 or K, ..., n), shifted by any covariates (..., n, p)."""
        if self.names_clusters or not isinstance(self.rows[0].pointwise, Level):
            flat = x.flatten(0, -2)  # A module may take no batch.
            values = (
                self.rows[0].pointwise(flat) if self.names_clusters else self.each(_pointwise, flat)
            )
            values = values.reshape(*values.shape[:-1], *x.shape[:-1])
        else:
            values = self.each(_pointwise, x)
        return values if design is None or self.shift is None else values + self.shift(design)


@dataclass(eq=False)
class IndividualFunctions(Functions):
    """Those of the individual processes."""

    def noise(self, x: Tensor) -> Tensor:
        """Return the learnt noise (1 or K, ..., n); 1 where a family has none."""
        return self.each(_pointwise, x)

    def state_space(self, x: Tensor, ends: Tensor) -> StateSpace:
        """Return a Markov kernel's form (1 or K, P, J, ...) on blocks of inputs (P, J, b, 1)."""
        joined = self.each(lambda row, *at: torch.cat(state_space(row.kernel, *at), -2), x, ends)
        return StateSpace(*joined.tensor_split([x.shape[-2], 2 * x.shape[-2]], -2))


def _pointwise(row: Row, x: Tensor) -> Tensor:
    return row.pointwise(x)
