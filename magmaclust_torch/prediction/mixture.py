"""The forecast: for each row asked for, a mixture of one Gaussian per cluster."""

from __future__ import annotations

import copy
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor, distributions

from .._checks import check_level
from .._linalg import jittered_cholesky
from ..data.cohort import as_float64, take, to_numpy
from ..data.schema import Schema
from .forecaster import Forecaster
from .quantiles import gaussian_interval, mixture_interval
from .queries import Queries


class Prediction:
    """Forecasts at R rows for M individuals, as returned by `MagmaClust.predict`.

    Attributes:
        ids: The M individuals, sorted.
        cluster_means: (K, R) each cluster's predictive mean.
        cluster_variances: (K, R) and its variance.
    """

    def __init__(
        self, forecaster: Forecaster, queries: Queries, schema: Schema, noise: bool, scale: float
    ) -> None:
        self.ids = forecaster.ids
        self._forecaster, self._queries = forecaster, queries
        self._schema, self._noise, self._scale = schema, noise, scale
        size = len(queries.x)
        if queries.ids is None:
            self._owner, self._query = np.divmod(np.arange(len(self.ids) * size), size)
            mean, variance = forecaster.common(queries.x, noise)
        else:
            self._owner, self._query = self.ids.get_indexer(queries.ids), np.arange(size)
            mean, variance = forecaster.separate(queries.x, self._owner, noise)
        dtype = forecaster.process.dtype
        self._log_probabilities = forecaster.log_memberships.to(dtype)
        self.cluster_means, self.cluster_variances = mean.to(dtype), (scale * variance).to(dtype)
        if not (self.cluster_means.isfinite().all() and self.cluster_variances.isfinite().all()):
            raise ValueError(
                "The forecast is not finite. Check that the kernels and the prior mean are "
                "defined at the inputs in `at`."
            )

    @property
    def probabilities(self) -> Tensor:
        """(M, K) each individual's probability of each cluster."""
        return self._log_probabilities.exp()

    @property
    def mean(self) -> Tensor:
        """(R,) the mean of the mixture."""
        return (self._log_weights.exp() * self.cluster_means).sum(0)

    @property
    def variance(self) -> Tensor:
        """(R,) the variance of the mixture."""
        spread = self.cluster_variances + (self.cluster_means - self.mean).square()
        return (self._log_weights.exp() * spread).sum(0)

    def log_prob(self, y: Any) -> Tensor:
        """Return (..., R) the log density of each row's mixture at `y` (..., R)."""
        y = as_float64(y, "y").to(self.cluster_means)
        if y.shape[-1:] != self._owner.shape:
            raise ValueError(
                f"`y` has shape {tuple(y.shape)}; give a value for each of the {len(self._owner)} "
                "rows."
            )
        return log_density(y, self._log_weights, self.cluster_means, self.cluster_variances)

    def to_frame(self, level: float = 0.95, by_cluster: bool = False) -> pd.DataFrame:
        """Return a row for each point asked for, in that order, under the model's column names.

        Args:
            level: The probability between `Lower` and `Upper`, which are quantiles of the mixture.
            by_cluster: Give each point a row per cluster, with that Gaussian's own interval.
        """
        check_level(level)
        weights, means, variances = self._components()
        frame = self._labels()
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
        position = self._position(id)
        x = take(self._queries.x, self._query[self._owner == position])
        with torch.set_grad_enabled(torch.is_grad_enabled() and self.cluster_means.requires_grad):
            mean, covariance = self._forecaster.joint(position, x, self._noise)
            factor = jittered_cholesky(self._scale * covariance).to(self.cluster_means)
        return distributions.MixtureSameFamily(
            distributions.Categorical(logits=self._log_probabilities[position]),
            distributions.MultivariateNormal(mean.to(factor), scale_tril=factor),
        )

    def most_probable(self) -> Prediction:
        """Return the Gaussian forecast of each individual's likeliest cluster."""
        best = self._log_probabilities.argmax(1, keepdim=True)
        chosen = copy.copy(self)
        chosen._log_probabilities = torch.full_like(self._log_probabilities, -torch.inf).scatter(
            1, best, 0.0
        )
        return chosen

    def __repr__(self) -> str:
        n_clusters, n_rows = self.cluster_means.shape
        return f"Prediction({len(self.ids)} individuals, {n_rows} rows, {n_clusters} clusters)"

    @property
    def _log_weights(self) -> Tensor:
        return take(self._log_probabilities, self._owner).T

    def _components(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the weights, means and variances (K, R) in float64."""
        weights = self._log_weights.double().softmax(0)
        means, variances = self.cluster_means.double(), self.cluster_variances.double()
        return to_numpy(weights), to_numpy(means), to_numpy(variances)

    def _labels(self) -> pd.DataFrame:
        frame = self._queries.labels.iloc[self._query].reset_index(drop=True)
        frame.insert(0, self._schema.id, self.ids[self._owner])
        return frame

    def _position(self, id: Hashable) -> int:
        if id is None and len(self.ids) == 1:
            return 0
        if isinstance(id, Tensor):
            id = id.item()
        position = self.ids.get_loc(id) if id in self.ids else -1
        if not isinstance(position, int) or position not in self._owner:
            known = self.ids[np.unique(self._owner)[:5]].tolist()
            raise ValueError(
                f"There is no forecast for individual {id!r}. Name one, such as {known}."
            )
        return position


def log_density(y: Tensor, log_weights: Tensor, means: Tensor, variances: Tensor) -> Tensor:
    """Return (..., R) the log density at y (..., R) of R mixtures, each given as (K, R)."""
    components = distributions.Normal(means, variances.sqrt(), validate_args=False)
    return (log_weights + components.log_prob(y[..., None, :])).logsumexp(-2)
