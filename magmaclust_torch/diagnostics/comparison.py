"""Clusters against a variable that was not in the model, corrected for misclassification.

A plain table by likeliest cluster blurs the differences, because some members belong elsewhere.
The method of Bolck, Croon and Hagenaars (2004) weights each individual by the inverse of the matrix
of misclassification, and takes robust standard errors (Vermunt, 2010).
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc, fdtrc, stdtrit

from ..covariates.categories import codes_in, distinct
from ..data.ids import from_json
from ..data.lookup import all_rows, baseline_column, whose
from ..inference.state import State
from ..prediction.forecaster import Forecaster
from ..runtime.ranks import Ranks
from ..runtime.warn import warn
from .classification import as_fitted
from .sandwich import Centres, Sandwich

_MOST_CATEGORIES = 30
_WORST_CONDITION = 1e3  # Of the misclassification, past which its inverse only amplifies noise.


def compare(classified: Forecaster, state: State, variable: Any, level: float) -> pd.DataFrame:
    """Return what `MagmaClust.compare` does."""
    cohort, ids, covariates = classified.cohort, classified.ids, classified.processes.covariates
    assert cohort is not None
    is_given = isinstance(variable, pd.Series)
    name = (variable.name or "variable") if is_given else variable
    tables = [variable.to_frame(name)] if is_given else all_rows(cohort)
    column = baseline_column(tables, name, ids, "variable")
    weights = np.ones(len(ids))
    if covariates is not None and "weights" in covariates.options:
        weights = covariates.read(cohort, training=True).weights.numpy()
    corrected = _bch_weights(as_fitted(classified, state), weights)
    if (missing := column.isna().to_numpy()).any():
        warn(
            f"{name!r} is missing for {missing.sum()} of {len(ids)} individuals, such as "
            f"{whose(ids, int(missing.argmax()))}. They are left out of the comparison."
        )
    values, categories = _as_columns(column[~missing])
    corrected = corrected[~missing]
    if not (corrected.sum(0) > 0).all():
        raise ValueError(f"Some cluster has too few members with a value of {name!r}. Give more.")
    corrected = corrected / corrected.sum(0)
    means = corrected.T @ values
    influence = corrected[:, :, None] * (values[:, None] - means)
    flat, degrees = influence.reshape(len(influence), -1), np.full(means.size, np.inf)
    covariance = flat.T @ flat
    if cohort.nested_in is not None:
        sandwich = Sandwich(flat, Centres(cohort.individuals(np.flatnonzero(~missing)), Ranks()))
        covariance = sandwich.covariance
        degrees = np.array([sandwich.degrees_of_freedom(axis) for axis in np.eye(means.size)])
    se = np.sqrt(covariance.diagonal()).reshape(means.shape)
    z = stdtrit(degrees.clip(1), (1 + level) / 2).reshape(means.shape)
    ends = np.array([means, means - z * se, means + z * se])
    estimate, lower, upper = ends if categories is None else ends.clip(0, 1)
    cluster, place = np.divmod(np.arange(means.size), means.shape[1])
    labels = {} if categories is None else {"category": [categories[j] for j in place]}
    table = {"estimate": estimate, "se": se, "lower": lower, "upper": upper}
    columns = {"variable": name, "cluster": cluster, **labels}
    columns |= {key: value.ravel() for key, value in table.items()}
    return pd.DataFrame(columns).assign(p_value=_wald(means, covariance, degrees.mean()))


def _bch_weights(memberships: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return (M, K) how much each individual counts for each cluster; some count against."""
    labels, weighted = memberships.argmax(1), memberships * weights[:, None]
    assigned = weighted.T @ np.eye(memberships.shape[1])[labels]
    confusion = assigned / assigned.sum(1, keepdims=True).clip(1e-300)
    if not np.linalg.cond(confusion) < _WORST_CONDITION:
        raise ValueError(
            "Some cluster is nobody's likeliest, or cannot be told from another, so no correction "
            "for misclassification is possible. Fit fewer clusters."
        )
    return np.linalg.inv(confusion)[labels] * weights[:, None]


def _as_columns(column: pd.Series) -> tuple[np.ndarray, list[Any] | None]:
    """Return numbers as one column, and categories as indicators with their names."""
    if column.infer_objects().dtype.kind in "biuf":
        values = column.to_numpy(dtype=float)[:, None]
        if np.isfinite(values).all():
            return values, None
        raise ValueError(f"{column.name!r} has an infinite value. Correct it, or leave it empty.")
    if len(levels := distinct(column, Ranks())) > _MOST_CATEGORIES:
        raise ValueError(
            f"{column.name!r} has over {_MOST_CATEGORIES} categories. Merge some, or convert it "
            "to numbers."
        )
    return np.eye(len(levels))[codes_in(column, levels)], list(map(from_json, levels))


def _wald(means: np.ndarray, covariance: np.ndarray, degrees: float) -> float:
    """Test that the rows of `means` (K, L) are equal, by Hotelling's law if `degrees` are few."""
    contrasts = np.kron(np.diff(np.eye(len(means)), axis=0), np.eye(means.shape[1]))
    gaps = contrasts @ means.ravel()
    values, axes = np.linalg.eigh(contrasts @ covariance @ contrasts.T)
    along, is_real = (
        gaps @ axes,
        values > 1e-10 * values.max(initial=0.0) + 1e-24 * np.square(means).max(),
    )
    if (np.abs(along[~is_real]) > 1e-6 * np.abs(means).max()).any():  # A gap without any noise.
        return 0.0
    statistic = (along[is_real] ** 2 / values[is_real]).sum()
    if not 0 < (count := is_real.sum()) < degrees + 1:
        return 1.0
    if np.isinf(degrees):
        return float(chdtrc(count, statistic))
    return float(fdtrc(count, left := degrees - count + 1, statistic * left / (count * degrees)))
