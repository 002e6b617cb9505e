"""First memberships, and better ones when EM has settled in a local optimum."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from .._team import Team
from ..data.cohort import Cohort, to_numpy
from ..data.scales import Scales
from .curves import k_means, residual_curves, whitened
from .em import EM
from .posterior import Posterior
from .sums import Gaussian, Sums

_FRAGMENTS = 3
"""A challenger starts with this many times the clusters wanted."""


def first_memberships(em: EM, scales: Scales, seed: int) -> Tensor:
    """Return (M, K): the nearest prior mean if clusters have their own, or else k-means."""
    mean, cohort = em.processes.mean, em.cohort
    if mean.n_clusters == 1:
        return em.memberships
    if mean.names_clusters:
        prior = to_numpy(mean.prior(torch.from_numpy(cohort._grid).to(em.processes.device)))
        errors = (to_numpy(cohort.y) - prior[:, cohort._grid_index]) / scales.y_spread[
            cohort._output_index()
        ]
        labels = np.add.reduceat(errors**2, cohort._starts, axis=1).argmin(0)
    else:
        labels = k_means(_curves(em, scales), mean.n_clusters, seed, em.team, n_init=3)
    return _one_hot(labels, mean.n_clusters, em)


def challenge(em: EM, scales: Scales, n_starts: int, seed: int, margin: float) -> bool:
    """Try other starts at the present parameters; keep one that gains `margin` nats, if any.

    EM cannot split one cluster and merge two others, because every step toward that lowers the
    bound. So each start cuts the cohort into too many clusters, and merges those that the bound
    least wants apart. This also refills a cluster that has emptied.
    """
    size, best = em.processes.n_clusters, None
    evaluation, score = em.evaluation, em.bound() + margin
    curves = _curves(em, scales)
    views = (curves, whitened(curves, to_numpy(em.memberships), em.team))
    # Clusters with parameters of their own cannot be cut up and merged.
    own = em.processes.mean.names_clusters or any(p.per_cluster for p in em.processes)
    count = size if own else max(min(_FRAGMENTS * size, int(em.team.add(len(curves)))), size)
    with torch.no_grad():
        for index in range(n_starts):
            labels = k_means(views[index % 2], count, (seed + index) % 2**32, em.team)
            memberships = _one_hot(labels, count, em)
            sums = evaluation.sums(memberships)
            for _ in range(2):
                memberships, sums = evaluation.sweep(sums)
            sums = evaluation.sums(_merge(memberships, sums, size, em.team))
            reached = -math.inf
            for _ in range(10):
                memberships, sums = evaluation.sweep(sums)
                previous, reached = reached, float(sums.bound())
                # Stop once it has settled, or gains too slowly to catch up.
                if not reached - previous > max(margin / 2, (score - reached) / 10):
                    break
            if reached > score:
                best, score = memberships, reached
    if best is not None:
        em.assign(best)
    return best is not None


def subsample(cohort: Cohort, scales: Scales, fraction: float) -> Cohort:
    """Return individuals at even steps through the cohort's levels."""
    return cohort._individuals(evenly(by_level(cohort, scales), math.ceil(fraction * len(cohort))))


def evenly(positions: np.ndarray, count: int) -> np.ndarray:
    """Return at most `count` of `positions`, at even steps."""
    count = min(count, len(positions))
    return positions[((np.arange(count) + 0.5) * len(positions) / count).astype(int)]


def by_level(cohort: Cohort, scales: Scales) -> np.ndarray:
    """Order the individuals by their mean output, which neither IDs nor units can change."""
    output = cohort._output_index()
    y = (to_numpy(cohort.y) - scales.y_mean[output]) / scales.y_spread[output]
    x = (to_numpy(cohort.x[:, 0]) - scales.x_mean[0]) / scales.x_spread[0]
    # The wobble tells apart individuals whose rounded values have the same mean.
    level = np.add.reduceat(y + np.sin(x + y) / 100, cohort._starts) / cohort._lengths
    return np.argsort(level, kind="stable")


@torch.no_grad()
def _curves(em: EM, scales: Scales) -> np.ndarray:
    posterior = Posterior(em.evaluation.basis, em.sums)
    return residual_curves(em.cohort, posterior, scales, em.team)


def _one_hot(labels: np.ndarray, count: int, em: EM) -> Tensor:
    return torch.from_numpy(np.eye(count)[labels]).to(em.processes.device)


def _merge(memberships: Tensor, sums: Sums, n_clusters: int, team: Team) -> Tensor:
    """Join the two clusters whose union costs the bound least, until `n_clusters` are left."""
    precision, shift, counts = sums.precision.clone(), sums.shift.clone(), sums.counts.clone()
    memberships = memberships.clone()

    def worth(precision: Tensor, shift: Tensor, counts: Tensor, memberships: Tensor) -> Tensor:
        (certainty,) = team.total(torch.xlogy(memberships, memberships).sum(0))
        return Gaussian(precision, shift).log_normaliser + torch.xlogy(counts, counts) - certainty

    def gains(i: Tensor, j: Tensor) -> Tensor:
        pooled = memberships[:, i] + memberships[:, j]
        union = worth(
            precision[i] + precision[j], shift[i] + shift[j], counts[i] + counts[j], pooled
        )
        # Empty clusters go first, so that those that remain have members.
        return union - own[i] - own[j] + 1e12 * (torch.minimum(counts[i], counts[j]) < 0.01)

    own = worth(precision, shift, counts, memberships)
    alive = list(range(len(counts)))
    table = own.new_full((len(own), len(own)), -torch.inf)
    index = torch.arange(len(own), device=own.device)
    for row in alive[:-1] if len(alive) > n_clusters else ():
        table[row, row + 1 :] = gains(index[row, None], index[row + 1 :])
    while len(alive) > n_clusters:
        kept, gone = divmod(int(table.nan_to_num(-1e300, neginf=-torch.inf).argmax()), len(own))
        alive.remove(gone)
        for term in (precision, shift, counts, memberships.T):
            term[kept] += term[gone]
        one = index[kept, None]
        own[one] = worth(precision[one], shift[one], counts[one], memberships[:, one])
        table[gone], table[:, gone], table[:, kept] = -torch.inf, -torch.inf, -torch.inf
        others = index[[cluster for cluster in alive if cluster != kept]]
        table[kept, others] = gains(one, others)
    return memberships[:, alive]
