"""A simulated trial with covariates, whose clusters overlap."""

import numpy as np
import pandas as pd
from scipy.special import expit

OPTIONS = {
    "individual_kernel": "constant",
    "membership": "age + sex",
    "effects": "sex",
    "cluster_effects": "dose",
}
# By part, term and true cluster; log odds are those of the rising cluster against the flat one.
TRUTH = {
    ("membership", "Intercept", 1): -3.4,
    ("membership", "age", 1): 0.05,
    ("membership", "sex[T.m]", 1): 0.6,
    ("effects", "sex[T.m]", None): 0.5,
    ("cluster_effects", "dose", 0): 0.2,
    ("cluster_effects", "dose", 1): 0.7,
    ("hyperparameters", "individual.constant.constant", None): 0.64,
    ("hyperparameters", "individual.likelihood.noise", None): 1.0,
}
NESTED_TRUTH = {"arm[T.drug]": 0.5, "age": 0.02, "dose": 0.4}
GAIN = 1.0
"""Of a later outcome, in the rising cluster."""


def simulate(size: int = 250, seed: int = 0, slope: float = 0.45) -> pd.DataFrame:
    """Return five visits each, with the true `Cluster` and a `later` outcome."""
    rng, x = np.random.default_rng(seed), np.arange(5.0)
    age, is_male = rng.normal(55, 12, (size, 1)), rng.random((size, 1)) < 0.5
    rises = rng.random((size, 1)) < expit(-3.4 + 0.05 * age + 0.6 * is_male)
    dose = rng.normal(size=(size, 5))
    y = rises * slope * (x + 1) + 0.5 * is_male + np.where(rises, 0.7, 0.2) * dose
    y = y + rng.normal(0, 0.8, (size, 1)) + rng.normal(size=(size, 5))
    columns = {
        "ID": np.arange(1, size + 1)[:, None],
        "Input": x,
        "Output": y,
        "age": age,
        "sex": np.where(is_male, "m", "f"),
        "dose": dose,
        "later": GAIN * rises + rng.normal(size=(size, 1)),
        "Cluster": rises.astype(int),
    }
    return pd.DataFrame({name: np.broadcast_to(v, y.shape).ravel() for name, v in columns.items()})


def in_centres(seed: int, sizes: np.ndarray, n_treated: int, slope: float = 0.8) -> pd.DataFrame:
    """Return two clusters in centres of these sizes, the first of which are all given a drug.

    Centres differ in level, in their response to the dose, and in their share of each cluster.
    """
    rng, x, count = np.random.default_rng(seed), np.arange(5.0), len(sizes)
    centre = np.arange(count).repeat(sizes)[:, None]
    level, response, odds = rng.normal(0, [[0.7], [0.1], [0.5]], (3, count))[:, centre]
    age, dose = rng.normal(55, 12, centre.shape), rng.normal(size=(len(centre), 5))
    rises = rng.random(centre.shape) < expit(odds)
    y = rises * slope * (x + 1) + 0.5 * (centre < n_treated) + 0.02 * age + (0.4 + response) * dose
    y = y + level + rng.normal(0, 0.8, centre.shape) + rng.normal(size=dose.shape)
    columns = {"ID": np.arange(len(centre))[:, None], "Input": x, "Output": y, "centre": centre}
    columns |= {"arm": np.where(centre < n_treated, "drug", "control"), "age": age, "dose": dose}
    return pd.DataFrame({name: np.broadcast_to(v, y.shape).ravel() for name, v in columns.items()})


def share() -> float:
    """Return the rising cluster's share of the population."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(30)
    chances = expit(-3.4 + 0.05 * (55 + 12 * nodes) + np.array([[0], [0.6]]))
    return float(chances.mean(0) @ weights / weights.sum())


def against_truth(model) -> pd.DataFrame:
    """Return the rows of the coefficients whose `truth` is known."""
    table, rising = model.coefficients(), int(model.mean_processes([4.0]).mean.argmax())
    rows = []
    for (part, term, cluster), truth in (TRUTH | {("proportions", "share", 1): share()}).items():
        own = table[(table["part"] == part) & (table["term"] == term)]
        if part == "membership":
            truth = truth if rising == 1 else -truth
        elif cluster is not None:
            own = own[own["cluster"] == (rising if cluster else 1 - rising)]
        rows.append(own.assign(cluster=cluster, truth=truth))
    return pd.concat(rows, ignore_index=True)
