"""The uncertainty of the means when memberships and parameters are not known.

The variational posterior is what would be known if they were. By Louis's (1982) identity, the
information in the data is that, less the variance of each individual's score over its clusters.
The unknowns are the whitened means, the log proportions, and the individual process's parameters.
"""

from __future__ import annotations

import sys
from collections.abc import Iterator

import torch
from torch import Tensor

from ..core.conditioning import Conditioned
from ..core.linalg import cholesky, identity_like, solve_lower
from ..core.solvers import Solver
from ..data.panel import Panel
from ..data.sampling import sample_individuals
from ..data.schema import Schema
from ..fitting.stochastic_m_step import needs_mini_batches
from ..inference.block import Block
from ..inference.local_factors.interface import apply_all
from ..inference.processes import Processes
from ..inference.state import State
from ..prediction.conditioning import Conditional
from ..prediction.forecaster import Forecaster, affordable
from ..prediction.priors import prior_of
from ..processes.individual import IndividualProcess
from ..processes.personal import PersonalProcess
from ..processes.posterior import Basis
from ..runtime import memory
from ..runtime.modules import copies

ENOUGH = 2000
"""Individuals from whom the share of information that is missing can be told."""

_COPIES = 9  # Of the information matrix, with the workspace of its eigenvectors.
_STEP = 1e-5  # Of a difference in a free coordinate, which is a logarithm or of order 1.
_VAGUE = 0.1  # The prior precision of those, so that one which has no effect does no harm.
_MOST_MISSING = 0.98  # Share of the information; past 1, the fit would not be at a maximum.
# The means' prior was estimated from K curves, and tends to smooth too much. Bands take this many
# times its variance, which matters only where it is the prior that keeps them narrow.
_WIDER = 4.0
_SITE_NATS = 1e-4  # For each individual, which gives the bands three digits.
_VAGUE_STD = 5.0  # Of a term of the inputs, in standard deviations of the output.
_LEAST_VARIANCE = 1e-6  # The least variance of a membership that is worth adding up.


def check_memory(processes: Processes, state: State) -> None:
    """Refuse a model whose means have too many unknowns, all together, for `variance_of_means`."""
    size, rank = processes.n_clusters, len(state.inducing)
    memory.check_size(
        size * (rank + 1),
        sys.maxsize,
        _COPIES,
        processes.device,
        f"The bands of {size} clusters on {rank:,} inducing points",
        "Use `mean_processes`, which takes memberships as known, or fewer `inducing` points.",
    )


@torch.no_grad()
def variance_of_means(processes: Processes, state: State, cohort: Panel, x: Tensor) -> Tensor:
    """Return (K, a) at inputs x (a, d), allowing for what the training `cohort` leaves in doubt."""
    cohort = sample_individuals(cohort, affordable(processes, state, cohort, ENOUGH))
    forecaster = Forecaster(processes, state, cohort, cohort.ids).roughly(_SITE_NATS)
    basis, size, counts = forecaster.posterior.basis, processes.n_clusters, state.counts
    features = _features(basis, basis.features(x), x, cohort.schema)
    rank, width = len(basis.inducing), features.shape[-1]
    process = copies([processes.individual])[0].double()
    moved = list(_moved(process)) if size > 1 and not needs_mini_batches(processes) else []
    total = size * (width + 1) + len(moved)
    fisher, missing = counts.new_zeros(len(moved), len(moved)), counts.new_zeros(total, total)
    of_means = counts.new_zeros(size, width, width)
    longest, is_needed = int(cohort.lengths.max()), size > 1 or width > rank
    for conditional in forecaster.each_chunk(size * total // longest) if is_needed else ():
        memberships = conditional.memberships
        scores, white = _scores(conditional, [process, *moved], cohort.schema)
        gaps = (scores - (memberships * scores).sum(0)) * memberships.sqrt()
        gaps = gaps[(memberships * (1 - memberships))[..., 0] > _LEAST_VARIANCE]
        weighted = (scores[..., total - len(moved) :] * memberships.sqrt()).flatten(0, 1)
        fisher, missing = fisher + weighted.T @ weighted, missing + gaps.T @ gaps
        if width > rank:
            rows = (white * memberships.sqrt()[..., None]).flatten(1, 2)
            of_means += rows.mT @ rows

    scale, share = counts.sum() / len(cohort), counts / counts.sum()
    of_means = scale * of_means if width > rank else state.sums_in(basis).precision
    others = torch.block_diag(counts.diag() - counts[:, None] * share, scale * fisher)
    complete = torch.block_diag(
        *(of_means + identity_like(of_means) / _WIDER), others + _VAGUE * identity_like(others)
    )
    root = solve_lower(cholesky(complete), identity_like(complete))
    lost, axes = torch.linalg.eigh(root @ (scale * missing) @ root.T)
    factor = (root.T @ axes / (1 - lost.clamp(0, _MOST_MISSING)).sqrt())[: size * width]
    missed = basis.functions.variance(x) - features[..., :rank].square().sum(-1)
    blocks = factor.view(size, width, total)
    return missed + ((features @ (blocks @ blocks.mT)) * features).sum(-1)


def _features(basis: Basis, features: Tensor, x: Tensor, schema: Schema) -> Tensor:
    """Put beside the `features` (1 or K, ..., r) at x any terms of the inputs alone, and a level.

    Their coefficients are part of the curves, and under a vague prior.
    """
    covariates, flat = basis.process.regression_or_none, x.flatten(0, -2)
    if covariates is None or (design := covariates.typical_design(flat, schema)) is None:
        return features
    output = flat[:, -1].long() * (schema.n_outputs > 1)
    columns = _VAGUE_STD * torch.cat(
        [covariates.expanded(design), basis.process.spreads.y.diag()[output]], 1
    )
    return torch.cat(
        [features, columns.view(*x.shape[:-1], -1).expand(*features.shape[:-1], -1)], -1
    )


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
        for cluster, column in (
            process.learnt.expand_as(process.parameter_deltas).nonzero().tolist()
        ):
            (other,) = copies([process])
            other.parameter_deltas[cluster, column] += _STEP
            yield other


def _scores(
    conditional: Conditional, processes: list[IndividualProcess], schema: Schema
) -> tuple[Tensor, Tensor]:
    """Return each individual's score (K, P, unknowns) in each cluster, and its whitened features.

    The `processes` are the individual one, and then those in which one parameter has moved.
    """
    prior, chunk, residual = prior_of(conditional), conditional.chunk, conditional.residual

    def solved(process: IndividualProcess) -> tuple[Solver, Tensor, Tensor]:
        block = apply_all(conditional.factors, Block(chunk, PersonalProcess.of(process)))
        solver = prior.individual_solver(block)
        given = Conditioned(solver, solver.whiten(residual[..., None]))
        return solver, given.white, given.log_density(0)[..., 0]

    solver, white, log_density = solved(processes[0])
    features = solver.whiten(
        _features(prior.posterior.basis, prior.marginal.features, chunk.x, schema)
    )
    indicators = white.new_ones(len(white)).diag()[:, None, :].expand(-1, white.shape[1], -1)
    of_means = (indicators[..., None] * (white.mT @ features)).flatten(2)
    of_parameters = [(solved(moved)[2] - log_density)[..., None] / _STEP for moved in processes[1:]]
    return torch.cat([of_means, indicators, *of_parameters], -1), features
