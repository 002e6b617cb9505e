"""Forecasts that are told how a simulated cohort was made, which no fit can expect to beat."""

import numpy as np
from scipy.special import softmax
from scipy.stats import multivariate_normal

from magmaclust_torch.data.simulation import INTERCEPTS, SLOPES, from_model

TOLD = ("parameters and training labels", "parameters and mean processes")


def scores(
    seed: int, n_training: int, n_new: int, n_observed: int, n_clusters: int = 3, n_points: int = 30
) -> list[tuple[float, float]]:
    """Return the MSE and WCIC of two forecasts of the cohort that `simulate` draws from `seed`.

    The first knows the true parameters and the training labels, and must estimate the mean
    processes. The second knows those too.
    """
    rng = np.random.default_rng(seed)
    frame, truth = from_model(rng, n_training + n_new, n_clusters, n_points, common_grid=True)
    x, y = frame["Input"].to_numpy()[:n_points], frame["Output"].to_numpy().reshape(-1, n_points)
    clusters = frame["Cluster"].to_numpy()[::n_points]
    own = _rbf(x, *truth.individual_kernel) + truth.noise * np.eye(n_points)
    # The random line enters by its mean and covariance.
    centre = np.mean(INTERCEPTS) + np.mean(SLOPES) * x
    line = (np.ptp(INTERCEPTS) ** 2 + np.ptp(SLOPES) ** 2 * np.outer(x, x)) / 12
    prior = _rbf(x, *truth.mean_kernel) + line

    estimated, known = [], []
    for cluster in range(n_clusters):
        members = y[:n_training][clusters[:n_training] == cluster]
        gain = np.linalg.solve(prior + own / len(members), prior).T
        estimated.append((centre + gain @ (members.mean(0) - centre), own + prior - gain @ prior))
        known.append((truth.means[clusters == cluster][0], own))
    return [_score(y[n_training:], n_observed, gaussians) for gaussians in (estimated, known)]


def _rbf(x: np.ndarray, variance: np.ndarray, scale: np.ndarray) -> np.ndarray:
    return variance * np.exp(-np.square((x[:, None] - x) / scale) / 2)


def _score(y: np.ndarray, n: int, gaussians: list) -> tuple[float, float]:
    """Forecast the rows of `y` from their first `n` values, under equally likely `gaussians`."""
    densities, errors, inside = [], [], []
    for mean, covariance in gaussians:
        densities.append(multivariate_normal(mean[:n], covariance[:n, :n]).logpdf(y[:, :n]))
        gain = np.linalg.solve(covariance[:n, :n], covariance[:n, n:])
        errors.append(y[:, n:] - mean[n:] - (y[:, :n] - mean[:n]) @ gain)
        variance = np.diag(covariance[n:, n:] - covariance[n:, :n] @ gain)
        inside.append(np.abs(errors[-1]) < 1.96 * np.sqrt(variance))
    weights = softmax(densities, axis=0)[..., None]
    return np.square((weights * errors).sum(0)).mean(), (weights * inside).sum(0).mean()
