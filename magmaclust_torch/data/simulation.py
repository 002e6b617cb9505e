"""Cohorts drawn from the schemes of the MagmaClust paper."""

from __future__ import annotations

from typing import Literal, NamedTuple, get_args

import numpy as np
import pandas as pd

from ..runtime.checks import check_choice, check_count

Scheme = Literal["H00", "Hk0", "H0i", "Hki", "A"]

_GRID_SIZE = 200  # As in the paper.
SLOPES, INTERCEPTS = (-2, 2), (20, 30)
"""The ranges of the line around which each cluster's mean is drawn."""


class Truth(NamedTuple):
    """What made a cohort. Parameters have one entry if they are shared, or else one each."""

    means: np.ndarray
    """(M, n) each individual's mean process at its inputs."""
    mean_kernel: tuple[np.ndarray, np.ndarray]
    """Variances and lengthscales."""
    individual_kernel: tuple[np.ndarray, np.ndarray]
    noise: np.ndarray


def simulate(
    n_individuals: int = 50,
    n_clusters: int | None = None,
    n_points: int = 30,
    common_grid: bool = False,
    seed: int | None = 0,
    *,
    scheme: Scheme = "H00",
    grid_size: int | None = _GRID_SIZE,
) -> pd.DataFrame:
    """Draw a cohort with inputs in [0, 10].

    Args:
        n_individuals: The size of the cohort.
        n_clusters: By default 3. Scheme A has 4, and always a common, regular grid.
        n_points: Observations of each individual.
        common_grid: Whether everybody is measured at the same inputs.
        seed: Seeds a generator of its own; None draws a fresh one.
        scheme: A hypothesis of the paper ("H00", "Hk0", "H0i", "Hki") or its Scheme "A".
        grid_size: The number of inputs from which each individual's are drawn (at least
            `n_points` are used); None makes every input distinct.

    Returns:
        A frame with columns ID, Input, Output and the true Cluster.

    Examples:
        >>> import magmaclust_torch as mc
        >>> mc.simulate(n_individuals=20, n_clusters=2, n_points=8).shape
        (160, 4)
    """
    check_choice("scheme", scheme, get_args(Scheme))
    if n_clusters is None:
        n_clusters = 4 if scheme == "A" else 3
    check_count("n_individuals", n_individuals)
    check_count("n_clusters", n_clusters)
    check_count("n_points", n_points)
    if grid_size is not None:
        check_count("grid_size", grid_size)
    if scheme == "A" and n_clusters > 4:
        raise ValueError(f"Scheme A defines 4 clusters, not {n_clusters}. Ask for at most 4.")

    rng = np.random.default_rng(seed)
    if scheme == "A":
        clusters = rng.integers(n_clusters, size=n_individuals)
        return _frame(*_scheme_a(rng, clusters, n_points), clusters)
    return from_model(rng, n_individuals, n_clusters, n_points, common_grid, scheme, grid_size)[0]


def from_model(
    rng: np.random.Generator,
    n_individuals: int,
    n_clusters: int,
    n_points: int,
    common_grid: bool,
    scheme: Scheme = "H00",
    grid_size: int | None = _GRID_SIZE,
) -> tuple[pd.DataFrame, Truth]:
    """Draw a cohort under one of the paper's hypotheses, and tell what made it."""
    clusters = rng.integers(n_clusters, size=n_individuals)
    x = _inputs(rng, 1 if common_grid else n_individuals, n_points, grid_size)

    slope = rng.uniform(*SLOPES, n_clusters)[clusters, None]
    intercept = rng.uniform(*INTERCEPTS, n_clusters)[clusters, None]
    mean_kernel = _kernel_parameters(rng, n_clusters if scheme[1] == "k" else 1)
    variance, scale = (values[clusters % len(values)] for values in mean_kernel)
    weights = rng.normal(size=(n_clusters, 40))[clusters]
    means = intercept + slope * x + _draw(weights, x, variance, scale)

    count = n_individuals if scheme[2] == "i" else 1
    individual_kernel, noise = _kernel_parameters(rng, count), rng.uniform(0, 0.1, count)
    departures = _draw(rng.normal(size=(n_individuals, 40)), x, *individual_kernel)
    departures = departures + np.sqrt(noise[:, None]) * rng.normal(size=departures.shape)
    return _frame(x, means + departures, clusters), Truth(
        means, mean_kernel, individual_kernel, noise
    )


def _frame(x: np.ndarray, y: np.ndarray, clusters: np.ndarray) -> pd.DataFrame:
    n_individuals, n_points = y.shape
    return pd.DataFrame(
        {
            "ID": np.repeat(np.arange(1, n_individuals + 1), n_points),
            "Input": np.broadcast_to(x, y.shape).ravel(),
            "Output": y.ravel(),
            "Cluster": np.repeat(clusters, n_points),
        }
    )


def _scheme_a(
    rng: np.random.Generator, clusters: np.ndarray, n_points: int
) -> tuple[np.ndarray, np.ndarray]:
    x = np.linspace(0, 10, n_points)
    level = rng.uniform()
    peak, height = np.array([[2.5, 7.5, 2.5, 7.5], [0.5, 0.5, 1, 1]])[:, clusters, None]
    y = level + height * (1 - level) * np.maximum(2.5 - np.abs(x - peak), 0)
    return x, y + rng.normal(scale=0.05, size=y.shape)


def _inputs(rng: np.random.Generator, rows: int, n_points: int, size: int | None) -> np.ndarray:
    if size is None:
        return np.sort(rng.uniform(0, 10, (rows, n_points)))
    grid = rng.uniform(0, 10, max(size, n_points))
    return np.sort(grid[rng.random((rows, len(grid))).argpartition(n_points - 1)[:, :n_points]])


def _kernel_parameters(rng: np.random.Generator, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Return variances and lengthscales."""
    return np.exp(rng.uniform(0, 3, size)), np.exp(rng.uniform(0, 1, size) / 2)


def _draw(
    weights: np.ndarray, x: np.ndarray, variance: np.ndarray, scale: np.ndarray
) -> np.ndarray:
    """Evaluate at `x` (M, n) the RBF processes that standard normal `weights` (M, 40) stand for.

    White noise smoothed by a Gaussian is such a process. Bumps half a lengthscale apart give its
    covariance to 1e-8, at any inputs and without factorising anything.
    """
    position = (x - 5) / scale[:, None]
    values = np.zeros(np.broadcast_shapes(position.shape, (len(weights), 1)))
    for centre, weight in zip(np.arange(-20, 20) / 2 + 0.25, weights.T, strict=True):
        values += weight[:, None] * np.exp(-np.square(position - centre))
    return values * np.sqrt(variance[:, None] / np.sqrt(2 * np.pi))
