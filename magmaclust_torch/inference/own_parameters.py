"""Parameters that belong to one individual: many small problems, solved side by side."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from ..data.batching import Chunk
from ..processes.individual import IndividualProcess
from ..processes.sharing import INDIVIDUAL_SPREAD
from ..runtime.lbfgs import BatchedLBFGS
from ..runtime.linalg import invert
from .layout import Layout
from .posterior import Posterior
from .sites import PseudoData, Sites


def maximise(
    process: IndividualProcess,
    log_likelihood: Callable[[Tensor], Tensor],
    offsets: Tensor,
    chunk: Chunk,
    free: Tensor,
    spread: Tensor | float,
    max_steps: int,
    tolerance: float,
) -> Tensor:
    """Return the offsets (P, p) that maximise `log_likelihood` (P,) with the shrinkage prior.

    Only the `free` (p,) columns move, under a normal prior of this `spread`. `tolerance` is the
    gain per observation that is worth a step.
    """
    position = offsets.detach().double().clone().requires_grad_()
    lengths = torch.ones_like(position[:, :1]) * chunk.lengths()
    optimizer = BatchedLBFGS(position, spread**-2 + lengths / 4, history=min(max_steps, 8))

    def closure() -> Tensor:
        own = position.to(offsets.dtype)
        loss = -log_likelihood(own) - process.own_log_prior(own, spread)
        position.grad = torch.autograd.grad(loss.sum(), position)[0] * free
        return loss

    optimizer.step(closure, max_steps, tolerance * lengths[:, 0])
    return position.detach().to(offsets.dtype)


@torch.no_grad()
def update_individuals(
    layout: Layout,
    posterior: Posterior,
    memberships: Tensor,
    sites: Sites | None,
    max_steps: int,
    tolerance: float,
) -> None:
    """Take the M-step for each training individual's parameters, with q(mu) held fixed."""
    process = layout.processes.individual
    free = process.trainable() & process.offsets.requires_grad
    if not free.any():
        return
    for stored in layout.chunks:
        chunk = stored.to(layout.processes.device)
        members = chunk.members[:, 0]
        own = None if sites is None else sites.at(chunk)
        log_likelihood = _expected_log_likelihood(
            process, chunk, posterior, memberships[members], own
        )
        process.offsets[members] = maximise(
            process,
            log_likelihood,
            process.offsets[members],
            chunk,
            free,
            INDIVIDUAL_SPREAD,
            max_steps,
            tolerance,
        )

    # Moving the mean offset into the cohort's values changes no individual and shrinks less.
    count = process.offsets.new_tensor(len(process.offsets), dtype=torch.float64)
    total, count = layout.ranks.total(process.offsets.double().sum(0), count)
    centre = (free * total / count).to(process.offsets)
    tied = {id(slot.parameter) for slot in layout.processes.mean.slots}
    for slot, shift in process.split(centre):
        if slot.parameter.requires_grad and id(slot.parameter) not in tied:
            slot.parameter.copy_(slot.to_raw(slot.to_free(slot.parameter) + shift))
        else:
            shift.zero_()
    process.offsets.sub_(centre)
    (squares,) = layout.ranks.total(process.offsets.double().square().sum(0))
    # One imagined individual, a full spread away, keeps a small cohort from being too sure.
    process.dispersion.copy_(((squares + INDIVIDUAL_SPREAD**2) / (count + 1)).sqrt())


def _expected_log_likelihood(
    process: IndividualProcess,
    chunk: Chunk,
    posterior: Posterior,
    memberships: Tensor,
    sites: Sites | None,
) -> Callable[[Tensor], Tensor]:
    """Return -(log|Psi| + tr(Psi^-1 R)) / 2, over the clusters, as a function of the offsets."""
    marginal, weights = posterior.at(chunk.x, chunk.design), memberships.T
    spread = posterior.covariance(marginal, marginal)
    pooled = (weights[..., None, None] * spread).sum(0) if sites is None else None

    def log_likelihood(offsets: Tensor) -> Tensor:
        data = PseudoData.of(process, chunk, offsets, sites)
        residual = data.y - marginal.mean[:, :, None]
        covariance = process.covariance(chunk.x, chunk.x, offsets)
        if pooled is not None:  # The clusters share Psi, and their residuals are rows beside it.
            rows = (weights.sqrt()[..., None, None] * residual).transpose(0, 2)
            inverse, log_det, solved = invert(covariance, data.noise, chunk.mask, rows)
            return -(log_det + (inverse * pooled).sum((2, 3)) + (solved * rows).sum((2, 3)))[0] / 2
        inverse, log_det, solved = invert(covariance, data.noise, chunk.mask, residual)
        own = log_det + (inverse * spread).sum((2, 3)) + (solved * residual).sum((2, 3))
        correction = data.given(inverse).located(marginal.mean, spread).correction
        return (weights[..., None] * (correction - own[..., None] / 2)).sum((0, 2))

    return log_likelihood
