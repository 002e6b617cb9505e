"""Many random starts of the memberships as one batch, at fixed parameters.

An individual's terms in the sums depend on no membership. So the starts are one more axis of two
matrix products, and the worse ones are dropped as they go.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ..core.hyper_posterior import HyperPosterior
from ..core.sums import Sums
from ..core.terms import whitened
from ..data.batching import make_chunks
from ..inference.cohort_pass import CohortPass
from ..runtime import memory
from ..runtime.arrays import to_numpy
from ..runtime.ranks import Ranks

_SWEEPS = (2, 4, 6)  # In each round, after which a quarter of the starts go on.
_INDIVIDUALS, _RANK = 250, 20  # Enough to rank groupings; the winner is then refined on all.
_DIFFERENT = 0.15  # The share of a cluster's members that must change for it to be another.


@torch.no_grad()
def best_random_start(
    cohort_pass: CohortPass, present: Tensor, count: int, rng: np.random.Generator
) -> Sums:
    """Return the sums, over a sample, of the best of `count` starts that is not `present` (M, K).

    Their `constant` is left at zero.
    """
    sums = cohort_pass.sums(present)
    values, axes = torch.linalg.eigh(sums.precision.sum(0))
    # A direction that the data inform less than the prior does tells no clusters apart.
    axes = axes[:, -int((values > 1).sum().clamp(1, _RANK)) :]
    rank, (precision, shift, present) = axes.shape[1], _sample(cohort_pass, sums, axes, present)

    def add_up(starts: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return (starts @ precision).unflatten(-1, (rank, rank)), starts @ shift, starts.sum(-1)

    starts, counts = _seeds(present.T, count, rng), torch.ones(1, dtype=shift.dtype, device="cpu")
    q = HyperPosterior(*add_up(starts)[:2])
    for sweeps in _SWEEPS:
        for _ in range(sweeps):
            expected = q.mean @ shift.T - q.second_moment.flatten(-2) @ precision.T / 2
            starts = (expected + counts.log()[..., None]).softmax(1)
            *terms, counts = add_up(starts)
            q = HyperPosterior(*terms)
        bounds = (
            q.log_normaliser + torch.xlogy(counts, counts) - torch.xlogy(starts, starts).sum(-1)
        )
        is_new = differ(starts.mT, present, Ranks())
        order = np.lexsort((-bounds.sum(1).numpy().round(6), ~is_new.numpy()))
        starts = starts[order[: len(starts) // 4 or 1]]
        *terms, counts = add_up(starts)
        q = HyperPosterior(*terms)
    precision, shift, counts = (term.to(axes) for term in add_up(starts[0]))
    return Sums(axes @ precision @ axes.T, shift @ axes.T, 0 * counts, 0 * counts, counts)


def differ(first: Tensor, second: Tensor, ranks: Ranks) -> Tensor:
    """Return (...) whether groupings (..., M, K) and one (M, K) do not have the same clusters."""
    moved, sizes = ranks.total(
        torch.cdist(first.mT, second.T.expand_as(first.mT), p=1),
        first.sum(-2)[..., None] + second.sum(0),
    )
    distance = moved / (sizes + 0.5)  # Two empty clusters are alike.
    return distance.amin(-1).amax(-1).maximum(distance.amin(-2).amax(-1)) > _DIFFERENT


def _seeds(present: Tensor, count: int, rng: np.random.Generator) -> Tensor:
    """Return (S, K, m) starts, in which a new cluster is one individual or three.

    Half have only new clusters. The others keep all but one or two of the `present` (K, m).
    """
    size, is_odd = len(present), np.arange(count) % 2 == 1
    chosen = rng.integers(present.shape[1], size=(count, size, 3))
    chosen[is_odd, :, 1:] = chosen[is_odd, :, :1]
    seeds = present.new_zeros(count, *present.shape).scatter_(2, torch.from_numpy(chosen), 1.0)
    # Small clusters are the likeliest to be spare. Their sizes also number them, whatever the IDs.
    present = present[present.sum(1).argsort(stable=True)]
    is_new = (size * rng.random((count, 2, 1)) ** 2 // 1 == np.arange(size)).any(1)
    is_new[: count // 2] = True
    return seeds.where(torch.from_numpy(is_new)[..., None], present)


def _sample(cohort_pass: CohortPass, sums: Sums, axes: Tensor, present: Tensor) -> list[Tensor]:
    """Return on the host some individuals' terms along the `axes`, (m, a a) and (m, a), and rows.

    They are spread evenly over how well they fit, and in that order.
    """
    layout, source, factors = cohort_pass.layout, cohort_pass.source, cohort_pass.factors
    cohort, mean, ranks = layout.cohort, layout.processes.mean, layout.ranks
    scores = cohort_pass.contributions(sums, sums.proportions.log()[None])
    count = _INDIVIDUALS // ranks.size + 1
    places = np.linspace(0, len(cohort) - 1, count).round().astype(int)
    positions = np.argsort(to_numpy(scores), kind="stable")[np.unique(places)]
    capacity, parts = memory.chunk_capacity(torch.device("cpu")), []
    for chunk in make_chunks(cohort, capacity, not factors, len(axes), positions):
        chunk = (block := source.block(chunk, factors)[0]).chunk
        residual = block.y - mean.prior(chunk.x, chunk.design)[:, :, None]
        features = cohort_pass.basis.features(chunk.x) @ axes
        forms = whitened(source.solver(block), residual, features, axes.new_zeros(()))
        pattern, place = (chunk.members < len(cohort)).nonzero(as_tuple=True)
        members = chunk.members[pattern, place]
        terms = forms.matrix[0, pattern].flatten(1), forms.vector[0, pattern, place]
        parts.append(to_numpy(torch.cat([scores[members, None], *terms, present[members]], 1)))
    table = ranks.concatenate(np.concatenate(parts), count)
    ordered = torch.from_numpy(table[np.argsort(table[:, 0], kind="stable"), 1:])
    return list(ordered.split([axes.shape[1] ** 2, axes.shape[1], present.shape[1]], 1))
