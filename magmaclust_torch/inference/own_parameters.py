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
    layout: Layout, posterior: Posterior, memberships: Tensor, max_steps: int, tolerance: float
) -> None:
    """Take the M-step for each training individual's parameters, with q(mu) held fixed."""
    process = layout.processes.individual
    free = process.trainable() & process.offsets.requires_grad
    if not free.any():
        return
    for stored in layout.chunks:
        chunk = stored.to(layout.processes.device)
        members = chunk.members[:, 0]
        log_likelihood = _expected_log_likelihood(process, chunk, posterior, memberships[members])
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
    process: IndividualProcess, chunk: Chunk, posterior: Posterior, memberships: Tensor
) -> Callable[[Tensor], Tensor]:
    """Return -(log|Psi| + tr(Psi^-1 R)) / 2 as a function of the offsets."""
    marginal = posterior.at(chunk.x)
    residual = chunk.y[:, 0] - marginal.mean
    weights = memberships.T[..., None]
    spread = (weights[..., None] * posterior.covariance(marginal, marginal)).sum(0)
    rows = (weights.sqrt() * residual).transpose(0, 1)

    def log_likelihood(offsets: Tensor) -> Tensor:
        covariance = process.covariance(chunk.x, chunk.x, offsets)[0]
        noise = process.total_noise(chunk, offsets)[0]
        precision, log_det, solved = invert(covariance, noise, chunk.mask, rows)
        return -(log_det + (precision * spread).sum((1, 2)) + (solved * rows).sum((1, 2))) / 2

    return log_likelihood
