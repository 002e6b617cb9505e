"""Averaging a new individual's forecast over its own parameters, by importance sampling.

A few points say little about a variance, and a forecast that takes the estimate as known is too
sure of itself. The samples are fixed, so forecasts are repeatable and do not depend on the batch.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from functools import cache, reduce
from itertools import starmap
from typing import NamedTuple

import torch
from torch import Tensor

from ..inference.posterior import Marginal
from ..processes.individual import IndividualProcess
from ..runtime.linalg import eigh
from .conditioning import Conditioned, noise_at

_PAIRS = 16  # Of opposite nodes; each costs a factorisation, and more change no score.
_STEP = 0.05  # Of a finite difference, in prior spreads: large enough for float32.

Node = tuple[Tensor | None, Tensor]
"""Offsets (P, p), or None for the cohort's values, with their log weights (P,)."""


class Moments(NamedTuple):
    """Weighted Gaussians: weights (...), means (..., a), spreads (..., a) or (..., a, a)."""

    log_weight: Tensor
    mean: Tensor
    spread: Tensor
    noise: Tensor
    """(..., a), which is not part of the spread."""

    def pool(self, other: Moments) -> Moments:
        """Return the total weight of the two, and the mean and spread of their mixture."""
        total = torch.logaddexp(self.log_weight, other.log_weight)
        share, gap = (other.log_weight - total).exp()[..., None], other.mean - self.mean
        mean, between = self.mean + share * gap, gap.square()
        noise = self.noise + share * (other.noise - self.noise)
        if self.spread.ndim > mean.ndim:
            share, between = share[..., None], gap[..., None] * gap[..., None, :]
        spread = (1 - share) * (self.spread + share * between) + share * other.spread
        return Moments(total, mean, spread, noise)


def average(
    given: Conditioned,
    nodes: list[Node],
    at: Marginal,
    spread: Callable[[Tensor | None, Tensor], Tensor],
) -> Moments:
    """Pool a chunk's forecasts (K, P, S, ...) over `nodes`; `spread` takes offsets and the gain."""
    mean_covariance = given.mean_covariance(at)

    def forecast(offsets: Tensor | None, log_weight: Tensor) -> Moments:
        scores = given.condition(offsets) + log_weight[:, None]
        mean, gain = given.explain(at, mean_covariance)
        noise = noise_at(given.process, at, offsets)[:, :, None]
        own = spread(offsets, gain)[:, :, None]
        if isinstance(ratio := given.factorised.rescaling, Tensor):
            own, noise = (
                own * ratio.view(*ratio.shape, *[1] * (own.ndim - 3)),
                noise * ratio[..., None],
            )
        return Moments(scores, mean, own, noise)

    return reduce(Moments.pool, starmap(forecast, nodes))


def under_prior(process: IndividualProcess, function: Callable[[Tensor | None], Tensor]) -> Tensor:
    """Return the mean of `function(offsets)` for someone not yet measured."""
    if not process.integrated:
        return function(None)
    nodes = list(_Proposal.prior(process).draw(process))
    total = _log_total(nodes)
    return reduce(torch.add, ((weight - total).exp() * function(own) for own, weight in nodes))


def posterior_nodes(
    process: IndividualProcess, log_likelihood: Callable[[Tensor], Tensor], mode: Tensor
) -> list[Node]:
    """Return nodes around the posterior `mode` (P, p), for means under the prior."""
    total = _log_total(_Proposal.prior(process).draw(process))
    nodes = _Proposal.laplace(process, log_likelihood, mode).draw(process)
    return [(offsets, log_weight - total) for offsets, log_weight in nodes]


def _log_total(nodes: Iterable[Node]) -> Tensor:
    return torch.stack([log_weight for _, log_weight in nodes]).logsumexp(0)


class _Proposal(NamedTuple):
    """For each of P individuals, a normal distribution of the f offsets that are learnt."""

    centre: Tensor
    """(P, p)"""
    root: Tensor
    """(P, f, f), a root of the covariance, in units of the prior's spread."""

    @classmethod
    def prior(cls, process: IndividualProcess) -> _Proposal:
        root = torch.ones_like(process.dispersion[process.learnt]).double().diag()
        return cls(torch.zeros_like(process.dispersion)[None], root[None])

    @classmethod
    def laplace(
        cls, process: IndividualProcess, log_likelihood: Callable[[Tensor], Tensor], mode: Tensor
    ) -> _Proposal:
        axes = _axes(process)

        @torch.enable_grad()
        def slope(offsets: Tensor) -> Tensor:
            offsets = offsets.detach().requires_grad_()
            value = log_likelihood(offsets) + _log_prior(process, offsets)
            return torch.autograd.grad(value.sum(), offsets)[0].double() @ axes.T

        # Differences, because GPyTorch's kernels do not all have second derivatives.
        at_mode = slope(mode)
        bend = torch.stack([at_mode - slope(mode + _STEP * axis.to(mode)) for axis in axes], dim=1)
        values, vectors = eigh((bend + bend.mT).nan_to_num(0, 0, 0) / (2 * _STEP))
        # Never wider than the prior; and symmetric, so that the vectors' signs do not matter.
        return cls(mode, (vectors * values.clamp_min(1).rsqrt()[:, None]) @ vectors.mT)

    def draw(self, process: IndividualProcess) -> Iterator[Node]:
        """Yield nodes with the prior's density over the proposal's, up to one constant."""
        axes, log_volume = _axes(process), self.root.slogdet()[1]
        for z in _standard_nodes(len(axes)).to(axes.device):
            offsets = self.centre + (self.root @ z @ axes).to(self.centre)
            log_weight = _log_prior(process, offsets) + log_volume + z.square().sum() / 2
            yield offsets, log_weight


def _axes(process: IndividualProcess) -> Tensor:
    """Return (f, p) a step of one prior spread in each learnt offset."""
    return process.dispersion.double().diag()[process.learnt]


def _log_prior(process: IndividualProcess, offsets: Tensor) -> Tensor:
    return process.own_log_prior(offsets, process.dispersion.double())


@cache
def _standard_nodes(width: int) -> Tensor:
    """Return (Q, width) the origin, then evenly spread points; their covariance is I."""
    pairs = max(_PAIRS, 2 * width)
    with torch.device("cpu"), torch.inference_mode(False):
        engine = torch.quasirandom.SobolEngine(width, scramble=True, seed=0)
        normal = torch.special.ndtri(engine.draw(pairs, dtype=torch.float64))
        left, _, right = torch.linalg.svd(normal, full_matrices=False)
        z = (pairs + 0.5) ** 0.5 * left @ right
        return torch.cat([0 * z[:1], z, -z])
