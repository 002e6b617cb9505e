"""Scores of a forecast on held-out observations."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from scipy.special import erf, ndtr

from .data.arrays import to_numpy
from .data.cohort import Data, as_panel
from .data.grid import pool
from .data.panel import Panel
from .data.schema import Schema
from .prediction.mixture import Mixture
from .prediction.result import Prediction, forecast_of
from .runtime.checks import check_level


class Matched(NamedTuple):
    """T targets, each with the mixture (K, T) that forecasts it."""

    targets: Panel
    weights: np.ndarray
    means: np.ndarray
    own_variances: np.ndarray
    """The model's, without the targets' known noise."""

    @property
    def variances(self) -> np.ndarray:
        known = self.targets.noise_variance
        return self.own_variances if known is None else self.own_variances + to_numpy(known)

    @property
    def errors(self) -> np.ndarray:
        return to_numpy(self.targets.y) - self.means

    @property
    def quantiles(self) -> np.ndarray:
        """(K, T) where each target falls in each cluster's Gaussian."""
        return ndtr(self.errors / np.sqrt(self.variances))

    @property
    def levels(self) -> np.ndarray:
        """(T,) the least level at which the mixture's central interval holds each target."""
        return np.abs(2 * (self.weights * self.quantiles).sum(0) - 1)

    def widened(self, scale: float) -> Matched:
        """Return the forecasts that a model with this `variance_scale` would have made."""
        return self._replace(own_variances=scale * self.own_variances)


def evaluate(prediction: Prediction, targets: Data, level: float = 0.95) -> pd.DataFrame:
    """Score a forecast, averaging over each individual's targets.

    Args:
        prediction: A forecast that includes every target's input.
        targets: The held-out observations, in any order. Known noise variances, if they come
            with them, are added to the forecast's.
        level: The probability of the intervals.

    Returns:
        A row for each individual (and output, if there are several), with `mse`; `nlpd`, the
        negative log density of the mixture; `crps`; `coverage`, the fraction of targets in the
        mixture's interval; and `wcic`, the fraction in each cluster's own interval, weighted by
        its probability.
    """
    check_level(level)
    return score(match(prediction, targets), forecast_of(prediction).schema, level)


def score(matched: Matched, schema: Schema, level: float = 0.95) -> pd.DataFrame:
    """Return what `evaluate` does, under the names in `schema`."""
    cohort, weights, means, _ = matched
    variances, errors, quantiles = matched.variances, matched.errors, matched.quantiles
    mixture = torch.from_numpy(weights).log(), torch.from_numpy(means), torch.from_numpy(variances)
    between = sum(
        weight * (weights * _expected_distance(mean - means, variance + variances)).sum(0)
        for weight, mean, variance in zip(weights, means, variances, strict=True)
    )
    scores = pd.DataFrame(
        {
            "mse": (weights * errors).sum(0) ** 2,
            "nlpd": -Mixture(*mixture).log_prob(cohort.y.detach().cpu()).numpy(),
            "crps": (weights * _expected_distance(errors, variances)).sum(0) - between / 2,
            "coverage": matched.levels <= level,
            "wcic": (weights * (np.abs(quantiles - 0.5) <= level / 2)).sum(0),
        }
    )
    table = scores.groupby([cohort.owner, cohort.output_index()]).mean()
    owner, output = (table.index.get_level_values(axis) for axis in (0, 1))
    ids = cohort.ids[owner].rename(schema.id)
    if schema.n_outputs == 1:
        return table.set_axis(ids)
    outputs = pd.Index(schema.outputs, name=schema.output_label)[output]
    return table.set_axis(pd.MultiIndex.from_arrays([ids, outputs]))


def match(prediction: Prediction, targets: Data) -> Matched:
    """Find the row of `prediction` for each target."""
    cohort, forecast = read_targets(prediction, targets), forecast_of(prediction)
    asked = to_numpy(forecast.queries.x)
    grid, index = pool(np.concatenate([asked, to_numpy(cohort.x)]))
    keys = forecast.owner * len(grid) + index[forecast.query]
    wanted = prediction.ids.get_indexer(cohort.ids)[cohort.owner] * len(grid) + index[len(asked) :]
    order = np.argsort(keys, kind="stable")
    rows = order[np.searchsorted(keys[order], wanted).clip(max=len(keys) - 1)]
    if (missing := keys[rows] != wanted).any():
        first = cohort.to_frame().iloc[[int(missing.argmax())], : 1 + cohort.x.shape[1]]
        raise ValueError(
            f"{missing.sum()} targets have no forecast, the first at "
            f"{first.to_dict('records')[0]}. Forecast them with `predict(observed, at=targets)`."
        )
    return Matched(cohort, *(part[:, rows] for part in forecast.mixture.arrays()))


def read_targets(prediction: Prediction, targets: Data) -> Panel:
    """Read held-out observations, for which known variances are optional."""
    schema = forecast_of(prediction).schema
    if isinstance(targets, pd.DataFrame) and not set(schema.noise_variance) & set(targets.columns):
        schema = replace(schema, noise_variance=())
    return as_panel(targets, schema)


def _expected_distance(mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Return E|X| for X ~ N(mean, variance)."""
    z = mean / np.sqrt(2 * variance)
    return mean * erf(z) + np.sqrt(2 * variance / np.pi) * np.exp(-(z**2))
