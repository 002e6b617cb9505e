"""Individuals as vectors, and k-means on them, for first memberships."""

from __future__ import annotations

import numpy as np
import torch
from scipy.cluster.vq import kmeans2
from sklearn.cluster import KMeans, kmeans_plusplus
from torch import Tensor

from ..data.grid import cover
from ..data.scales import informative
from ..runtime.arrays import to_numpy
from ..runtime.ranks import Ranks
from ..runtime.warn import ignoring
from ..starts.kmeans import KNOTS, interpolated
from .fit_in_progress import Fit

_CENTRES_PER_CLUSTER = 8  # What a rank sends in place of its rows.
_ROUGH_STEPS = 10  # Of k-means, where the E-step will refine its pieces anyway.
_BLOCK = 20_000  # Inputs whose features are held at once.


@torch.no_grad()
def residual_curves(fit: Fit) -> np.ndarray:
    """Interpolate each individual's departure from the average mean process to common knots.

    Returns (M, knots). Departures, unlike raw values, can be carried beyond an individual's own
    span of inputs.
    """
    cohort, posterior, scales, ranks = fit.latent(), fit.posterior(), fit.scales, fit.ranks
    used, n_inputs = informative(cohort), len(scales.x_mean)
    knots = cover(used.grid, KNOTS * n_inputs * len(scales.y_mean), ranks)
    blocks = torch.from_numpy(used.grid).to(fit.processes.device).split(_BLOCK)
    centre = to_numpy(torch.cat([posterior.proportions @ posterior.mean(x) for x in blocks]))
    residual = (to_numpy(used.y) - centre[used.grid_index]) / scales.y_std[used.output_index()]
    owner = cohort.ids.get_indexer(used.ids)[used.owner]

    return interpolated(residual, used.grid, used.grid_index, owner, len(cohort), knots, scales)


def k_means(points: np.ndarray, count: int, seed: int, fit: Fit, n_init: int = 1) -> Tensor:
    """Return memberships (M, `count`) for the rows of `points` (M, p), whatever their order."""
    labels = _labels(points, count, seed % 2**32, fit.ranks, n_init)
    return torch.from_numpy(np.eye(count)[labels]).to(fit.processes.device)


def _labels(
    points: np.ndarray, n_clusters: int, seed: int, ranks: Ranks, n_init: int
) -> np.ndarray:
    """Return (M,) for `points` (M, p). Ranks pool some local centres in place of their rows."""
    if ranks.size == 1:
        return _cluster(points, None, n_clusters, seed, n_init)[0]
    capacity = _CENTRES_PER_CLUSTER * n_clusters
    labels, centres = _cluster(points, None, min(capacity, len(points)), seed, 1)
    sizes = np.bincount(labels, minlength=len(centres))
    pooled = ranks.concatenate(np.column_stack([sizes, centres]), capacity)
    centres = ranks.first(_cluster(pooled[:, 1:], pooled[:, 0], n_clusters, seed, n_init)[1])
    return (np.square(centres).sum(1) - 2 * points @ centres.T).argmin(1)


def _cluster(
    points: np.ndarray, weights: np.ndarray | None, n_clusters: int, seed: int, n_init: int
) -> tuple[np.ndarray, np.ndarray]:
    # The draws of k-means++ follow the rows, so put them in an order that IDs cannot change.
    if len(points) < n_clusters:  # Some clusters stay empty.
        return np.arange(len(points)), np.resize(points, (n_clusters, points.shape[1]))
    order = np.argsort(points @ np.cos(np.arange(points.shape[1]) / 7), kind="stable")
    # Empty clusters are reported later.
    with ignoring(text="One of the clusters is empty|Number of distinct clusters"):
        if weights is None and n_init == 1:  # A rough run, without the overhead of `KMeans`.
            first = kmeans_plusplus(points[order], n_clusters, random_state=seed)[0]
            centres, labels = kmeans2(points[order], first, _ROUGH_STEPS, minit="matrix")
        else:
            ordered_weights = None if weights is None else weights[order]
            kmeans = KMeans(n_clusters, n_init=n_init, random_state=seed).fit(
                points[order], None, ordered_weights
            )
            centres, labels = kmeans.cluster_centers_, kmeans.labels_
    return labels[np.argsort(order)].astype(np.int64), centres
