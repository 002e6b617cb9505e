"""Comparing candidates fold by fold, and dropping those that fall behind."""

from __future__ import annotations

import inspect
import time
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import nn
from tqdm.auto import tqdm

from ..metrics import Matched, match, score
from ..model.magmaclust import MagmaClust, n_parameters
from ..model.summary import MAIN_OPTIONS
from ..processes.recipe import describe_module
from .folds import Fold
from .result import Fitter

Options = dict[str, Any]

# Two candidates tie if their NLPD differ by less than a standard error, within these limits. The
# upper one matters with heavy tails: one disastrous forecast inflates the error that it causes.
_TIE = (0.01, 0.02)
_HOPELESS = 0.3  # Nats behind, past which no standard error saves a candidate.
_ROUGH_FIT = {"tol": 1e-3, "max_iter": 12}


@dataclass(eq=False)
class Candidate:
    options: Options
    scores: list[pd.DataFrame] = field(default_factory=list)
    """For each fold run so far, a row per held-out individual."""
    forecasts: list[Matched] = field(default_factory=list)
    status: str = "pruned"
    """Until it has run every fold or failed; a pruned candidate may yet go on."""
    n_parameters: int = 0
    seconds: float = 0.0

    def nlpd(self, n_folds: int | None = None) -> np.ndarray:
        return np.concatenate([fold["nlpd"].to_numpy() for fold in self.scores[:n_folds]])

    def lag(self, other: Candidate) -> tuple[float, float]:
        """Return the NLPD less `other`'s on the folds run, and its standard error."""
        paired = self.nlpd() - other.nlpd(len(self.scores))
        return float(paired.mean()), float(paired.std() / np.sqrt(max(len(paired) - 1, 1)))

    def ties(self, other: Candidate) -> bool:
        lag, error = self.lag(other)
        return bool(lag <= np.clip(error, *_TIE))

    def trails(self, leader: Candidate) -> bool:
        """Return whether further folds are unlikely to make this the choice."""
        lag, error = self.lag(leader)
        # A simpler candidate needs only to tie; a richer one must win.
        allowance = _TIE[1] if self.n_parameters < leader.n_parameters else -_TIE[0]
        return lag - allowance > min(error, _HOPELESS)


class Race:
    """The candidates tried so far."""

    def __init__(self, folds: list[Fold], fitter: Fitter, bar: tqdm) -> None:
        self.folds, self.fitter, self.bar = folds, fitter, bar
        self.candidates: list[Candidate] = []

    @property
    def finishers(self) -> list[Candidate]:
        """The candidates that ran on every fold, from the lowest NLPD up."""
        finished = (c for c in self.candidates if c.status == "complete")
        return sorted(finished, key=lambda candidate: candidate.nlpd().mean())

    @property
    def ranking(self) -> list[Candidate]:
        """The finishers: the ties, by their number of parameters and then as entered; the rest."""
        ordered = self.finishers
        tied = [c for c in self.candidates if c in ordered and c.ties(ordered[0])]
        tied.sort(key=lambda candidate: candidate.n_parameters)
        return tied + [c for c in ordered if c not in tied]

    def enter(self, heat: Iterable[Options]) -> list[Candidate]:
        """Run candidates for as long as they may still win; one pruned earlier may go on.

        All run the first fold, and the best there go on first, so that the rest meet a strong
        leader and drop out soon.
        """
        n_known = len(self.candidates)
        entered = [self._find(options) or self._start(options) for options in heat]
        for candidate in sorted(entered, key=lambda c: c.nlpd(1).mean() if c.scores else np.inf):
            leaders = self.ranking[:1]
            while candidate.status == "pruned" and not any(map(candidate.trails, leaders)):
                self._run_fold(candidate)
            self.bar.update(candidate in self.candidates[n_known:])
        return entered

    def table(self, chosen: Candidate) -> pd.DataFrame:
        """Return a row for each candidate, from the best down."""
        rows = []
        for candidate in self.candidates:
            row = _describe(candidate.options) | dict.fromkeys(
                ("nlpd", "lag", "lag_se", "mse", "coverage"), np.nan
            )
            if candidate.scores:
                row |= pd.concat(candidate.scores)[["nlpd", "mse", "coverage"]].mean().to_dict()
                row["lag"], row["lag_se"] = candidate.lag(chosen)
            row |= {"folds": len(candidate.scores), "n_parameters": candidate.n_parameters}
            rows.append(
                row
                | {
                    "seconds": candidate.seconds,
                    "status": candidate.status,
                    "best": candidate is chosen,
                }
            )
        return pd.DataFrame(rows).sort_values(
            ["best", "lag"], ascending=[False, True], ignore_index=True
        )

    def _find(self, options: Options) -> Candidate | None:
        for known in self.candidates:
            if known.options.keys() == options.keys() and all(
                _same(known.options[name], value) for name, value in options.items()
            ):
                return known
        return None

    def _start(self, options: Options) -> Candidate:
        candidate = Candidate(options)
        self.candidates.append(candidate)
        self._run_fold(candidate)
        return candidate

    def _run_fold(self, candidate: Candidate) -> None:
        fold, began = self.folds[len(candidate.scores)], time.perf_counter()
        try:
            model = self.fitter.build(candidate.options)
            self.fitter.fit(model, fold.training, **_ROUGH_FIT)
            with torch.no_grad():  # As `predict`, without its warning of strangers.
                forecast = match(model(fold.observed, fold.targets), fold.targets)
            scores = score(forecast, fold.targets.schema)
            if not np.isfinite(scores["nlpd"]).all():
                raise FloatingPointError("a held-out density is not finite")
        except Exception as error:  # A user's kernel may raise anything.
            candidate.status = f"failed: {type(error).__name__}: {error}"
        else:
            candidate.scores.append(scores)
            candidate.forecasts.append(forecast)
            candidate.n_parameters = n_parameters(model)
            if len(candidate.scores) == len(self.folds):
                candidate.status = "complete"
        candidate.seconds += time.perf_counter() - began
        self.bar.set_postfix(fits=sum(len(c.scores) for c in self.candidates), refresh=False)
        self.bar.update(0)


def _same(first: Any, second: Any) -> bool:
    return first is second or (
        isinstance(first, str | int | float) and type(first) is type(second) and first == second
    )


def _describe(options: Options) -> Options:
    defaults = inspect.signature(MagmaClust).parameters
    values = {name: defaults[name].default for name in MAIN_OPTIONS} | options
    return {
        name: describe_module(v) if isinstance(v, nn.Module) else v for name, v in values.items()
    }
