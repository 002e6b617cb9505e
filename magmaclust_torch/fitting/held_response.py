"""The information in the coefficients alone, with the kernels held, from one pass.

Given the clusters, the model is a regression on the covariates and the means' features. Louis
(1982) takes from that information the variance of each individual's score over its clusters.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..core.linalg import rows_by_cluster, rows_by_matrix
from ..core.solvers import DenseSolver
from ..core.sums import Sums
from ..inference.em import EM
from ..runtime import threads
from .linear_response import LinearResponse, Response, inverse_root

_MOST_MISSING = 0.95  # Of the information along any axis; short of a maximum it may pass 1.
_BLOCK = 64  # Chunks whose scores are held at once.


class HeldResponse(LinearResponse):
    """A `LinearResponse` in the coefficients, for a model whose `sums` are known."""

    def __init__(
        self, em: EM, constraints: dict[int, np.ndarray] | None, sums: Sums | None
    ) -> None:
        coefficients = {p for part in em.processes.regressions for p in part.parameters()}
        super().__init__(em, constraints, coefficients.__contains__)
        self.sums = em.sums.detach() if sums is None else sums

    def anchor(self) -> None:
        self.em.set_log_weights(None)
        self._logits, self._kept = self.sums.proportions.clamp_min(1e-12).log(), self.em.state
        if self.optimiser.blocks:
            self.optimiser.anchor()

    @torch.no_grad()
    def finish(self) -> Response:
        """Take the coefficients and the means to their best together, and classify once more."""
        self.anchor()
        response, size = self.measure(), len(self.origin)
        self.move(self._step[:size])
        self.em.set_log_weights(None)
        means = self.sums.hyper_posterior.mean + self._step[size:].view(self.sums.shift.shape)
        shift = means + (self.sums.precision @ means[..., None])[..., 0]
        self.em.assign_from(replace(self.sums, shift=shift))
        self.em.settle_factors(1e-5)
        self.sums = self.em.sums.detach()
        self.anchor()
        return response

    @torch.no_grad()
    def measure(self) -> Response:
        em, size = self.em, len(self.origin)
        self.move(self.origin)
        em.settle_factors(1e-5)
        to_shifts, to_logit = self._maps()
        lanes = threads.each(partial(self._add_up, to_shifts, to_logit), *self._lanes())
        totals = (
            reduce(torch.add, parts) for parts in zip(*(lane[:4] for lane in lanes), strict=True)
        )
        own, cross, missing, gradient = em.ranks.total(*totals)
        complete, prior_gradient = self._complete(own, cross, to_shifts, to_logit)
        factor = torch.linalg.cholesky(complete)
        self._step = torch.cholesky_solve((gradient + prior_gradient)[:, None], factor)[:, 0]
        whiten = partial(torch.linalg.solve_triangular, factor, upper=False)
        shares, axes = torch.linalg.eigh(whiten(whiten(missing).T))
        axes = torch.linalg.solve_triangular(factor.T, axes, upper=True)
        covariance = axes[:size] / (1 - shares.clamp(0, _MOST_MISSING)) @ axes.T
        information = torch.linalg.inv(covariance[:, :size])
        scores = None
        if self.is_robust:  # With the means following, as they do in the information.
            scores = covariance.new_zeros(len(em.cohort), size)
            for members, rows in (pair for lane in lanes for pair in lane[4]):
                scores[members] = rows @ covariance.T @ information
        return Response(inverse_root(information), scores)

    def _lanes(self) -> tuple[list[range], bool]:
        return self.em.cohort_pass.layout.lanes, self.em.layout.is_threaded

    def _maps(self) -> tuple[Tensor, Tensor]:
        """Return those from a displacement to each cluster's shifts (K, p O, ·) and logit."""
        em, covariates = self.em, self.em.processes.covariates
        count, axes = (
            em.processes.n_clusters,
            torch.nn.functional.pad(self.axes, (0, self.n_logits)),
        )
        parts = axes.split([b.unit.numel() for b in self.optimiser.blocks]) if len(axes) else ()
        moved = dict(zip((b.parameter for b in self.optimiser.blocks), parts, strict=True))

        def of(name: str) -> Tensor:
            shape = (*(values := getattr(covariates, name)).shape, len(self.origin))
            return moved.get(values, axes.new_zeros(shape)).view(shape).expand(count, -1, -1)

        shifts = [] if covariates is None else list(map(of, covariates.coding.shifts))
        logit = axes.new_zeros(count, 1, len(self.origin))
        logit[1 : 1 + self.n_logits, 0, self.axes.shape[1] :] = axes.new_ones(self.n_logits).diag()
        return torch.cat([logit[:, :0], *shifts], 1), logit if em.cohort.traits is None else of(
            "membership"
        )

    def _traits(self) -> tuple[Tensor, Tensor]:
        """Return (M, 1 + q) what predicts the cluster, and (M, K) its probabilities."""
        em, traits = self.em, self.em.cohort.traits
        traits = em.memberships.new_ones(len(em.cohort), 1) if traits is None else traits
        return traits.to(em.memberships), em.log_prior().exp()  # type: ignore[union-attr]

    def _add_up(self, to_shifts: Tensor, to_logit: Tensor, lane: range) -> tuple[Any, ...]:
        """Return a lane's X' Psi^-1 X and F' Psi^-1 X by cluster, missing information and score."""
        em, (traits, shares), kept = self.em, self._traits(), []
        (count, width, size), rank = to_shifts.shape, len(em.inducing)
        products, total = shares.new_zeros(count, width + rank, width), size + count * rank
        missing, gradient = shares.new_zeros(total, total), shares.new_zeros(total)
        weights = em.weighted(torch.ones_like(shares[:, 0]))
        for start in range(0, len(lane), _BLOCK):
            block = list(self._scores(lane[start : start + _BLOCK], products))
            members, raw = (torch.cat(parts) for parts in zip(*block, strict=True))
            by_logit = torch.einsum("mq,kqa->mka", traits[members], to_logit)
            by_logit = by_logit - (shares[members, :, None] * by_logit).sum(1, keepdim=True)
            by_shifts = torch.einsum("mkp,kpa->mka", raw[..., :width], to_shifts)
            by_means = raw[..., width:].mT.diag_embed().permute(0, 2, 3, 1).flatten(2)
            scores = torch.cat([by_logit + by_shifts, by_means], 2)
            memberships = em.memberships[members, :, None]
            mean = (memberships * scores).sum(1)
            gaps = (scores - mean[:, None]) * (memberships * weights[members, None, None]).sqrt()
            missing.addmm_(gaps.flatten(0, 1).T, gaps.flatten(0, 1))
            gradient += weights[members] @ mean
            kept += [(members, mean)] * self.is_robust
        return products[:, :width], products[:, width:], missing, gradient, kept

    def _scores(self, lane: range, products: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield members (m,) with [X F]' Psi^-1 r (m, K, p O + r), and add to the `products`."""
        em, means = self.em, self.sums.hyper_posterior
        source, basis, size = em.cohort_pass.source, em.cohort_pass.basis, len(em.cohort)
        weighted = em.weighted(em.memberships).T
        for index in lane:
            block = source.block(em.layout.chunks[index], em.cohort_pass.factors)[0]
            x, design, members = block.chunk.x, block.chunk.design, block.chunk.members
            columns = basis.features(x)
            mean = basis.functions.prior(x, design) + means.departure(columns)
            solver, residual = block.dense_solver(), block.y - mean[:, :, None]
            if design is not None:
                design = em.processes.covariates.expanded(design)
                columns = torch.cat([design.expand(len(columns), -1, -1, -1), columns], -1)
                each = (columns.mT @ _solve(solver, design[None])).flatten(2)
                products += (weighted[:, members].mT @ each).view_as(products)
            solved = _solve(solver, rows_by_matrix(residual, len(solver.factor)).mT).mT
            scores = torch.einsum("kpsn,kpnc->pskc", rows_by_cluster(solved, len(mean)), columns)
            yield members[members < size], scores[members < size]

    def _complete(
        self, own: Tensor, cross: Tensor, to_shifts: Tensor, to_logit: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return the information given the clusters, with the priors'; and the priors' gradient."""
        em, (traits, shares), size = self.em, self._traits(), len(self.origin)
        spread = em.weighted(shares.diag_embed() - shares[:, :, None] * shares[:, None])
        (logit,) = em.ranks.total(torch.einsum("mkl,mq,ms->kqls", spread, traits, traits))
        first = (to_shifts.mT @ own @ to_shifts).sum(0)
        first += torch.einsum("kqa,kqls,lsb->ab", to_logit, logit, to_logit)
        gradient = first.new_zeros(size)
        if em.cohort.traits is not None:
            covariates = em.processes.covariates
            precision = covariates.logit_precision()
            centred = to_logit - to_logit.mean(0)
            first += torch.einsum("kqa,q,kqb->ab", centred, precision, centred)
            gradient -= torch.einsum("kqa,kq->a", centred, precision * covariates.membership)
        first.diagonal().add_(1e-2)  # As in `inverse_root`, for a coefficient without data.
        whole = torch.block_diag(first, *self.sums.precision)
        whole.diagonal()[size:] += 1
        whole[size:, :size] = (cross @ to_shifts).flatten(0, 1)
        whole[:size, size:] = whole[size:, :size].T
        return whole, torch.cat([gradient, -self.sums.hyper_posterior.mean.flatten()])


def _solve(solver: DenseSolver, columns: Tensor) -> Tensor:
    """Return Psi^-1 columns without the inverse, which costs more than these few columns do."""
    return solver.back_substitute(solver.whiten(columns.to(solver.factor.dtype))).double()
