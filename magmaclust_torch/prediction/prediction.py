"""The forecast as users read it."""

from __future__ import annotations

from collections.abc import Hashable
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor, distributions

from ..runtime.arrays import as_float64, to_numpy
from ..runtime.checks import check_count, check_level, read_seed
from ..runtime.entry import entry
from ..runtime.seeding import seeded
from .forecast import Forecast


class Prediction:
    """Forecasts at R rows for M individuals, as returned by `MagmaClust.predict`.

    Examples:
        >>> import magmaclust_torch as mc
        >>> data = mc.simulate()
        >>> model = mc.MagmaClust(3).fit(data)
        >>> prediction = model.predict(data.head(3), at=[8.0, 9.0])
        >>> prediction.mean.shape
        torch.Size([2])
    """

    def __init__(self, forecast: Forecast) -> None:
        self._forecast = forecast

    @property
    def ids(self) -> pd.Index:
        """The M individuals: sorted, unless the cohort kept its order."""
        return self._forecast.ids

    @property
    @entry
    def cluster_means(self) -> Tensor:
        """(K, R) each cluster's predictive mean."""
        return self._forecast.mixture.cluster_moments[0].to(self._forecast.dtype)

    @property
    @entry
    def cluster_variances(self) -> Tensor:
        """(K, R) each cluster's predictive variance."""
        return self._forecast.mixture.cluster_moments[1].to(self._forecast.dtype)

    @property
    @entry
    def probabilities(self) -> Tensor:
        """(M, K) each individual's probability of each cluster."""
        return self._forecast.log_probabilities.exp().to(self._forecast.dtype)

    @property
    @entry
    def mean(self) -> Tensor:
        """(R,) the mean of the mixture."""
        return self._forecast.mixture.mean.to(self._forecast.dtype)

    @property
    @entry
    def variance(self) -> Tensor:
        """(R,) the variance of the mixture."""
        return self._forecast.mixture.variance.to(self._forecast.dtype)

    @entry
    def log_prob(self, y: Any) -> Tensor:
        """Score values under each row's mixture.

        Args:
            y: (..., R) a value for each row.

        Returns:
            (..., R) log densities; for a discrete output, or a value on a limit, log probabilities.

        Examples:
            >>> import magmaclust_torch as mc
            >>> data = mc.simulate()
            >>> model = mc.MagmaClust(3).fit(data)
            >>> prediction = model.predict(data.head(3), at=[8.0, 9.0])
            >>> prediction.log_prob(prediction.mean).shape
            torch.Size([2])
        """
        return self._forecast.mixture.log_prob(self._by_row(y)).to(self._forecast.dtype)

    @entry
    def cdf(self, y: Any) -> Tensor:
        """Return the probability of a value or below, which for a measurement is its centile.

        Args:
            y: One value for all rows, or (..., R) one for each, in the data's units.

        Returns:
            (..., R) probabilities.

        Examples:
            >>> import magmaclust_torch as mc
            >>> data = mc.simulate()
            >>> prediction = mc.MagmaClust(3).fit(data).predict(data.head(3), at=[8.0, 9.0])
            >>> prediction.cdf(prediction.quantile(0.9)).round(decimals=3).tolist()
            [0.9, 0.9]
        """
        y = as_float64(y, "y")
        y = self._by_row(y.expand(len(self._forecast.owner)) if y.ndim == 0 else y)
        probabilities = self._forecast.mixture.cdf(y).clamp(0, 1)
        return probabilities.masked_fill(y.isnan(), torch.nan).to(self._forecast.dtype)

    @entry
    def quantile(self, p: float) -> Tensor:
        """Return the least value whose `cdf` is at least `p`. It has no gradient.

        Args:
            p: A probability between 0 and 1, such as 0.5 for the median.

        Returns:
            (R,) in the data's units.

        Examples:
            >>> import magmaclust_torch as mc
            >>> data = mc.simulate()
            >>> prediction = mc.MagmaClust(3).fit(data).predict(data.head(3), at=[8.0, 9.0])
            >>> prediction.quantile(0.5).shape
            torch.Size([2])
        """
        if isinstance(p, bool) or not (isinstance(p, Real) and 0 < p < 1):
            raise ValueError(
                f"`p` must be one probability between 0 and 1, such as 0.9, not {p!r}."
            )
        forecast = self._forecast
        return forecast.mixture.quantile(float(p)).to(forecast.forecaster.device, forecast.dtype)

    @entry
    def sample(self, n: int, seed: int | None = 0) -> Tensor:
        """Draw whole curves, to ask about a peak, an area or the crossing of a threshold.

        Forecast with `noise=False` for those: the more noisy values, the more extreme the extremes.

        Args:
            n: The number of draws.
            seed: Seeds them; None draws one. The global random state is left as it was.

        Returns:
            (n, R) in the data's units, jointly within each individual, and without gradient.

        Examples:
            >>> import magmaclust_torch as mc
            >>> data = mc.simulate()
            >>> prediction = mc.MagmaClust(3).fit(data).predict(data.head(3), at=[8.0, 9.0])
            >>> prediction.sample(100).shape
            torch.Size([100, 2])
        """
        check_count("n", n)
        with seeded(read_seed(seed) % 2**63, self._forecast.forecaster.device), torch.no_grad():
            return self._forecast.draws(int(n)).to(self._forecast.dtype)

    @entry
    def to_frame(self, level: float = 0.95, by_cluster: bool = False) -> pd.DataFrame:
        """Return a row for each point asked for, in that order, under the model's column names.

        Args:
            level: The probability between `Lower` and `Upper`, which are quantiles of the mixture.
            by_cluster: Give each point a row per cluster, with that cluster's own interval.

        Returns:
            The ID, the inputs, `Mean`, `Var`, `Lower` and `Upper`; by cluster, also `Cluster` and
            `Proba`.

        Examples:
            >>> import magmaclust_torch as mc
            >>> data = mc.simulate()
            >>> model = mc.MagmaClust(3).fit(data)
            >>> prediction = model.predict(data.head(3), at=[8.0, 9.0])
            >>> len(prediction.to_frame(0.9, by_cluster=True))
            6
        """
        check_level(level)
        mixture, frame = self._forecast.mixture, self._forecast.labels()
        columns: dict[str, Any] = {}
        if by_cluster:
            size = len(mixture.log_weights)
            frame = frame.loc[frame.index.repeat(size)].reset_index(drop=True)
            tables = (mixture.log_weights.exp(), *mixture.cluster_moments)
            weights, mean, variance = (to_numpy(table).T.ravel() for table in tables)
            columns = {"Cluster": np.arange(len(frame)) % size, "Proba": weights}
            lower, upper = (ends.T.ravel() for ends in mixture.cluster_intervals(level))
        else:
            mean, variance = to_numpy(mixture.mean), to_numpy(mixture.variance)
            lower, upper = mixture.interval(level)
        columns |= {"Mean": mean, "Var": variance, "Lower": lower, "Upper": upper}
        return pd.concat([frame, pd.DataFrame(columns)], axis=1)

    @entry
    def distribution(self, id: Hashable = None) -> distributions.MixtureSameFamily:
        """Return the joint distribution over one individual's a rows, in the order asked for.

        Args:
            id: The individual; it may be left out if there is only one.

        Returns:
            A mixture of K with event shape (a,), whose `sample((n,))` gives n whole curves.

        Examples:
            >>> import magmaclust_torch as mc
            >>> data = mc.simulate()
            >>> model = mc.MagmaClust(3).fit(data)
            >>> prediction = model.predict(data.head(3), at=[8.0, 9.0])
            >>> prediction.distribution().sample((100,)).shape
            torch.Size([100, 2])
        """
        return self._forecast.joint(id)

    @entry
    def most_probable(self) -> Prediction:
        """Return the forecast of each individual's likeliest cluster.

        Returns:
            The same rows, with all of each individual's probability on one cluster.

        Examples:
            >>> import magmaclust_torch as mc
            >>> data = mc.simulate()
            >>> model = mc.MagmaClust(3).fit(data)
            >>> prediction = model.predict(data.head(3), at=[8.0, 9.0])
            >>> prediction.most_probable().probabilities.max().item()
            1.0
        """
        table = self._forecast.log_probabilities
        certain = torch.full_like(table, -torch.inf).scatter(1, table.argmax(1, keepdim=True), 0.0)
        return Prediction(self._forecast.reweighted(certain))

    def _by_row(self, y: Any) -> Tensor:
        y = as_float64(y, "y").to(self._forecast.forecaster.device)
        if y.shape[-1:] != self._forecast.owner.shape:
            raise ValueError(
                f"`y` has shape {tuple(y.shape)}; give a value for each of the "
                f"{len(self._forecast.owner)} rows."
            )
        return y

    def __repr__(self) -> str:
        n_clusters, n_rows = self.cluster_means.shape
        return f"Prediction({len(self.ids)} individuals, {n_rows} rows, {n_clusters} clusters)"


def forecast_of(prediction: Prediction) -> Forecast:
    """Return what is behind a prediction, for scores and plots."""
    return prediction._forecast  # noqa: SLF001
