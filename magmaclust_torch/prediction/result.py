"""The forecast as users read it."""

from __future__ import annotations

import copy
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor, distributions

from ..data.arrays import as_float64, to_numpy
from ..runtime.checks import check_level
from .forecast import Forecast
from .quantiles import gaussian_interval, mixture_interval


class Prediction:
    """Forecasts at R rows for M individuals, as returned by `MagmaClust.predict`."""

    def __init__(self, forecast: Forecast) -> None:
        self._forecast = forecast

    @property
    def ids(self) -> pd.Index:
        """The M individuals, sorted."""
        return self._forecast.ids

    @property
    def cluster_means(self) -> Tensor:
        """(K, R) each cluster's predictive mean."""
        return self._forecast.means

    @property
    def cluster_variances(self) -> Tensor:
        """(K, R) each cluster's predictive variance."""
        return self._forecast.variances

    @property
    def probabilities(self) -> Tensor:
        """(M, K) each individual's probability of each cluster."""
        return self._forecast.log_probabilities.exp()

    @property
    def mean(self) -> Tensor:
        """(R,) the mean of the mixture."""
        return self._forecast.mixture.mean

    @property
    def variance(self) -> Tensor:
        """(R,) the variance of the mixture."""
        return self._forecast.mixture.variance

    def log_prob(self, y: Any) -> Tensor:
        """Return (..., R) the log density of each row's mixture at `y` (..., R)."""
        y = as_float64(y, "y").to(self.cluster_means)
        if y.shape[-1:] != self._forecast.owner.shape:
            raise ValueError(
                f"`y` has shape {tuple(y.shape)}; give a value for each of the "
                f"{len(self._forecast.owner)} rows."
            )
        return self._forecast.mixture.log_prob(y)

    def to_frame(self, level: float = 0.95, by_cluster: bool = False) -> pd.DataFrame:
        """Return a row for each point asked for, in that order, under the model's column names.

        Args:
            level: The probability between `Lower` and `Upper`, which are quantiles of the mixture.
            by_cluster: Give each point a row per cluster, with that Gaussian's own interval.
        """
        check_level(level)
        weights, means, variances = self._forecast.mixture.arrays()
        frame = self._forecast.labels()
        columns: dict[str, Any]
        if by_cluster:
            size = len(means)
            frame = frame.loc[frame.index.repeat(size)].reset_index(drop=True)
            mean, variance = means.T.ravel(), variances.T.ravel()
            columns = {"Cluster": np.arange(len(frame)) % size, "Proba": weights.T.ravel()}
            lower, upper = gaussian_interval(mean, variance, level)
        else:
            mean, variance, columns = to_numpy(self.mean), to_numpy(self.variance), {}
            lower, upper = mixture_interval(weights, means, variances, level)
        columns |= {"Mean": mean, "Var": variance, "Lower": lower, "Upper": upper}
        return pd.concat([frame, pd.DataFrame(columns)], axis=1)

    def distribution(self, id: Hashable = None) -> distributions.MixtureSameFamily:
        """Return the joint distribution over one individual's rows, in the order asked for.

        Its `sample((n,))` gives n whole curves. `id` may be left out if there is one individual.
        """
        return self._forecast.joint(id)

    def most_probable(self) -> Prediction:
        """Return the Gaussian forecast of each individual's likeliest cluster."""
        chosen = copy.copy(self._forecast)
        table = chosen.log_probabilities
        best = table.argmax(1, keepdim=True)
        chosen.log_probabilities = torch.full_like(table, -torch.inf).scatter(1, best, 0.0)
        return Prediction(chosen)

    def __repr__(self) -> str:
        n_clusters, n_rows = self.cluster_means.shape
        return f"Prediction({len(self.ids)} individuals, {n_rows} rows, {n_clusters} clusters)"


def forecast_of(prediction: Prediction) -> Forecast:
    """Return what is behind a prediction, for scores and plots."""
    return prediction._forecast  # noqa: SLF001
