"""Where a fit begins: first memberships, and a subsample on which to settle them."""

from __future__ import annotations

import math

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from ..data.panel import Panel
from ..data.sampling import by_level, sample_individuals, sample_points
from ..runtime.arrays import to_numpy
from .fit_in_progress import Fit
from .kmeans import k_means, residual_curves

_FRACTION = 1 / 8  # Then the subsample's many iterations cost about two of the cohort's.
_FEWEST, _FEWEST_PER_CLUSTER = 120, 30  # Enough to show a cluster of a few per cent.
_FEWEST_ROWS, _FEWEST_POINTS = 10_000, (50, 120)  # Of all long series together, and of each.
_WORTHWHILE = 1 / 4  # A larger share saves too little.
_K_MEANS_RUNS = 3  # One run in a few splits a cluster and joins two others.


def first_memberships(fit: Fit, init: Tensor | None) -> None:
    """Take `init`, or the nearest prior mean if clusters have their own, or else k-means."""
    mean, cohort, device = fit.processes.mean, fit.latent(), fit.processes.device
    if init is not None:
        fit.set_memberships(init.to(device))
    fit.check()
    if init is not None or mean.n_clusters == 1:
        return
    if mean.names_clusters:
        prior = to_numpy(mean.prior(torch.from_numpy(cohort.grid).to(device)))[:, cohort.grid_index]
        errors = (to_numpy(cohort.y) - prior) / fit.scales.y_std[cohort.output_index()]
        labels = np.add.reduceat(errors**2, cohort.starts, axis=1).argmin(0)
        fit.set_memberships(torch.from_numpy(np.eye(mean.n_clusters)[labels]).to(device))
    else:
        curves = residual_curves(fit)
        fit.set_memberships(k_means(curves, mean.n_clusters, fit.settings.seed, fit, _K_MEANS_RUNS))


@torch.no_grad()
def name_clusters(fit: Fit, may_permute: bool) -> None:
    """Bring clusters that were found without them in line with any known labels, and the logit."""
    if (covariates := fit.processes.covariates) is None:
        return
    if (labelled := known_memberships(fit)) is not None:
        if may_permute and not fit.processes.mean.names_clusters:
            agreement = fit.ranks.add(to_numpy(labelled.T @ fit.memberships))
            order = torch.from_numpy(linear_sum_assignment(-agreement)[1]).to(labelled.device)
            fit.set_memberships(fit.memberships[:, order])
            fit.set_factors(tuple(factor.reordered(order) for factor in fit.factors))
        fit.set_memberships(labelled + (1 - labelled.sum(1, keepdim=True)) * fit.memberships)
    (counts,) = fit.ranks.total(fit.weighted(fit.memberships).sum(0))
    covariates.start_logit(counts / counts.sum())
    fit.invalidate()


def known_memberships(fit: Fit) -> Tensor | None:
    """Return (M, K) ones at the known labels, and zeros in the rows of the others."""
    if (known := fit.cohort.known) is None:
        return None
    table = np.eye(fit.processes.n_clusters + 1)[known.numpy(), :-1]
    return torch.from_numpy(table).to(fit.processes.device)


def subsample(fit: Fit) -> Panel | None:
    """Return a part of the cohort on which to start, if that saves much."""
    return _fewer_individuals(fit) or _shorter_series(fit)


def _fewer_individuals(fit: Fit) -> Panel | None:
    cohort, size = fit.cohort, fit.size
    wanted = max(_FRACTION * size, _FEWEST, _FEWEST_PER_CLUSTER * fit.processes.n_clusters)
    if wanted > _WORTHWHILE * size:
        return None
    count = math.ceil(wanted / size * len(cohort))
    return sample_individuals(cohort, count, by_level(fit.latent(), fit.scales))


def _shorter_series(fit: Fit) -> Panel | None:
    cohort = fit.cohort
    fewest = np.clip(_FEWEST_ROWS / fit.size, *_FEWEST_POINTS)
    shares = np.maximum(_FRACTION, fewest / cohort.lengths)
    kept = fit.ranks.add(shares.clip(max=1) @ cohort.lengths)
    if cohort.schema.n_outputs > 1 or kept > _WORTHWHILE * fit.n_observations:
        return None
    return sample_points(cohort, shares, seed=0)
