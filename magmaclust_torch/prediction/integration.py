"""Averaging a new individual's forecast over its own parameters, by importance sampling.

A few points say little about a variance, and a forecast that takes the estimate as known is too
sure of itself. The samples are fixed, so forecasts are repeatable and do not depend on the batch.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import reduce
from itertools import starmap
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..core.conditioning import remaining_variance
from ..core.hyper_posterior import Marginal
from ..processes.individual import IndividualProcess
from ..processes.penalties import individual_log_prior
from ..processes.personal import PersonalProcess
from ..runtime.decompositions import eigh
from ..runtime.quasi_random import standard_nodes
from .conditioning import Conditional
from .priors import prior_of

_PAIRS = 16  # Of opposite nodes; each costs a factorisation, and more change no score.
_STEP = 0.05  # Of a finite difference, in prior standard deviations: large enough for float32.

Node = tuple[Tensor, Tensor]
"""Parameter deltas (P, p), with their log weights (P,)."""
OfProcess = Callable[[PersonalProcess], Tensor]


class Moments(NamedTuple):
    """Weighted Gaussians: weights (...), means (..., a), covariances (..., a, a) or (..., a)."""

    log_weight: Tensor
    mean: Tensor
    covariance: Tensor
    noise: Tensor
    """(..., a), which is not part of the covariance."""

    def pool(self, other: Moments) -> Moments:
        """Return the total weight of the two, and the moments of their mixture."""
        total = torch.logaddexp(self.log_weight, other.log_weight)
        share, gap = (other.log_weight - total).exp()[..., None], other.mean - self.mean
        mean, between = self.mean + share * gap, gap.square()
        noise = self.noise + share * (other.noise - self.noise)
        if self.covariance.ndim > mean.ndim:
            share, between = share[..., None], gap[..., None] * gap[..., None, :]
        covariance = (1 - share) * (self.covariance + share * between) + share * other.covariance
        return Moments(total, mean, covariance, noise)


def average(conditional: Conditional, at: Marginal, prior: OfProcess, is_joint: bool) -> Moments:
    """Pool a chunk's forecasts (K, P, S, ...) over its `nodes`.

    `prior` gives the variances `at` those inputs or, if `is_joint`, the covariances.
    """

    def forecast(node: Conditional, log_weight: Tensor | float) -> Moments:
        process, (density, ratio) = node.block.process, node.integrated
        change, fall = prior_of(node).explain(node.block, node.given, at, is_joint)
        covariance = prior(process) - fall if is_joint else remaining_variance(prior(process), fall)
        covariance, noise = covariance[:, :, None], process.noise(at.x)[:, :, None]
        if isinstance(ratio, Tensor):
            noise = noise * ratio[..., None]
            covariance = covariance * (ratio[..., None, None] if is_joint else ratio[..., None])
        return Moments(density + log_weight, at.mean[:, :, None] + change, covariance, noise)

    return reduce(Moments.pool, starmap(forecast, nodes(conditional)))


def under_prior(process: IndividualProcess, function: OfProcess) -> Tensor:
    """Return the mean of `function` for someone not yet measured."""
    if not process.integrated:
        return function(PersonalProcess.of(process))
    drawn = list(_Proposal.prior(process).draw(process))
    total = _log_total(drawn)
    terms = (
        (w - total).exp() * function(PersonalProcess.of(process, deltas)) for deltas, w in drawn
    )
    return reduce(torch.add, terms)


def nodes(mode: Conditional) -> Iterator[tuple[Conditional, Tensor | float]]:
    """Yield the conditionals to average, with log weights (P, 1): one, unless integrated."""
    if not (process := mode.block.process.shared).integrated:
        yield mode, 0.0
        return
    factor: Any = mode.factors[0]

    def log_likelihood(deltas: Tensor) -> Tensor:
        return mode.log_likelihood(replace(factor, values=deltas))

    total = _log_total(_Proposal.prior(process).draw(process))
    for deltas, weight in _Proposal.laplace(process, log_likelihood, factor.values).draw(process):
        yield mode.with_factor(replace(factor, values=deltas)), (weight - total)[:, None]


def _log_total(nodes: Iterable[Node]) -> Tensor:
    return torch.stack([log_weight for _, log_weight in nodes]).logsumexp(0)


class _Proposal(NamedTuple):
    """For each of P individuals, a normal distribution of the f deltas that are learnt."""

    centre: Tensor
    """(P, p)"""
    root: Tensor
    """(P, f, f), a root of the covariance, in units of the prior's standard deviation."""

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
        def gradient(deltas: Tensor) -> Tensor:
            deltas = deltas.detach().requires_grad_()
            value = log_likelihood(deltas) + _log_prior(process, deltas)
            return torch.autograd.grad(value.sum(), deltas)[0].double() @ axes.T

        # Differences, because GPyTorch's kernels do not all have second derivatives.
        at_mode = gradient(mode)
        hessian = torch.stack(
            [at_mode - gradient(mode + _STEP * axis.to(mode)) for axis in axes], dim=1
        )
        values, vectors = eigh((hessian + hessian.mT).nan_to_num(0, 0, 0) / (2 * _STEP))
        # Never wider than the prior; and symmetric, so that the vectors' signs do not matter.
        return cls(mode, (vectors * values.clamp_min(1).rsqrt()[:, None]) @ vectors.mT)

    def draw(self, process: IndividualProcess) -> Iterator[Node]:
        """Yield nodes with the prior's density over the proposal's, up to one constant."""
        axes, log_volume = _axes(process), self.root.slogdet()[1]
        for z in standard_nodes(len(axes), _PAIRS).to(axes.device):
            deltas = self.centre + (self.root @ z @ axes).to(self.centre)
            log_weight = _log_prior(process, deltas) + log_volume + z.square().sum() / 2
            yield deltas, log_weight


def _axes(process: IndividualProcess) -> Tensor:
    """Return (f, p) a step of one prior standard deviation in each learnt delta."""
    return process.dispersion.double().diag()[process.learnt]


def _log_prior(process: IndividualProcess, deltas: Tensor) -> Tensor:
    return individual_log_prior(process, deltas, process.dispersion.double())
