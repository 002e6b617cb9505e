"""Passes over a cohort: the one place where individuals are added up."""

from __future__ import annotations

import copy
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from functools import partial, reduce
from typing import Any

import torch
from torch import Tensor

from ..data.batching import Chunk
from ..processes.sharing import Process
from ..runtime import threads
from ..runtime.linalg import identity_like
from .evidence import Evidence, Factored, Filtered, Gridded, Projected, pair_index, pick
from .layout import Layout
from .long_series import factorise
from .posterior import Basis
from .sites import PseudoData, Sites, pseudo_data, put
from .streaming import pull_back, with_gradient
from .sums import Sums


class Evaluation:
    """A cohort's evidence at the present parameters. Make a new one when they change."""

    def __init__(
        self, layout: Layout, sites: Sites | None = None, log_scales: Tensor | None = None
    ) -> None:
        self.layout, self.sites, self.log_scales = layout, sites, log_scales
        self.mean, self.individual = layout.processes
        self.basis = Basis(self.mean, layout.inducing)
        # What is evaluated once on the grid: "features", and each process's covariance.
        self.tables: dict[Process | str, Tensor] = {}
        grid = layout.grid
        if layout.feature_table:
            self.tables["features"] = self.basis.features(grid)
        if layout.kernel_tables or layout.kind is Gridded:
            exact = grid is layout.inducing
            self.tables[self.mean] = (
                self.basis.covariance if exact else self.mean.covariance(grid, grid)
            )
        if layout.kernel_tables and not self.individual.per_individual:
            self.tables[self.individual] = self.individual.covariance(grid, grid)
        self._shared = [self.basis.factor, *self.tables.values()]
        self._leaves = self._shared
        """What chunks read in their place, if gradients go back through each chunk by itself."""
        if layout.is_piecewise:
            self._leaves = [tensor.detach().requires_grad_() for tensor in self._shared]
        self._basis = copy.copy(self.basis)
        self._basis.factor, self._tables = (
            self._leaves[0],
            dict(zip(self.tables, self._leaves[1:], strict=True)),
        )
        # Modules whose parameters are swapped during a call serve one thread at a time.
        is_plain = all(process.is_reentrant for process in layout.processes)
        self._lock: Any = nullcontext() if is_plain else threading.Lock()
        self.kept = None
        if layout.resident:
            with torch.set_grad_enabled(torch.is_grad_enabled() and layout.keeps_graph):
                self.kept = threads.each(self.evidence, layout.chunks, layout.is_threaded)

    def sums(self, memberships: Tensor) -> Sums:
        """Return the differentiable sums for `memberships` (M, K)."""
        return self._add_up(_with_empty_place(memberships))

    def sweep(
        self, sums: Sums, log_weights: Tensor | None = None, locate: bool = False
    ) -> tuple[Tensor, Sums]:
        """Update the memberships from the posterior that `sums` give; return them and their sums.

        `log_weights` (M, K) take the place of the log proportions. With `locate`, the posterior
        of the latent values beneath any sites is updated first.
        """
        size = len(self.layout.cohort)
        with torch.no_grad():
            moments = self._moments(sums)
            log_prior = sums.proportions.log()[:, None, None]
            table = None if log_weights is None else _with_empty_place(log_weights)
        memberships = log_prior.new_empty(len(log_prior), size + 1)

        def update(evidence: Evidence) -> None:
            places = evidence.members
            own = evidence.log_joint(
                *moments, log_prior if table is None else table[:, places]
            ).softmax(0)
            memberships[:, places] = own * (places < size)

        updates = [self._locator(moments), update] if locate and self.sites else [update]
        return memberships[:, :size].T, self._add_up(memberships, *updates)

    def relocate(self, sums: Sums, memberships: Tensor) -> Sums:
        """Update the posterior of the latent values alone, and return the new sums."""
        with torch.no_grad():
            moments = self._moments(sums)
        return self._add_up(_with_empty_place(memberships), self._locator(moments))

    @torch.no_grad()
    def contributions(self, sums: Sums, log_weights: Tensor) -> Tensor:
        """Return (M,) each individual's term of the bound, at its best memberships."""
        moments, table = self._moments(sums), _with_empty_place(log_weights)
        result = torch.zeros_like(table[0])
        for evidence in self._along(range(len(self.layout.chunks))):
            places = evidence.members
            result[places] = evidence.log_joint(*moments, table[:, places]).logsumexp(0)
        return result[:-1]

    @torch.no_grad()
    def rescaled(self, sums: Sums, memberships: Tensor) -> Tensor:
        """Return (M, 1) the individuals' best log scales, under the posterior that `sums` give."""
        assert self.log_scales is not None
        moments, result = self._moments(sums), self.log_scales.clone()

        def rescale(lane: range) -> None:
            for evidence in self._along(lane):
                own = evidence.members[:, 0]
                squares = (memberships[own].T[..., None] * evidence.squares(*moments)).sum(0)
                squares = squares * result[own].exp()
                result[own] = self.individual.scale.posterior(squares, evidence.data.n_exact).log()

        threads.each(rescale, self.layout.lanes, self.layout.is_threaded)
        return result

    def _locator(self, moments: tuple[Tensor, Tensor]) -> Callable[[Evidence], None]:
        assert self.sites is not None
        first, second = moments
        reduction = second - first[..., :, None] * first[..., None, :]
        tables = first.new_ones(4, len(first), self.sites.shift.shape[1])
        self.sites = Sites(self.sites.shift, self.sites.ratio, *tables)

        def locate(evidence: Evidence) -> None:
            evidence.locate(first, reduction)
            own: Any = evidence.data.sites
            for table, values in zip(tables, own[2:], strict=True):
                put(table, evidence.chunk, values)

        return locate

    def _add_up(self, table: Tensor, *updates: Callable[[Evidence], None]) -> Sums:
        """Sum the evidence of all chunks and ranks, weighted by `table` (K, M + 1).

        `updates` first change the evidence, or fill in a chunk's columns of the table.
        """

        def add(lane: range) -> Sums:
            total: Any = None
            for evidence in self._along(lane):
                with torch.no_grad():
                    for update in updates:
                        update(evidence)
                total = evidence.sums(table[:, evidence.members], total)
            return total

        layout = self.layout
        with torch.set_grad_enabled(torch.is_grad_enabled() and not layout.is_piecewise):
            total = reduce(Sums.plus, threads.each(add, layout.lanes, layout.is_threaded))
        if layout.is_piecewise:
            parameters = layout.processes.trainable()
            backward = partial(self._backward, table, parameters)
            total = with_gradient(total, backward, [*self._shared, *parameters])
        return Sums(*layout.ranks.total(*self._whiten(total)))

    def _backward(
        self, table: Tensor, parameters: list[Tensor], slopes: Sequence[Tensor]
    ) -> list[Tensor]:
        def pull(lane: range) -> list[Tensor]:
            along = self._along(lane, anew=not self.layout.keeps_graph)
            parts = (evidence.sums(table[:, evidence.members]) for evidence in along)
            return pull_back(parts, slopes, [*self._leaves, *parameters])

        found = threads.each(pull, self.layout.lanes, self.layout.is_threaded)
        return [reduce(torch.add, column) for column in zip(*found, strict=True)]

    def _along(self, lane: range, anew: bool = False) -> Iterator[Evidence]:
        kept, chunks = None if anew else self.kept, self.layout.chunks
        return (self.evidence(chunks[j]) if kept is None else kept[j] for j in lane)

    def evidence(self, chunk: Chunk) -> Evidence:
        chunk = chunk.to(self.layout.processes.device)
        with self._lock:
            data, offsets = pseudo_data(self.individual, chunk, self.sites, self.log_scales)
        build = self._filtered if self.layout.is_long(chunk) else self._inverted
        evidence = build(chunk, data, offsets)
        if offsets is not None and self.individual.scale is not None:
            evidence.add(self.individual.scale.correction(offsets.exp(), data.n_exact))
        return evidence

    def _inverted(self, chunk: Chunk, data: PseudoData, offsets: Tensor | None) -> Evidence:
        size, is_gridded = len(self.layout.grid), self.layout.kind is Gridded
        pairs = pair_index(chunk.grid_index, size) if self.mean in self.tables else None
        with self._lock:
            own = self._blocks(self.individual, chunk, pairs, offsets)
            terms = [data, own, self.mean.prior(chunk.x, chunk.design)]
            if not is_gridded:
                features = self._features(chunk)
                terms.append(self._blocks(self.mean, chunk, pairs))
        if pairs is not None and is_gridded:
            return Gridded(size, pairs, chunk, *terms)
        return (Projected if self.layout.kind is Projected else Factored)(features, chunk, *terms)

    def _filtered(self, chunk: Chunk, data: PseudoData, offsets: Tensor | None) -> Evidence:
        with self._lock:
            factor = factorise(self.individual, chunk, data.noise, offsets)
            prior = self.mean.prior(chunk.x, chunk.design), self.mean.variance(chunk.x)
            features = self._features(chunk)
        return Filtered(features, chunk, data, factor, *prior)

    def _blocks(
        self,
        process: Process,
        chunk: Chunk,
        pairs: Tensor | None,
        offsets: Tensor | None = None,
    ) -> Tensor:
        """Return a process's covariances (1 or K, P, n, n), from its table if it has one."""
        if pairs is None or process not in self.tables:
            return process.covariance(chunk.x, chunk.x, offsets)
        blocks = pick(self._tables[process], pairs).unflatten(1, (*chunk.x.shape[:2], -1))
        if offsets is None:
            return blocks
        return blocks * (offsets.exp() / self.individual.scale.typical)[..., None].to(blocks)

    def _features(self, chunk: Chunk) -> Tensor:
        if "features" not in self.tables:
            return self._basis.features(chunk.x)
        features = self._tables["features"].index_select(1, chunk.grid_index.flatten())
        return features.unflatten(1, chunk.grid_index.shape)

    def _moments(self, sums: Sums) -> tuple[Tensor, Tensor]:
        """Return E[u] and E[u u'] - I, carried to the grid if the evidence is there."""
        q = sums.hyper_posterior
        first, second = q.mean, q.second_moment - identity_like(sums.precision)
        if self.layout.kind is not Gridded:
            return first, second
        features = self.tables["features"]
        mean = (features @ first[..., None])[..., 0]
        return mean, self.tables[self.mean] + features @ second @ features.mT

    def _whiten(self, total: Sums) -> Sums:
        """Carry the sums from the grid to the basis if need be, and complete the trace term."""
        precision, shift, constant, trace, counts = total
        if self.layout.kind is Gridded:
            features = self.tables["features"]
            trace = (precision * self.tables[self.mean]).sum((1, 2))
            constant = constant - trace / 2
            precision = features.mT @ precision @ features
            shift = (shift[:, None] @ features)[:, 0]
        explained = precision.diagonal(dim1=-2, dim2=-1).sum(-1)
        return Sums(
            precision, shift, constant + explained / 2, (trace - explained).detach(), counts
        )


def _with_empty_place(table: Tensor) -> Tensor:
    """Turn (M, K) into (K, M + 1), with zeros for the empty places of a chunk."""
    return torch.nn.functional.pad(table.T, (0, 1))
