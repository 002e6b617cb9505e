"""Individuals as vectors, and k-means on them, for first memberships."""

from __future__ import annotations

import warnings

import numpy as np
import torch
from sklearn.cluster import KMeans
from sklearn.exceptions import ConvergenceWarning

from .._team import Team
from ..data.cohort import Cohort, to_numpy
from ..data.scales import Scales, informative
from .inducing import cover
from .posterior import Posterior

_KNOTS = 16
_BLOCK = 20_000
_CENTRES_PER_CLUSTER = 8


@torch.no_grad()
def residual_curves(cohort: Cohort, posterior: Posterior, scales: Scales, team: Team) -> np.ndarray:
    """Interpolate each individual's departure from the average mean process to common knots.

    Returns (M, knots). Departures, unlike raw values, can be carried beyond an individual's own
    span of inputs; inverse-distance weights do so for any number of inputs.
    """
    used, n_inputs = informative(cohort), len(scales.x_mean)
    knots = cover(used._grid, _KNOTS * n_inputs * len(scales.y_mean), team)
    blocks = torch.from_numpy(used._grid).to(posterior.weights.device).split(_BLOCK)
    centre = to_numpy(torch.cat([posterior.proportions @ posterior.mean(x) for x in blocks]))
    residual = (to_numpy(used.y) - centre[used._grid_index]) / scales.y_spread[used._output_index()]
    owner = cohort.ids.get_indexer(used.ids)[used._owner]

    curves = np.empty((len(cohort), len(knots)))
    for column, knot in enumerate(knots):
        gap = used._grid - knot
        distance = np.square(gap[:, :n_inputs] / scales.x_spread).sum(1)
        weight = ((gap[:, n_inputs:] == 0).all(1) / (distance + 0.01) ** 2)[used._grid_index]
        total = np.bincount(owner, weight, len(cohort))
        curves[:, column] = np.bincount(owner, weight * residual, len(cohort)) / (total + 1e-30)
    return curves


def whitened(curves: np.ndarray, memberships: np.ndarray, team: Team) -> np.ndarray:
    """Shrink the directions in which members of one cluster differ anyway."""
    centres = team.add(memberships.T @ curves) / (team.add(memberships.sum(0))[:, None] + 1e-9)
    residual = curves - memberships @ centres
    spreads, axes = np.linalg.eigh(team.add(residual.T @ residual))
    return curves @ (axes / np.sqrt(spreads.clip(0) + 0.02 * spreads.mean() + 1e-12)) @ axes.T


def k_means(
    points: np.ndarray, n_clusters: int, seed: int, team: Team, n_init: int = 1
) -> np.ndarray:
    """Label the rows of `points` (M, p), whatever their order.

    Ranks pool a fixed number of local centres in place of their rows.
    """
    if team.size == 1:
        return _cluster(points, None, n_clusters, seed, n_init)[0]
    capacity = _CENTRES_PER_CLUSTER * n_clusters
    labels, centres = _cluster(points, None, min(capacity, len(points)), seed, 1)
    sizes = np.bincount(labels, minlength=len(centres))
    pooled = team.concatenate(np.column_stack([sizes, centres]), capacity)
    centres = team.first(_cluster(pooled[:, 1:], pooled[:, 0], n_clusters, seed, n_init)[1])
    return (np.square(centres).sum(1) - 2 * points @ centres.T).argmin(1)


def _cluster(
    points: np.ndarray, weights: np.ndarray | None, n_clusters: int, seed: int, n_init: int
) -> tuple[np.ndarray, np.ndarray]:
    # The draws of k-means++ follow the rows, so put them in an order that IDs cannot change.
    if len(points) < n_clusters:  # Some clusters stay empty.
        return np.arange(len(points)), np.resize(points, (n_clusters, points.shape[1]))
    order = np.argsort(points @ np.cos(np.arange(points.shape[1]) / 7), kind="stable")
    k_means = KMeans(n_clusters, n_init=n_init, random_state=seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # Empty clusters are reported later.
        k_means.fit(points[order], sample_weight=None if weights is None else weights[order])
    return k_means.labels_[np.argsort(order)].astype(np.int64), k_means.cluster_centers_
