"""Other ways to group the individuals, compared at fixed parameters.

EM cannot split one cluster and merge two others, because every step toward that lowers the bound.
So a grouping starts with too many clusters, and merges those that the bound least wants apart.
"""

from __future__ import annotations

import math
from enum import Enum, auto

import numpy as np
import torch
from torch import Tensor

from ..data.arrays import to_numpy
from ..inference.cohort_pass import CohortPass
from ..inference.local_factors.interface import have_latent_marginals
from ..runtime.ranks import Ranks
from .fit_in_progress import SWEEPS, Fit
from .kmeans import centres_of, k_means, residual_curves, whitened
from .merging import merge
from .settings import AUTO_STARTS

_PIECES = 3  # For each cluster wanted: enough that few pieces straddle two true clusters.
_SETTLING_SWEEPS = 2  # Before merging, so that the pieces are the model's and not k-means'.
_ALLOWANCE = 0.01  # Nats per observation that a grouping can gain once the parameters suit it.
_DIFFERENT = 0.15  # The share of a cluster's members that must change for it to be another.


class View(Enum):
    """How the individuals are cut into pieces."""

    CURVES = auto()  # By k-means on their curves.
    WITHIN = auto()  # Likewise, less the directions in which members of a cluster differ anyway.
    TOTAL = auto()  # Likewise, with all directions made equal, so that levels do not decide.
    HALVES = auto()  # Each cluster in two, across the direction in which it is widest.
    ODD_LEVELS = auto()  # As they are, but the furthest from their clusters stand alone.
    ODD_SHAPES = auto()  # Likewise, by the distance of WITHIN.


@torch.no_grad()
def regroup(fit: Fit, *views: View, allowance: float = _ALLOWANCE) -> bool:
    """Take the best of some other groupings if it is better, and return whether there was one.

    On a small cohort it may be worse by `allowance` nats per observation.
    """
    count = max(len(views) + fit.settings.n_starts - AUTO_STARTS, 1)
    seed = fit.settings.seed + len(fit.history) * count + 1
    views = (*views, *(View.CURVES, View.WITHIN) * count)[:count]
    cohort_pass, bound = _for_any_grouping(fit)
    better = floor = bound + fit.margin
    if fit.is_small:
        floor -= allowance * fit.n_observations
    best, curves = None, residual_curves(fit)
    for index, view in enumerate(views):
        memberships = _pieces(fit, curves, view, seed + index)
        sums = cohort_pass.sums(memberships)
        for _ in range(_SETTLING_SWEEPS):
            memberships, sums, _ = cohort_pass.sweep(sums)
        sums = cohort_pass.sums(merge(memberships, sums, fit.processes.n_clusters, fit.ranks))
        reached = -math.inf
        for _ in range(SWEEPS):
            memberships, sums, _ = cohort_pass.sweep(sums)
            previous, reached = reached, float(sums.bound())
            # Stop once it has settled, or gains too slowly to catch up.
            if not reached - previous > max(fit.margin / 2, (floor - reached) / SWEEPS):
                break
        if reached > floor and (
            reached > better or differ(memberships, fit.memberships, fit.ranks)
        ):
            best, floor = memberships, reached
    if best is not None:
        fit.set_memberships(best)
        if have_latent_marginals(cohort_pass.factors):
            fit.set_factors(cohort_pass.factors)
            with torch.enable_grad():
                fit.e_step()
    return best is not None


def differ(first: Tensor, second: Tensor, ranks: Ranks) -> bool:
    """Whether one of two groupings (M, K) has a cluster that the other lacks."""
    moved, sizes = ranks.total(
        torch.cdist(first.T, second.T, p=1), first.sum(0)[:, None] + second.sum(0)
    )
    distance = moved / (sizes + 0.5)  # Two empty clusters are alike.
    return bool(max(distance.amin(0).max(), distance.amin(1).max()) > _DIFFERENT)


def _for_any_grouping(fit: Fit) -> tuple[CohortPass, float]:
    """Return a pass that suits any number of clusters, and the present grouping's bound on it."""
    if not have_latent_marginals(fit.factors):
        return fit.cohort_pass, fit.bound()
    owner = torch.from_numpy(np.append(fit.cohort.owner, 0)).to(fit.processes.device)
    labels = fit.memberships.argmax(1)[owner]
    cohort_pass = CohortPass.run(fit.layout, tuple(factor.pooled(labels) for factor in fit.factors))
    return cohort_pass, float(cohort_pass.sweep(cohort_pass.sums(fit.memberships)).sums.bound())


def _pieces(fit: Fit, curves: np.ndarray, view: View, seed: int) -> Tensor:
    memberships, ranks = to_numpy(fit.memberships), fit.ranks
    size = count = memberships.shape[1]
    if not fit.processes.mean.names_clusters:  # Those cannot be cut up and merged.
        count = max(min(_PIECES * size, int(ranks.add(len(curves)))), size)
    if view in (View.WITHIN, View.ODD_SHAPES):
        curves = whitened(curves, memberships, ranks)
    elif view is View.TOTAL:
        curves = whitened(curves, np.ones((len(curves), 1)), ranks)
    if view in (View.CURVES, View.WITHIN, View.TOTAL) or count == size:
        return k_means(curves, count, seed, fit)
    residual = curves - memberships @ centres_of(curves, memberships, ranks)
    if view is View.HALVES:
        scatter = ranks.add([(residual.T * weights) @ residual for weights in memberships.T])
        upper = memberships * (residual @ np.linalg.eigh(scatter)[1][..., -1].T > 0)
        return torch.from_numpy(np.c_[upper, memberships - upper]).to(fit.memberships)
    distance = np.square(residual).sum(1)
    local_rows = np.arange(size + ranks.rank, count, ranks.size)[: len(curves)]
    pieces = np.pad(memberships, ((0, 0), (0, count - size)))
    pieces[np.argsort(-distance, kind="stable")[: len(local_rows)]] = np.eye(count)[local_rows]
    return torch.from_numpy(pieces).to(fit.memberships)
