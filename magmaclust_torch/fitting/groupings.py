"""Other ways to group the individuals, compared at fixed parameters.

EM cannot split one cluster and merge two others, because every step toward that lowers the bound.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

import numpy as np
import torch

from ..core.sums import Sums
from ..inference.cohort_pass import CohortPass
from ..inference.local_factors.interface import have_latent_marginals
from ..runtime.arrays import to_numpy
from ..starts.kmeans import whitened
from .fit_in_progress import SWEEPS, Fit
from .kmeans import k_means, residual_curves
from .merging import merge
from .random_starts import best_random_start, differ

Proposals = Callable[[Fit, CohortPass, np.random.Generator], Iterator[Sums]]
"""Yields the sums of some groupings."""

_PIECES = 3  # For each cluster wanted: enough that few pieces straddle two true clusters.
_BATCH = 32  # Random starts for each of `n_init`; they cost about as much as one cut.


def cuts(fit: Fit, cohort_pass: CohortPass, rng: np.random.Generator) -> Iterator[Sums]:
    """Cut the cohort into too many pieces by k-means, and merge those that are least apart.

    Every other cut ignores the directions in which members of a cluster differ anyway.
    """
    curves, size = residual_curves(fit), fit.processes.n_clusters
    views = curves, whitened(curves, to_numpy(fit.memberships), fit.ranks)
    # Clusters with prior means of their own cannot be merged.
    count = size if fit.processes.mean.names_clusters else max(min(_PIECES * size, fit.size), size)
    for index in range(fit.settings.n_starts - 1):
        sums = cohort_pass.sums(k_means(views[index % 2], count, int(rng.integers(2**32)), fit))
        for _ in range(2):  # So that the pieces are the model's, and not those of k-means.
            memberships, sums, _ = cohort_pass.sweep(sums)
        yield cohort_pass.sums(merge(memberships, sums, size, fit.ranks))


def random_starts(fit: Fit, cohort_pass: CohortPass, rng: np.random.Generator) -> Iterator[Sums]:
    """Take the best of a batch of random starts."""
    if fit.processes.mean.names_clusters:  # An individual's terms then differ by cluster.
        yield from cuts(fit, cohort_pass, rng)
    else:
        count = _BATCH * (fit.settings.n_starts - 1)
        yield best_random_start(cohort_pass, fit.memberships, count, rng)


@torch.no_grad()
def regroup(fit: Fit, proposals: Proposals, allowance: float = 0.0, stream: int = 0) -> bool:
    """Take the best of some other groupings if it is better, and return whether there was one.

    One with other clusters may be worse by `allowance` nats. Each `stream` has its own draws.
    """
    cohort_pass, bound = _for_any_grouping(fit)
    better = bound + fit.margin
    best, floor = None, better - allowance
    rng = np.random.default_rng([fit.settings.seed % 2**32, len(fit.history), stream])
    for sums in proposals(fit, cohort_pass, rng):
        reached = -math.inf
        for _ in range(SWEEPS):
            memberships, sums, _ = cohort_pass.sweep(sums)
            previous, reached = reached, float(sums.bound())
            # Stop once it has settled, or gains too slowly to catch up.
            if not reached - previous > max(fit.margin, (better - reached) / SWEEPS):
                break
        if reached > floor and (
            reached > better or differ(memberships, fit.memberships, fit.ranks)
        ):
            best, floor = memberships, reached
    if best is not None:
        fit.invalidate()  # A move that was undone may have left the graph stale.
        fit.set_memberships(best)
        if have_latent_marginals(cohort_pass.factors):
            fit.set_factors(cohort_pass.factors)
            with torch.enable_grad():
                fit.e_step()
    return best is not None


def _for_any_grouping(fit: Fit) -> tuple[CohortPass, float]:
    """Return a pass that suits any number of clusters, and the present grouping's bound on it."""
    if not have_latent_marginals(fit.factors):
        return fit.cohort_pass, fit.bound()
    owner = torch.from_numpy(np.append(fit.rows.owner, 0)).to(fit.processes.device)
    labels = fit.memberships.argmax(1)[owner]
    cohort_pass = CohortPass.run(fit.layout, tuple(factor.pooled(labels) for factor in fit.factors))
    return cohort_pass, float(cohort_pass.sweep(cohort_pass.sums(fit.memberships)).sums.bound())
