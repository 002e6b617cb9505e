"""Individuals as vectors, and k-means on them."""

from __future__ import annotations

import numpy as np
from scipy.cluster.vq import kmeans2

from ..runtime.ranks import Ranks
from ..runtime.warn import ignoring
from .scales import Scales

KNOTS = 16
"""For each input and output: enough to tell shapes apart."""
_SAMPLE = 2000  # Individuals of each rank.
_SMOOTHING = 0.01  # A squared distance, in spreads, within which observations weigh alike.
_RIDGE = 0.02  # Of the mean variance, so that whitening does not blow up empty directions.


def interpolated(
    residual: np.ndarray,
    grid: np.ndarray,
    index: np.ndarray,
    owner: np.ndarray,
    size: int,
    knots: np.ndarray,
    scales: Scales,
) -> np.ndarray:
    """Carry the residuals (T,) of `size` owners, at the inputs `grid[index]`, to common `knots`.

    Returns (size, knots). Inverse-distance weights serve for any number of inputs.
    """
    n_inputs = len(scales.x_mean)
    curves = np.empty((size, len(knots)))
    output = grid[index, -1] if grid.shape[1] > n_inputs else np.zeros(len(index))
    wanted = knots[:, n_inputs:].sum(1)
    for value in np.unique(wanted):
        rows = np.flatnonzero(output == value)
        places, own = np.unique(index[rows], return_inverse=True)
        x, owners, values = grid[places, :n_inputs], owner[rows], residual[rows]
        for column in np.flatnonzero(wanted == value):
            distance = np.square((x - knots[column, :n_inputs]) / scales.x_std).sum(1)
            weight = (1 / (distance + _SMOOTHING) ** 2)[own]
            total = np.bincount(owners, weight, size)
            curves[:, column] = np.bincount(owners, weight * values, size) / (total + 1e-30)
    return curves


def centres_of(curves: np.ndarray, memberships: np.ndarray, ranks: Ranks) -> np.ndarray:
    """Return (K, knots) each cluster's mean curve."""
    return ranks.add(memberships.T @ curves) / (ranks.add(memberships.sum(0))[:, None] + 1e-9)


def whitened(curves: np.ndarray, memberships: np.ndarray, ranks: Ranks) -> np.ndarray:
    """Shrink the directions in which members of one cluster differ anyway."""
    residual = curves - memberships @ centres_of(curves, memberships, ranks)
    eigenvalues, axes = np.linalg.eigh(ranks.add(residual.T @ residual))
    return (
        curves
        @ (axes / np.sqrt(eigenvalues.clip(0) + _RIDGE * eigenvalues.mean() + 1e-12))
        @ axes.T
    )


def nearest_centres(points: np.ndarray, count: int, seed: int, ranks: Ranks) -> np.ndarray:
    """Return (M,) labels for `points` (M, p), by one k-means of a sample from all ranks."""
    pooled = ranks.concatenate(points[:: len(points) // _SAMPLE + 1])
    with ignoring(text="One of the clusters is empty|invalid value"):
        centres = kmeans2(pooled, count, minit="++", rng=seed)[0]
    return (np.square(centres).sum(1) - 2 * points @ centres.T).argmin(1)
