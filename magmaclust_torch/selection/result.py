"""The outcome of a search."""

from __future__ import annotations

import json
import math
from dataclasses import dataclass, replace
from typing import Any, Self

import pandas as pd
import torch

from ..data.cohort import Data, as_panel
from ..diagnostics.extrapolation import warn_of_far_queries, warn_of_unreliable
from ..diagnostics.outliers import Outliers
from ..model.forecasting import Request, forecast
from ..model.magmaclust import MagmaClust, contents
from ..model.saved_models import restore
from ..prediction.average import Average
from ..prediction.forecast import Forecast
from ..prediction.forecaster import Forecaster
from ..prediction.prediction import Prediction
from ..prediction.smoothing import Smoother
from ..runtime.archive import read_archive, write_archive
from ..runtime.entry import entry
from ..runtime.warn import held_back
from ..runtime.writing import PathLike

_REFITTED = "These models were fitted again to newer data. The search, on the earlier data, said:"
_SHOWN = [
    "n_clusters",
    "individual_kernel",
    "transform",
    "likelihood",
    "crps",
    "nlpd",
    "weight",
    "best",
]


@dataclass(frozen=True)
class Selection:
    """The result of `select_n_clusters` or `select_model`.

    Attributes:
        best: The chosen model, fitted on all the data.
        table: A row for each candidate; the column `best` marks the chosen one.
        explanation: What was chosen and why, in plain words.
        models: From `select_n_clusters`, the model of each row, by its number of clusters.
        members: From `select_model`, the models that `predict` averages, each with its weight.
        variance_scale: The factor on the variances of that average, in place of the members' own.
        variance_doubt: What its tails gain, as an addition to 1 / their degrees of freedom.
        descriptive: From `select_n_clusters`, the model of two or more clusters with which to
            describe the cohort, whether or not they are separate groups. It may be `best` itself.

    Examples:
        >>> import magmaclust_torch as mc
        >>> data = mc.simulate()
        >>> selection = mc.select_model(data, candidates={"n_clusters": [2, 3]})
        >>> len(selection.table)
        2
    """

    best: MagmaClust
    table: pd.DataFrame
    explanation: str = ""
    models: dict[int, MagmaClust] | None = None
    members: tuple[tuple[MagmaClust, float], ...] = ()
    variance_scale: float = 1.0
    variance_doubt: float = 0.0
    descriptive: MagmaClust | None = None

    @entry
    @torch.no_grad()
    def predict(
        self, observed: Data | None, at: Any, noise: bool = True, *, derivative: int = 0
    ) -> Prediction:
        """Forecast as `MagmaClust.predict` does, with the weighted average of the `members`.

        Args:
            observed: What has been measured of the individuals; None for someone not yet measured.
            at: Inputs (a,) or (a, d) common to all, or a frame or cohort of (ID, input) rows.
            noise: Whether to forecast an observation, or else the curve beneath it.
            derivative: 1 forecasts the slope of the curve, if every member has smooth kernels.

        Returns:
            The forecast, whose clusters are those of all the members, one member after another.
            Without members, it is that of `best`.

        Examples:
            >>> import magmaclust_torch as mc
            >>> data = mc.simulate()
            >>> selection = mc.select_model(data, candidates={"n_clusters": [2, 3]})
            >>> selection.predict(data.head(3), at=[8.0, 9.0]).mean.shape
            torch.Size([2])
        """
        if not self.members:
            return self.best.predict(observed, at, noise, derivative=derivative)
        warn_of_unreliable(average := self._average(observed, at, noise, derivative, Forecaster))
        return Prediction(average)

    @entry
    @torch.no_grad()
    def smooth(
        self, data: Data, at: Any, noise: bool = False, *, derivative: int = 0
    ) -> Prediction:
        """Do what `MagmaClust.smooth` does, with the same average.

        Args:
            data: The training rows of some or all of the individuals.
            at: As in `predict`.
            noise: Likewise.
            derivative: Likewise.

        Returns:
            Their curves.

        Examples:
            >>> import magmaclust_torch as mc
            >>> data = mc.simulate()
            >>> selection = mc.select_model(data, candidates={"n_clusters": [2, 3]})
            >>> selection.smooth(data, at=[2.0, 8.0]).mean.shape
            torch.Size([100])
        """
        if not self.members:
            return self.best.smooth(data, at, noise, derivative=derivative)
        warn_of_far_queries(average := self._average(data, at, noise, derivative, Smoother))
        return Prediction(average)

    def memberships(self, new: Data | None = None) -> pd.DataFrame:
        """Return those of `best`, since different models' clusters cannot be averaged.

        Args:
            new: Individuals to classify; by default those of the training.

        Returns:
            (M, K) probabilities, indexed by ID.

        Examples:
            >>> import magmaclust_torch as mc
            >>> mc.select_model(mc.simulate(), candidates={"n_clusters": [3]}).memberships().shape
            (50, 3)
        """
        return self.best.memberships(new)

    def log_prob(self, cohort: Data) -> torch.Tensor:
        """Return the predictive log density of new individuals, under the mixture of the `members`.

        Args:
            cohort: The individuals.

        Returns:
            (M,) in nats.

        Examples:
            >>> import magmaclust_torch as mc
            >>> data = mc.simulate()
            >>> mc.select_model(data, candidates={"n_clusters": [2, 3]}).log_prob(data).shape
            torch.Size([50])
        """
        members = self.members or ((self.best, 1.0),)
        return torch.stack([m.log_prob(cohort) + math.log(w) for m, w in members]).logsumexp(0)

    def outliers(self, data: Data, level: float = 0.05, seed: int | None = 0) -> Outliers:
        """Return those of `best`; see `MagmaClust.outliers`.

        Args:
            data: The individuals.
            level: Bounds the chance of any false mark in each table.
            seed: Draws the residuals of discrete and censored values.

        Returns:
            The tables `individuals` and `observations`.

        Examples:
            >>> import magmaclust_torch as mc
            >>> data = mc.simulate()
            >>> selection = mc.select_model(data, candidates={"n_clusters": [3]})
            >>> len(selection.outliers(data).individuals)
            50
        """
        return self.best.outliers(data, level, seed)

    @entry
    def refit(self, data: Data, max_iter: int = 100, tol: float = 1e-3) -> Selection:
        """Refit every model as `MagmaClust.refit` does, and search for nothing.

        Args:
            data: The whole cohort as it is now.
            max_iter: As in `MagmaClust.refit`.
            tol: Likewise.

        Returns:
            A new selection with the same weights, and the `table` of the search as it was.

        Examples:
            >>> import magmaclust_torch as mc
            >>> data = mc.simulate()
            >>> selection = mc.select_model(data.query("ID <= 40"), candidates={"n_clusters": [3]})
            >>> selection.refit(data).memberships().shape
            (50, 3)
        """
        cohort = as_panel(data, self.best.state.fitted.schema)
        newer: dict[Any, Any] = {None: None, self.best: self.best.refit(cohort, max_iter, tol)}
        with held_back():  # As in a search, only the best one's matter.
            newer |= {model: model.refit(cohort, max_iter, tol) for model in self._distinct()[1:]}
        is_noted = not self.explanation or self.explanation.startswith(_REFITTED)
        return replace(
            self,
            best=newer[self.best],
            explanation=self.explanation if is_noted else f"{_REFITTED}\n{self.explanation}",
            models=self.models and {count: newer[model] for count, model in self.models.items()},
            members=tuple((newer[model], weight) for model, weight in self.members),
            descriptive=newer[self.descriptive],
        )

    @entry
    @torch.no_grad()
    def risk(
        self, observed: Data | None, at: Any, since: Any = None, level: float = 0.95
    ) -> pd.DataFrame:
        """Return what `MagmaClust.risk` does, as the weighted average of the `members`.

        Args:
            observed: What has been measured of the individuals, or None.
            at: Times (a,) common to all, or a frame of (ID, input) rows.
            since: The time until which they are free of events; by default their last measurement.
            level: The probability of the intervals, whose ends are averaged too.

        Returns:
            A row for each individual, time and `Cause`. Without members, it is that of `best`.

        Examples:
            >>> import magmaclust_torch as mc
            >>> data = mc.simulate(30, 3, 6).eval("Time = 10 + ID / 10").eval("Event = ID % 2")
            >>> event = mc.Event("Time", "Event")
            >>> selection = mc.select_model(data, candidates={"n_clusters": [1]}, event=event)
            >>> len(selection.risk(data.head(3), at=[11.0, 12.0]))
            2
        """
        (first, share), *others = self.members or ((self.best, 1.0),)
        frame, columns = first.risk(observed, at, since, level), ["Risk", "Lower", "Upper"]
        frame[columns] *= share
        with held_back():  # Each would say the same.
            for model, weight in others:
                frame[columns] += weight * model.risk(observed, at, since, level)[columns]
        return frame

    def to(self, device: torch.device | str) -> Self:
        """Move all the models to a device.

        Args:
            device: Such as "cuda".

        Returns:
            This selection.

        Examples:
            >>> import magmaclust_torch as mc
            >>> data = mc.simulate()
            >>> selection = mc.select_model(data, candidates={"n_clusters": [2, 3]})
            >>> selection.to("cpu") is selection
            True
        """
        for model in self._distinct():
            model.to(device)
        return self

    def save(self, path: PathLike) -> None:
        """Write everything to one file, from which `magmaclust_torch.load` reads `best` alone.

        Args:
            path: The file.

        Examples:
            >>> import magmaclust_torch as mc
            >>> data = mc.simulate()
            >>> selection = mc.select_model(data, candidates={"n_clusters": [2, 3]})
            >>> selection.save("selection.pt")
        """
        distinct = self._distinct()
        content = {
            "others": [contents(model) for model in distinct[1:]],
            "table": json.dumps(self.table.to_dict("list"), default=str),
            "explanation": self.explanation,
            "models": {k: distinct.index(model) for k, model in (self.models or {}).items()},
            "members": [(distinct.index(model), weight) for model, weight in self.members],
            "variance": (self.variance_scale, self.variance_doubt),
            "descriptive": None if self.descriptive is None else distinct.index(self.descriptive),
        }
        write_archive(path, "model", contents(self.best) | {"selection": content})

    @classmethod
    def load(cls, path: PathLike, **modules: Any) -> Selection:
        """Read what `save` wrote.

        Args:
            path: The file.
            modules: As in `magmaclust_torch.load`.

        Returns:
            The selection. The file of a single model gives a selection of that model alone.

        Examples:
            >>> import magmaclust_torch as mc
            >>> data = mc.simulate()
            >>> selection = mc.select_model(data, candidates={"n_clusters": [2, 3]})
            >>> selection.save("selection.pt")
            >>> len(mc.Selection.load("selection.pt").table)
            2
        """
        content = read_archive(path, "model")
        best = restore(content, path, modules, copied=True)
        if (saved := content.get("selection")) is None:
            return as_selection(best)
        try:
            distinct = [
                best,
                *(restore(part, path, modules, copied=True) for part in saved["others"]),
            ]
            return cls(
                best,
                pd.DataFrame(json.loads(saved["table"])),
                saved["explanation"],
                {count: distinct[j] for count, j in saved["models"].items()} or None,
                tuple((distinct[j], weight) for j, weight in saved["members"]),
                saved["variance"][0],
                saved["variance"][1],
                None if (j := saved.get("descriptive")) is None else distinct[j],
            )
        except (KeyError, TypeError, IndexError) as error:
            raise ValueError(f"{path} is damaged: it lacks {error}. Save it anew.") from None

    def __repr__(self) -> str:
        table = self.table.loc[:, :"best"] if "vbic" in self.table else self.table.filter(_SHOWN)
        text = table.to_string(index=False, float_format="{:.3f}".format, na_rep="-")
        return f"{self.explanation}\n\n{text}\n\n{self.best.summary()}".lstrip()

    def _average(
        self, observed: Data | None, at: Any, noise: bool, derivative: int, kind: type[Forecaster]
    ) -> Forecast:
        models, weights = zip(*self.members, strict=True)
        request = Request.read(self.best, observed, at)
        options: dict[str, Any] = {
            "scale": self.variance_scale,
            "derivative": derivative,
            "kind": kind,
        }
        made = [forecast(model, request, noise, **options) for model in models]
        return Average(made, weights, self.variance_doubt).checked()

    def _distinct(self) -> list[MagmaClust]:
        others = [*(self.models or {}).values(), *(model for model, _ in self.members)]
        return list(dict.fromkeys([self.best, *others, *filter(None, [self.descriptive])]))


def as_selection(result: MagmaClust | Selection) -> Selection:
    """Return a selection as it is, and a model as the selection of itself alone."""
    if isinstance(result, Selection):
        return result
    return Selection(result, pd.DataFrame({"n_clusters": [result.n_clusters], "best": True}))


def taking(result: Selection, row: int | str) -> Selection:
    """Return a selection whose `best` is the model with so many clusters, or "descriptive"."""
    models: dict[Any, Any] = {**(result.models or {}), "descriptive": result.descriptive}
    if (model := models.get(row)) is None:
        offered = ", ".join(str(key) for key, other in models.items() if other is not None)
        remedy = f"Choose from {offered}." if offered else "Only `select_n_clusters` keeps others."
        raise ValueError(f"The saved search has no model for `n_clusters` {row}. {remedy}")
    if model is result.best:
        return result
    explanation = (
        f"This model of {model.n_clusters} cluster{'s' * (model.n_clusters > 1)} was taken by hand "
        f"from a search, which itself concluded as follows.\n{result.explanation}"
    )
    return replace(result, best=model, explanation=explanation, descriptive=None)
