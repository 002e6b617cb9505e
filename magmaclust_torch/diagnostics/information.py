"""The uncertainty of the means when memberships and parameters are not known.

The variational posterior is what would be known if they were. By Louis's (1982) identity, the
information in the data is that, less the variance of each individual's score over its clusters.
The unknowns are the whitened means, the log proportions, and the individual process's parameters.
"""

from __future__ import annotations

import copy
from collections.abc import Iterator

import torch
from torch import Tensor

from ..data.panel import Panel
from ..fitting.starts import affordable, representative
from ..inference.posterior import Posterior
from ..inference.sites import PseudoData
from ..inference.state import State
from ..prediction.conditioning import Conditioned
from ..prediction.forecaster import Forecaster
from ..processes.individual import IndividualProcess
from ..processes.processes import Processes
from ..runtime.linalg import cholesky, identity_like, inverse_from_factor, solve_lower, with_noise
from ..runtime.modules import copies

ENOUGH = 2000
"""Individuals from whom the share of information that is missing can be told."""

_STEP = 1e-5  # Of a difference in a free coordinate, which is a logarithm or of order 1.
_VAGUE = 0.1  # The prior precision of those, so that one which has no effect does no harm.
_MOST_MISSING = 0.98  # Share of the information; past 1, the fit would not be at a maximum.
# The means' prior was estimated from K curves, and tends to smooth too much. Bands take this many
# times its variance, which matters only where it is the prior that keeps them narrow.
_WIDER = 4.0
_DOUBT = 1e-6  # The least variance of a membership that is worth adding up.


@torch.no_grad()
def with_unknown_memberships(processes: Processes, state: State, cohort: Panel) -> Posterior:
    """Return the posterior of the means, widened by what the training `cohort` leaves in doubt."""
    cohort = representative(cohort, affordable(cohort, ENOUGH))
    forecaster = Forecaster(processes, state, cohort, cohort.ids)
    posterior, size = copy.copy(forecaster.posterior), processes.n_clusters
    rank, counts = len(state.inducing), state.counts
    process = copies([processes.individual])[0].double()
    moved = list(_moved(process)) if size > 1 else []
    total = size * (rank + 1) + len(moved)
    fisher, missing = counts.new_zeros(len(moved), len(moved)), counts.new_zeros(total, total)
    longest = int(cohort.lengths.max())
    for given, log_joint in forecaster.each_chunk(size * (total // longest + longest * len(moved))):
        memberships = log_joint.softmax(0)
        scores, own = _scores(given, process, moved, memberships)
        spread = (scores - (memberships[..., None] * scores).sum(0)) * memberships[..., None].sqrt()
        spread = spread[memberships * (1 - memberships) > _DOUBT]
        fisher, missing = fisher + own, missing + spread.T @ spread

    scale, share = counts.sum() / len(cohort), counts / counts.sum()
    of_means = state.sums_in(posterior.basis).precision
    others = torch.block_diag(counts.diag() - counts[:, None] * share, scale * fisher)
    complete = torch.block_diag(
        *(of_means + identity_like(of_means) / _WIDER), others + _VAGUE * identity_like(others)
    )
    root = solve_lower(cholesky(complete), identity_like(complete))
    lost, axes = torch.linalg.eigh(root @ (scale * missing) @ root.T)
    factor = (root.T @ axes / (1 - lost.clamp(0, _MOST_MISSING)).sqrt())[: size * rank]
    factor = factor.view(size, rank, total)
    posterior.reduction = factor @ factor.mT - identity_like(of_means)
    return posterior


def _moved(process: IndividualProcess) -> Iterator[IndividualProcess]:
    """Yield a copy of the process for each learnt parameter, with that one a step further."""
    if process.per_individual:  # Each of those informs on one individual alone.
        return
    replaced = {slot.name for slot in process.varying} if process.per_cluster else set()
    for place, slot in enumerate(process.slots):
        is_ours = slot.is_hyperparameter and not slot.name.startswith("warps.")
        if is_ours and slot.parameter.requires_grad and slot.name not in replaced:
            for index in range(slot.parameter.numel()):
                (other,) = copies([process])
                free = slot.to_free(slot.parameter).clone()
                free.view(-1)[index] += _STEP
                other.slots[place].parameter.copy_(slot.to_raw(free))
                yield other
    if process.per_cluster:
        for cluster, column in process.learnt.expand_as(process.offsets).nonzero().tolist():
            (other,) = copies([process])
            other.offsets[cluster, column] += _STEP
            yield other


def _scores(
    given: Conditioned, process: IndividualProcess, moved: list[IndividualProcess], weights: Tensor
) -> tuple[Tensor, Tensor]:
    """Return each individual's score (K, P, unknowns) in each cluster, and the Fisher information.

    The latter (p, p) is that of the parameters, under the memberships `weights` (K, P).
    """
    chunk, at, size = given.chunk, given.marginal, len(weights)

    def covariance(own: IndividualProcess) -> Tensor:
        noise = PseudoData.of(own, chunk, given.offsets, given.sites).noise
        return with_noise(own.covariance(chunk.x, chunk.x, given.offsets), noise, chunk.mask)

    base, residual = covariance(process), given.factorised.data.y[:, :, 0] - at.mean
    inverse = inverse_from_factor(cholesky(base))
    solved = inverse @ (residual if chunk.mask is None else residual * chunk.mask)[..., None]
    own_block = torch.eye(size).to(weights)[:, None, :].expand(-1, weights.shape[1], -1)
    of_means = (own_block[..., None] * (solved.mT @ at.features)).flatten(2)
    slopes = base.new_zeros(len(moved), *base.shape)
    for place, other in enumerate(moved):
        slopes[place] = (covariance(other) - base) / _STEP
    of_parameters = ((solved @ solved.mT - inverse) * slopes).sum((-2, -1)) / 2
    relative = (inverse @ slopes).expand(-1, size, -1, -1, -1)
    fisher = torch.einsum("akpij,bkpji,kp->ab", relative, relative, weights) / 2
    return torch.cat([of_means, own_block, of_parameters.permute(1, 2, 0)], -1), fisher
