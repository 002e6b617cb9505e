"""Scores of a forecast on held-out observations."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from .data.cohort import Data, as_panel
from .data.foreign import as_pandas
from .data.grid import pool
from .data.outcomes import read_outcomes
from .data.panel import Panel
from .data.schema import Schema
from .likelihoods.outcome import Outcome
from .prediction.baselines import plain_forecasts
from .prediction.crps import crps
from .prediction.forecast import Forecast
from .prediction.mixture import Mixture
from .prediction.prediction import Prediction, forecast_of
from .runtime.arrays import to_numpy
from .runtime.checks import check_level
from .runtime.entry import entry


@dataclass(frozen=True, eq=False)
class Matched:
    """T targets, each with the mixture that forecasts it."""

    targets: Panel
    forecast: Mixture
    """The model's, without the targets' known noise."""

    @cached_property
    def y(self) -> Tensor:
        return self.targets.y.detach().cpu()

    @cached_property
    @torch.no_grad()
    def mixture(self) -> Mixture:
        if (known := self.targets.noise_variance) is None:
            return self.forecast
        return self.forecast.with_known_errors(self.y, known.detach().cpu())

    @cached_property
    def ranks(self) -> tuple[np.ndarray, np.ndarray]:
        return self.mixture.ranks(self.y, self.targets.censoring)

    def squared_errors(self, guess: Tensor) -> np.ndarray:
        """Return (T,) those of a point forecast."""
        errors, sides = self.y - guess, self.targets.censoring
        if (
            sides is not None
        ):  # A guess on the side where a censored value lies may be exactly right.
            on_limit = self.forecast.outcomes.map(Outcome.sides, self.forecast.output, self.y) != 0
            errors = errors * ((errors * sides >= 0) | on_limit)
        return errors.square().numpy()

    def covered(self, level: float) -> np.ndarray:
        """Return (T,) the chance that a randomised quantile residual is in the central `level`.

        It averages `level` under a true forecast, though a discrete interval holds more.
        """
        lower, upper = self.ranks
        overlap = np.minimum(upper, (1 + level) / 2) - np.maximum(lower, (1 - level) / 2)
        width = upper - lower
        return np.where(width > 0, overlap.clip(0) / np.where(width > 0, width, 1), overlap >= 0)

    def widened(self, scale: float, variance_uncertainty: float = 0.0) -> Matched:
        """Return the forecasts that a model with this `variance_scale` would have made."""
        return Matched(self.targets, self.forecast.widened(scale, variance_uncertainty))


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

        `skill_last` and `skill_mean` compare `mse` with that of two plain forecasts: the
        individual's last value, and the cohort's mean curve. Over all individuals, their mean is
        the share of that forecast's error which the model removes: 1 is perfect, and 0 no gain.

    Examples:
        >>> import magmaclust_torch as mc
        >>> data = mc.simulate()
        >>> model = mc.MagmaClust(3).fit(data)
        >>> observed, targets = data.query("Input < 7"), data.query("Input >= 7")
        >>> scores = mc.evaluate(model.predict(observed, targets), targets)
        >>> bool(scores["coverage"].mean() > 0.8)
        True
    """
    check_level(level)
    matched, forecast = match(prediction, targets), forecast_of(prediction)
    table = score(matched, forecast.schema, level)
    for name, guess in plain_forecasts(forecast.forecaster, matched.targets).items():
        errors = _by_individual({name: matched.squared_errors(guess)}, matched, forecast.schema)[
            name
        ]
        usual = (
            errors.groupby(level=1).transform("mean") if errors.index.nlevels > 1 else errors.mean()
        )
        table[f"skill_{name}"] = (1 - table["mse"] / usual).fillna(0.0)  # Both may be perfect.
    return table


@torch.no_grad()
def score(matched: Matched, schema: Schema, level: float = 0.95) -> pd.DataFrame:
    """Return what `evaluate` does, under the names in `schema`."""
    mixture, y, sides = matched.mixture, matched.y, matched.targets.censoring
    by_cluster = inside(*mixture.cluster_ranks(y, sides), level)  # type: ignore[call-arg]
    scores = {
        "mse": matched.squared_errors(mixture.mean),
        "nlpd": -mixture.log_prob(y, sides).numpy(),
        "crps": crps(mixture, y, sides).numpy(),
        "coverage": inside(*matched.ranks, level),
        "wcic": (mixture.log_weights.exp().numpy() * by_cluster).sum(0),
    }
    return _by_individual(scores, matched, schema)


def _by_individual(scores: dict[str, np.ndarray], matched: Matched, schema: Schema) -> pd.DataFrame:
    cohort = matched.targets
    table = pd.DataFrame(scores).groupby([cohort.owner, cohort.output_index()]).mean()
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
    ambiguous = keys[_differ_within(keys, forecast)]
    if len(
        ambiguous
    ):  # Rows of one visit with forecasts of their own are told apart by covariates.
        both = np.r_[keys, wanted]
        codes = _covariate_codes(forecast, cohort) * np.isin(both, ambiguous)
        keys, wanted = np.split(
            np.unique(np.c_[both, codes], axis=0, return_inverse=True)[1].ravel(), [len(keys)]
        )
    order = np.argsort(keys, kind="stable")
    rows = order[np.searchsorted(keys[order], wanted).clip(max=len(keys) - 1)]
    if (missing := keys[rows] != wanted).any():
        first = cohort.to_frame().iloc[[int(missing.argmax())], : 1 + cohort.x.shape[1]]
        raise ValueError(
            f"{missing.sum()} targets have no forecast, the first at "
            f"{first.to_dict('records')[0]}. Forecast them with `predict(observed, at=targets)`."
        )
    return Matched(cohort, forecast.mixture.rows(rows).on_host())


def _differ_within(keys: np.ndarray, forecast: Forecast) -> np.ndarray:
    """Return which rows have the key of an earlier one, but other covariates."""
    if not forecast.shift_columns or len(np.unique(keys)) == len(keys):
        return np.zeros(len(keys), dtype=bool)
    table = forecast.columns.filter(forecast.shift_columns).reset_index(drop=True)
    pairs = table.set_axis(range(table.shape[1]), axis=1).assign(key=keys)
    return (pairs["key"].duplicated() & ~pairs.duplicated()).to_numpy()


def _covariate_codes(forecast: Forecast, targets: Panel) -> np.ndarray:
    """Number the forecast's rows, and then the targets, by the covariates that shift them."""
    asked = forecast.columns.filter(forecast.shift_columns)
    known = pd.DataFrame() if targets.columns is None else targets.columns
    if lacking := [name for name in asked if name not in known]:
        raise ValueError(
            f"Some visits have several forecasts, which differ in {lacking}. Give the targets "
            "those columns, so that each is scored against its own."
        )
    both = pd.concat([asked, known[list(asked)]], ignore_index=True)
    return both.groupby(list(asked), dropna=False, sort=False).ngroup().to_numpy()


def read_targets(prediction: Prediction, targets: Data) -> Panel:
    """Read held-out observations, for which known variances are optional."""
    schema = forecast_of(prediction).schema
    frame = as_pandas(targets)
    if isinstance(frame, pd.DataFrame) and not set(schema.noise_variance) & set(frame.columns):
        schema = replace(schema, noise_variance=())
    mixture = forecast_of(prediction).mixture
    return read_outcomes(mixture.outcomes, as_panel(targets, schema), mixture.output.device)


def inside(lower: np.ndarray, upper: np.ndarray, level: float) -> np.ndarray:
    """Return which values, of these probabilities of less and of no more, the interval holds."""
    return (upper >= (1 - level) / 2) & (lower <= (1 + level) / 2)
