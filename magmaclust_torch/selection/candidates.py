"""One model of a forecasting search: fitted once, and scored on held-out individuals."""

from __future__ import annotations

import inspect
import time
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import nn

from ..data.panel import Panel
from ..data.screening import is_wild
from ..metrics import Matched, inside, match
from ..model import MagmaClust
from ..model.base import processes_of
from ..model.magmaclust import n_parameters
from ..model.summary import MAIN_OPTIONS
from ..prediction import crps
from ..processes.options import describe_module
from ..runtime.arrays import to_numpy
from .fitter import Fitter
from .folds import Fold, cross_validate, forecast_fold

Options = dict[str, Any]

ROUGH: Options = {"n_init": 1, "tol": 5e-3, "max_iter": 20}
"""Settings of a fit whose forecasts would get no better."""

_FAR_TAIL = 5e-4
# The CRPS is summed over cells on either side of the target that widen geometrically, in units of a
# typical step. That suits a forecast of any width, and is the same for every candidate.
_EDGES = np.r_[0, np.geomspace(0.03, 100, 15)]
_MIDDLES = np.r_[_EDGES[1] / 2, np.sqrt(_EDGES[1:-1] * _EDGES[2:])]


@dataclass(eq=False)
class Candidate:
    """T held-out targets, over all folds."""

    options: Options
    status: str = "complete"
    model: Any = None
    warned: list[Warning] = field(default_factory=list)
    forecasts: list[Matched] = field(default_factory=list)
    errors: np.ndarray = field(default_factory=lambda: np.zeros(0))
    """(cells, T) whose squares add up to each target's CRPS."""
    log_density: np.ndarray = field(default_factory=lambda: np.zeros(0))
    seconds: float = 0.0
    optimism: float = 0.0
    """The nats per target by which hyper-parameters, which saw the targets, flatter it."""
    end: Any = None
    """The `WarmStart` at which its fit ended."""

    @property
    def measure(self) -> tuple[Any, ...]:
        """Candidates with the same measure have densities that can be compared and averaged."""
        outcomes = processes_of(self.model).individual.outcomes
        return tuple(
            (family.name if family.is_discrete else "", warp.limits) for family, warp in outcomes
        )

    @cached_property
    def owner(self) -> np.ndarray:
        starts = np.cumsum([0, *(len(fold.targets) for fold in self.forecasts)])
        return np.concatenate(
            [f.targets.owner + s for f, s in zip(self.forecasts, starts, strict=False)]
        )

    @cached_property
    def shares(self) -> np.ndarray:
        """(T,) weights that average over an individual's targets, and then over individuals."""
        sizes = np.bincount(self.owner)
        return 1 / (sizes[self.owner] * len(sizes))

    @property
    def crps(self) -> float:
        return float(np.square(self.errors).sum(0) @ self.shares)

    @property
    def meets_wild_values(self) -> bool:
        """Whether far more targets lie in its far tails than it expects."""
        lower, upper = np.hstack([fold.ranks for fold in self.forecasts])
        count = ((upper < _FAR_TAIL) | (lower > 1 - _FAR_TAIL)).sum()
        return bool(count > 2 + 8 * _FAR_TAIL * len(lower))

    @torch.no_grad()
    def row(self, chosen: Candidate) -> dict[str, Any]:
        """Return its row of the table."""
        defaults = inspect.signature(MagmaClust).parameters
        values = {name: defaults[name].default for name in MAIN_OPTIONS} | self.options
        row = {k: describe_module(v) if isinstance(v, nn.Module) else v for k, v in values.items()}
        if self.forecasts:
            lags = np.bincount(self.owner, chosen.log_density - self.log_density) / np.bincount(
                self.owner
            )
            errors = [fold.squared_errors(fold.mixture.mean) for fold in self.forecasts]
            row |= {
                "crps": self.crps,
                "nlpd": -self.log_density @ self.shares,
                "lag": lags.mean(),
                "lag_se": lags.std() / np.sqrt(max(len(lags) - 1, 1)),
                "mse": np.concatenate(errors) @ self.shares,
                "coverage": np.concatenate([inside(*f.ranks, 0.95) for f in self.forecasts])
                @ self.shares,
            }
        size = 0 if self.model is None else n_parameters(self.model)
        return row | {
            "folds": len(self.forecasts),
            "n_parameters": size,
            "seconds": self.seconds,
            "status": self.status,
        }


@dataclass(frozen=True)
class CrossValidator:
    """Fits and scores candidates on one cohort."""

    cohort: Panel
    folds: list[Fold]
    fitter: Fitter
    unseen: bool = False
    """Whether each fold has a fit without it, since the parameters could learn its targets."""

    def __call__(self, options: Options) -> Candidate:
        began = time.perf_counter()
        try:
            candidate = self._scored(options)
        except Exception as error:  # A user's kernel may raise anything.
            candidate = Candidate(options, f"failed: {type(error).__name__}: {error}")
        candidate.seconds = time.perf_counter() - began
        return candidate

    def _scored(self, options: Options) -> Candidate:
        settings, predictions = {} if self.cohort.schema.has_many_outputs else ROUGH, []
        for fold in self.folds if self.unseen else ():
            model = self.fitter.build(options | self.fitter.deferred)
            others = self.cohort.individuals(np.flatnonzero(~fold.held_out))
            warned, end = self.fitter.fit(model, others, **settings)
            predictions.append(forecast_fold(processes_of(model), model.state, fold))
        if not self.unseen:
            model = self.fitter.build(options | self.fitter.deferred)
            warned, end = self.fitter.fit(model, self.cohort, **settings)
            predictions = cross_validate(model, self.cohort, self.folds)
        made = zip(predictions, self.folds, strict=True)
        forecasts = [match(prediction, fold.targets) for prediction, fold in made]
        with torch.no_grad():
            densities = [f.mixture.log_prob(f.y, f.targets.censoring).numpy() for f in forecasts]
            errors = np.hstack([self._errors(fold) for fold in forecasts])
        if not (
            np.isfinite(log_density := np.concatenate(densities)).all()
            and np.isfinite(errors).all()
        ):
            raise FloatingPointError("a held-out density is not finite")
        optimism = sum(process.n_learnt(1) for process in processes_of(model)) / len(self.cohort.y)
        optimism *= not self.unseen
        return Candidate(
            options, "complete", model, warned, forecasts, errors, log_density, 0.0, optimism, end
        )

    def _errors(self, fold: Matched) -> np.ndarray:
        unit, spread = self._units[:, fold.targets.output_index()]
        gaps, sides = np.r_[-_MIDDLES, _MIDDLES][:, None], fold.targets.censoring
        cdf = fold.mixture.cdf(fold.y + torch.from_numpy(gaps * unit))
        errors = crps.errors(cdf, torch.from_numpy(gaps > 0), sides).numpy()
        # Outputs count in their spreads. In steps, one that hardly moves would outweigh the rest.
        width = unit if self.cohort.schema.n_outputs == 1 else unit / spread
        return errors * np.sqrt(np.tile(np.diff(_EDGES), 2)[:, None] * width)

    @cached_property
    def _units(self) -> np.ndarray:
        """(2, O) the mean change from one observation to the next, and the standard deviation."""
        y, output = pd.Series(to_numpy(self.cohort.y)), self.cohort.output_index()
        y = y.mask(y.groupby(output).transform(lambda v: is_wild(v.to_numpy())).astype(bool))
        steps = y.groupby([self.cohort.owner, output]).diff().abs().groupby(output).mean()
        spreads = y.groupby(output).std()
        both = pd.concat([steps.where(steps > 0, spreads), spreads], axis=1)
        both = both.reindex(range(self.cohort.schema.n_outputs))
        return both.where(both > 0, 1.0).to_numpy().T
