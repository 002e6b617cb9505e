"""The outcome of a search, and how one candidate is fitted."""

from __future__ import annotations

import copy
import warnings
from dataclasses import dataclass
from typing import Any

import pandas as pd
import torch

from ..data.panel import Panel
from ..likelihoods.transforms import copyable
from ..model import MagmaClust, coefficients
from ..runtime.checks import read_seed
from ..runtime.warn import warn

FIT_OPTIONS = ("n_init", "max_iter", "tol", "optimizer")


@dataclass(frozen=True)
class Selection:
    """The result of `select_n_clusters` or `select_model`.

    Attributes:
        best: The chosen model, fitted on all the data.
        table: A row for each candidate; the column `best` marks the chosen one.
        explanation: From `select_n_clusters`, what was chosen and how close the runner-up was.
        models: From `select_n_clusters`, the model of each row, by its number of clusters.
    """

    best: MagmaClust
    table: pd.DataFrame
    explanation: str = ""
    models: dict[int, MagmaClust] | None = None

    def __repr__(self) -> str:
        if not self.explanation:
            return f"{self.table.to_string(index=False)}\n\n{self.best.summary()}"
        table = self.table.loc[:, :"best"].to_string(index=False, float_format="{:.2f}".format)
        return f"{self.explanation}\n\n{table}\n\n{self.best.summary()}"


class Fitter:
    """Builds and fits candidates. `options` are split into the model's and those of its fit."""

    def __init__(
        self, options: dict[str, Any], seed: int | None, device: torch.device | str | None
    ) -> None:
        self.fixed = {name: value for name, value in options.items() if name not in FIT_OPTIONS}
        self.settings = {name: value for name, value in options.items() if name in FIT_OPTIONS}
        self.seed, self.device = read_seed(seed), device
        self.build({})  # A fault in the fixed options is the user's to see, not a failed candidate.

    def open(self, options: dict[str, Any]) -> dict[str, Any]:
        """Return those of `options` that the user has not fixed."""
        return {name: value for name, value in options.items() if name not in self.fixed}

    def build(self, options: dict[str, Any]) -> MagmaClust:
        """Return a model with its own copy of any modules, so that candidates do not share them."""
        options = self.fixed | options
        model = MagmaClust(
            **copy.deepcopy(options | {"transform": copyable(options.get("transform"))})
        )
        return model if self.device is None else model.to(self.device)

    def fit(self, model: MagmaClust, cohort: Panel, **defaults: Any) -> list[Warning]:
        """Fit a candidate and hold back its warnings, which matter only if it is chosen."""
        settings = {"progress": False, **defaults, **self.settings}
        with warnings.catch_warnings(record=True) as caught, coefficients.postponed():
            warnings.simplefilter("always")
            model.fit(cohort, seed=self.seed, **settings)
        return [item.message for item in caught if isinstance(item.message, Warning)]


def announce(held: list[Warning]) -> None:
    """Release the chosen model's warnings."""
    for warning in held:
        warn(str(warning), type(warning))
