"""Scores of a forecast on held-out observations."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from .data.arrays import to_numpy
from .data.cohort import Data, as_panel
from .data.foreign import as_pandas
from .data.grid import pool
from .data.panel import Panel
from .data.schema import Schema
from .likelihoods.outcome import Outcome
from .prediction.crps import crps
from .prediction.mixture import Mixture
from .prediction.result import Prediction, forecast_of
from .runtime.checks import check_level
from .runtime.entry import entry


@dataclass(frozen=True, eq=False)
class Matched:
    """T targets, each with the mixture that forecasts it."""

    targets: Panel
    own: Mixture
    """The model's, without the targets' known noise."""

    @cached_property
    def y(self) -> Tensor:
        return self.targets.y.detach().cpu()

    @cached_property
    @torch.no_grad()
    def mixture(self) -> Mixture:
        if (known := self.targets.noise_variance) is None:
            return self.own
        slopes = self.own.outcomes.map(Outcome.log_slope, self.own.output, self.y)
        return replace(self.own, noise=self.own.noise + known.detach().cpu() * (2 * slopes).exp())

    @cached_property
    def ranks(self) -> tuple[np.ndarray, np.ndarray]:
        return self.mixture.ranks(self.y, self.targets.censoring)

    def covered(self, level: float) -> np.ndarray:
        """Return (T,) the chance that a randomised quantile residual is in the central `level`.

        It averages `level` under a true forecast, though a discrete interval holds more.
        """
        lower, upper = self.ranks
        inside = np.minimum(upper, (1 + level) / 2) - np.maximum(lower, (1 - level) / 2)
        width = upper - lower
        return np.where(width > 0, inside.clip(0) / np.where(width > 0, width, 1), inside >= 0)

    def widened(self, scale: float) -> Matched:
        """Return the forecasts that a model with this `variance_scale` would have made."""
        variances, noise = scale * self.own.latent_variances, scale * self.own.noise
        return Matched(self.targets, replace(self.own, latent_variances=variances, noise=noise))


@entry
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
        its probability. The interval of a discrete output holds its ends, and so covers more than
        `level`. A censored target is scored only on what is known of it.
    """
    check_level(level)
    return score(match(prediction, targets), forecast_of(prediction).schema, level)


@torch.no_grad()
def score(matched: Matched, schema: Schema, level: float = 0.95) -> pd.DataFrame:
    """Return what `evaluate` does, under the names in `schema`."""
    cohort, mixture, y = matched.targets, matched.mixture, matched.y
    sides, size = cohort.censoring, len(mixture.log_weights)
    repeated = (None if t is None else t.repeat_interleave(size) for t in (y, sides))
    by_cluster = _inside(*mixture.components().ranks(*repeated), level).reshape(-1, size).T  # type: ignore[arg-type]
    errors = y - mixture.mean
    if sides is not None:  # A mean on the side where a censored value lies may be exactly right.
        on_limit = mixture.outcomes.map(Outcome.sides, mixture.output, y) != 0
        errors = errors * ((errors * sides >= 0) | on_limit)
    scores = pd.DataFrame(
        {
            "mse": errors.square().numpy(),
            "nlpd": -mixture.log_prob(y, sides).numpy(),
            "crps": mixture.each(crps, y, sides).numpy(),
            "coverage": _inside(*matched.ranks, level),
            "wcic": (mixture.log_weights.exp().numpy() * by_cluster).sum(0),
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
    keys = forecast.owner.astype(np.int64) * len(grid) + index[forecast.query]
    wanted = prediction.ids.get_indexer(cohort.ids)[cohort.owner] * len(grid) + index[len(asked) :]
    order = np.argsort(keys, kind="stable")
    rows = order[np.searchsorted(keys[order], wanted).clip(max=len(keys) - 1)]
    if (missing := keys[rows] != wanted).any():
        first = cohort.to_frame().iloc[[int(missing.argmax())], : 1 + cohort.x.shape[1]]
        raise ValueError(
            f"{missing.sum()} targets have no forecast, the first at "
            f"{first.to_dict('records')[0]}. Forecast them with `predict(observed, at=targets)`."
        )
    return Matched(cohort, forecast.mixture.rows(rows).on_host())


def read_targets(prediction: Prediction, targets: Data) -> Panel:
    """Read held-out observations, for which known variances are optional."""
    schema = forecast_of(prediction).schema
    frame = as_pandas(targets)
    if isinstance(frame, pd.DataFrame) and not set(schema.noise_variance) & set(frame.columns):
        schema = replace(schema, noise_variance=())
    mixture = forecast_of(prediction).mixture
    return mixture.outcomes.read(as_panel(targets, schema), mixture.noise.device)


def _inside(lower: np.ndarray, upper: np.ndarray, level: float) -> np.ndarray:
    """Return which values, of these probabilities of less and of no more, the interval holds."""
    return (upper >= (1 - level) / 2) & (lower <= (1 + level) / 2)
