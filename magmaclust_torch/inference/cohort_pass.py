"""Passes over a cohort: the one place where individuals are added up."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..core.sums import Sums
from ..core.terms import Gridded, completed, from_grid, to_grid
from ..processes.posterior import Posterior
from ..runtime import threads
from .chunk_terms import ChunkTerms
from .expectations import Expectations
from .layout import Layout
from .local_factors.interface import STEP, Assembly, Factors, have_latent_marginals
from .quadratic_terms import QuadraticTerms
from .streaming import pull_back, with_gradient


class Sweep(NamedTuple):
    """Memberships (M, K), their sums, and the pass with any new latent marginals."""

    memberships: Tensor
    sums: Sums
    cohort_pass: CohortPass


class CohortPass:
    """A cohort's quadratic terms at the present parameters and local factors. It never changes.

    Make one with `run`, and a new one when either of those does.

    Args:
        kept: Each chunk's terms, if there is memory for them.
    """

    def __init__(
        self, source: ChunkTerms, factors: Factors, kept: Sequence[QuadraticTerms] | None
    ) -> None:
        self.source, self.factors, self.kept = source, factors, kept
        self.layout, self.basis = source.layout, source.basis

    @classmethod
    def run(cls, layout: Layout, factors: Factors) -> CohortPass:
        threads.enable_intraop_threads(layout.largest_matrix, len(layout.lanes))
        source, kept = ChunkTerms.tabulate(layout), None
        if layout.resident:
            with torch.set_grad_enabled(torch.is_grad_enabled() and layout.keeps_graph):
                terms = partial(source.terms, factors=factors)
                kept = threads.each(terms, layout.chunks, layout.is_threaded)
        return cls(source, factors, kept)

    def sums(self, memberships: Tensor) -> Sums:
        """Return the differentiable sums for `memberships` (M, K)."""
        return self._add_up(_with_empty_place(memberships))[0]

    def sweep(self, sums: Sums, log_weights: Tensor | None = None, latent: bool = False) -> Sweep:
        """Update the memberships from the posterior that `sums` give.

        `log_weights` (1 or M, K) take the place of the log proportions. If `latent`, any latent
        marginals are updated first.
        """
        size = len(self.layout.cohort)
        with torch.no_grad():
            moments = self._moments(sums)
            log_prior = _by_place(
                sums.proportions.log()[None] if log_weights is None else log_weights
            )
        table = moments[0].new_empty(len(moments[0]), size + 1)

        def assign(terms: QuadraticTerms) -> None:
            probabilities = terms.log_joint(*moments, log_prior(terms.members)).softmax(0)
            table[:, terms.members] = probabilities * (terms.members < size)

        result = self._add_up(table, moments if latent else None, assign)
        return Sweep(table[:, :size].T, *result)

    def update_latent_marginals(self, sums: Sums, memberships: Tensor) -> Sweep:
        """Update the posterior of the latent values alone."""
        with torch.no_grad():
            moments = self._moments(sums)
        return Sweep(memberships, *self._add_up(_with_empty_place(memberships), moments))

    @torch.no_grad()
    def contributions(self, sums: Sums, log_weights: Tensor) -> Tensor:
        """Return (M,) each individual's term of the bound, at its best memberships."""
        moments, log_prior = self._moments(sums), _by_place(log_weights)
        result = log_weights.new_zeros(len(self.layout.cohort) + 1)
        for terms in self._along(range(len(self.layout.chunks))):
            result[terms.members] = terms.log_joint(*moments, log_prior(terms.members)).logsumexp(0)
        return result[:-1]

    @torch.no_grad()
    def update_factors(
        self, factors: Factors, sums: Sums, memberships: Tensor, step: float = STEP
    ) -> Factors:
        """Return some of the pass's `factors` after a step, under the posterior of `sums`."""
        moments, posterior = self._moments(sums), Posterior.of(self.basis, sums)
        chunks, device = self.layout.chunks, self.layout.processes.device
        assembly = Assembly(factors)

        def update(index: int) -> None:
            chunk, kept = chunks[index].to(device), self.kept and self.kept[index]
            terms = (lambda: kept) if kept else partial(self.source.terms, chunk, self.factors)
            block, present = (
                (kept.block, kept.factors) if kept else self.source.block(chunk, self.factors)
            )
            weights = memberships.T[:, chunk.members]
            marginals = Expectations(block, present, weights, terms, moments, posterior)
            selected = tuple(factor.select(chunk) for factor in factors)
            assembly.add(chunk, selected, tuple(own.update(marginals, step) for own in selected))

        threads.each(update, range(len(chunks)), self.layout.is_threaded)
        return assembly.factors

    def _add_up(
        self,
        table: Tensor,
        moments: tuple[Tensor, Tensor] | None = None,
        assign: Callable[[QuadraticTerms], None] | None = None,
    ) -> tuple[Sums, CohortPass]:
        """Sum the terms of all chunks and ranks, weighted by `table` (K, M + 1).

        Any latent marginals first follow the `moments`, and `assign` fills in a chunk's columns.
        """
        layout, follows = self.layout, moments is not None and have_latent_marginals(self.factors)
        if moments is not None and follows:
            first, second = moments
            reduction = second - first[..., :, None] * first[..., None, :]
        assembly = Assembly(self.factors)
        kept = None if self.kept is None else list(self.kept)

        def add(lane: range) -> Sums:
            total: Any = None
            for index, terms in zip(lane, self._along(lane), strict=True):
                with torch.no_grad():
                    if follows:
                        old, terms = terms.factors, terms.update_latent_marginals(first, reduction)
                        assembly.add(terms.chunk, old, terms.factors)
                    if assign is not None:
                        assign(terms)
                if kept is not None:
                    kept[index] = terms
                total = terms.sums(table[:, terms.members], total)
            return total

        with torch.set_grad_enabled(torch.is_grad_enabled() and not layout.is_piecewise):
            total = reduce(Sums.plus, threads.each(add, layout.lanes, layout.is_threaded))
        after = CohortPass(self.source, assembly.factors, kept) if follows else self
        if layout.is_piecewise:
            parameters = layout.processes.trainable()
            backward = partial(after.backward, table, parameters)
            total = with_gradient(total, backward, [*self.source.shared, *parameters])
        total = completed(from_grid(total, *self._grid) if self._grid else total)
        return Sums(*layout.ranks.total(*total)), after

    def backward(
        self, table: Tensor, parameters: list[Tensor], gradients: Sequence[Tensor]
    ) -> list[Tensor]:
        """Carry the `gradients` of the sums to what the chunks read, chunk by chunk."""

        def pull(lane: range) -> list[Tensor]:
            along = self._along(lane, anew=not self.layout.keeps_graph)
            parts = (terms.sums(table[:, terms.members]) for terms in along)
            return pull_back(parts, gradients, [*self.source.leaves, *parameters])

        by_lane = threads.each(pull, self.layout.lanes, self.layout.is_threaded)
        return [reduce(torch.add, column) for column in zip(*by_lane, strict=True)]

    def _along(self, lane: range, anew: bool = False) -> Iterator[QuadraticTerms]:
        if self.kept is not None and not anew:
            return (self.kept[j] for j in lane)
        return (self.source.terms(self.layout.chunks[j], self.factors) for j in lane)

    def _moments(self, sums: Sums) -> tuple[Tensor, Tensor]:
        """Return E[u] and E[u u'] - I, carried to the grid if the terms are there."""
        q = sums.hyper_posterior
        return to_grid(q.mean, q.excess, *self._grid) if self._grid else (q.mean, q.excess)

    @property
    def _grid(self) -> tuple[Tensor, ...]:
        """The features and the prior covariance on the grid, if the terms are there."""
        tables = self.source.tables
        return (tables["features"], tables["mean"]) if self.layout.kind is Gridded else ()


def _with_empty_place(table: Tensor) -> Tensor:
    """Turn (M, K) into (K, M + 1), with zeros for the empty places of a chunk."""
    return torch.nn.functional.pad(table.T, (0, 1))


def _by_place(log_weights: Tensor) -> Callable[[Tensor], Tensor]:
    """Return a function from a chunk's members (P, S) to their rows of (1 or M, K), transposed."""
    table = log_weights.T[..., None] if len(log_weights) == 1 else _with_empty_place(log_weights)
    return lambda members: table if table.ndim == 3 else table[:, members]
