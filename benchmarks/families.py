"""Cohorts drawn from each family: the options that fit them, and how latent values are observed."""

import gpytorch
import numpy as np
import pandas as pd
from scipy.special import expit

import magmaclust_torch as mc


def _noisy(g, rng):
    return g + rng.normal(0, 0.3, g.shape)


FAMILIES = {
    "gaussian": ({}, lambda g, rng: 5 + _noisy(g, rng)),
    "student": ({"likelihood": "student"}, lambda g, rng: 5 + g + 0.3 * rng.standard_t(3, g.shape)),
    "poisson": ({"likelihood": "poisson"}, lambda g, rng: rng.poisson(np.exp(g))),
    "negative_binomial": (
        {"likelihood": "negative_binomial"},
        lambda g, rng: rng.poisson(np.exp(g + 1) * rng.gamma(3, 1 / 3, g.shape)),
    ),
    "zero_inflated_poisson": (
        {"likelihood": "zero_inflated_poisson"},
        lambda g, rng: rng.poisson(np.exp(g + 1.5)) * (rng.random(g.shape) > 0.25),
    ),
    "zero_inflated_negative_binomial": (
        {"likelihood": "zero_inflated_negative_binomial"},
        lambda g, rng: (
            rng.poisson(np.exp(g + 2) * rng.gamma(5, 1 / 5, g.shape)) * (rng.random(g.shape) > 0.25)
        ),
    ),
    "bernoulli": ({"likelihood": "bernoulli"}, lambda g, rng: rng.binomial(1, expit(g))),
    "ordinal": (
        {"likelihood": "ordinal"},
        lambda g, rng: 1 + np.searchsorted([-2, -0.5, 0, 2.5], 2 * g + rng.logistic(size=g.shape)),
    ),
    "log": ({"transform": "log"}, lambda g, rng: np.exp(_noisy(g, rng))),
    "sqrt": ({"transform": "sqrt"}, lambda g, rng: (1.5 + _noisy(g, rng)).clip(0) ** 2),
    "logit": (
        {"transform": "logit", "limits": (0, 100)},
        lambda g, rng: 100 * expit(_noisy(g, rng)),
    ),
    "learnt": ({"transform": "learnt"}, lambda g, rng: np.exp(_noisy(g, rng) / 2) - 0.8),
    "limits": ({"limits": (0, 3)}, lambda g, rng: (2 + _noisy(g, rng)).clip(0, 3)),
    "student, log": (
        {"likelihood": "student", "transform": "log"},
        lambda g, rng: np.exp(g + 0.15 * rng.standard_t(4, g.shape)),
    ),
    "poisson, limits": (
        {"likelihood": "poisson", "limits": (None, 6)},
        lambda g, rng: rng.poisson(np.exp(g + 0.5)).clip(0, 6),
    ),
}


def simulate(name, n_individuals, n_points=8, n_clusters=2, seed=0):
    """Draw smooth departures of variance 0.3 from waves, at irregular times from 0 to 10."""
    rng = np.random.default_rng(seed)
    cluster = np.arange(n_individuals)[:, None] % n_clusters
    t = np.sort(rng.uniform(0, 10, (n_individuals, n_points)))
    covariance = 0.3 * np.exp(-((t[:, :, None] - t[:, None]) ** 2) / 32) + 1e-9 * np.eye(n_points)
    own = np.linalg.cholesky(covariance) @ rng.normal(size=(*t.shape, 1))
    y = FAMILIES[name][1](1.3 * np.sin(t / 2 + 2.1 * cluster) + own[..., 0], rng)
    columns = np.broadcast_arrays(1 + np.arange(n_individuals)[:, None], t, y, cluster)
    names = ("ID", "Input", "Output", "Cluster")
    return pd.DataFrame({name: column.ravel() for name, column in zip(names, columns, strict=True)})


def level_model(likelihood, n_clusters=1, **options):
    """Return a model in which clusters and individuals have a level and nothing else."""
    kernels = (gpytorch.kernels.ConstantKernel() for _ in range(2))
    return mc.MagmaClust(n_clusters, *kernels, likelihood=likelihood, **options)
