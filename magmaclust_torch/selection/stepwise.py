"""Choosing the structure for one number of clusters, a choice at a time."""

from __future__ import annotations

from typing import Any

import numpy as np

from .observation_models import ObservationModel, Values
from .structure import TRENDS, Structure
from .trials import Trial, Trials

_PROMISING = 1.5  # Nats that one stochastic term must add to the bound for the others to be tried.
_BEYOND_RECALL = 2.0  # Times what more clusters gained: a model that lost by more stays out.
_NEAR = 30.0  # Nats within which a model is tried again, whatever they gained.
_VISITS = 7  # Fewer distinct inputs cannot show two time scales.
_UNEVEN = 3.0  # Of the spans of two quarters of the observations.
_WILD = 3.0  # An excess kurtosis that only a few values far out can cause.


class StepwiseSearch:
    """Holds the best candidate so far with a given number of clusters, as `best`."""

    def __init__(self, trials: Trials, start: Trial) -> None:
        self.trials, self.best = trials, start

    def everything(self) -> Trial:
        """Choose the scale of each output, and the covariance within a cluster."""
        outputs = list(enumerate(self.trials.values))
        # First, or transforms and heavy tails would stand in for it.
        self._choose_stochastic_term()
        for output, values in outputs:
            self._scale(output, values)
        self._choose_stochastic_term()
        self._trend()
        # Where all values are equal, a variance that may vanish there gains without limit.
        if not any(values.is_pinned for _, values in outputs):
            self._amplitudes()
        for output, _ in outputs:
            self._tails(output)
        self.change(individual_params="shared")
        return self.best

    def means(self) -> Trial:
        """Choose the mean kernel. One lengthscale cannot serve both dense and sparse visits."""
        cohort = self.trials.cohort
        if len(cohort.grid) >= _VISITS:
            self.change(mean_kernel="rbf + rbf")
            gaps = np.diff(
                np.quantile(cohort.grid[cohort.grid_index, 0], np.linspace(0.02, 0.98, 5))
            )
            if gaps.max() > _UNEVEN * gaps.min():
                self.change(mean_kernel="warped(rbf)")
        return self.best

    def simplify(self) -> Trial:
        """Drop what fewer clusters needed only to stand in for one more."""
        term = self.best.structure.stochastic_term.removeprefix("varying(").removesuffix(")")
        self.change(stochastic_term=term, varying_noise=False)
        simpler = list(TRENDS)[: list(TRENDS).index(self.best.structure.trend)]
        for trend in reversed(simpler):
            self.change(trend=trend)
        self.change(stochastic_term="")
        return self.best

    def change(self, **changes: Any) -> Trial | None:
        """Try the best structure with these changes, and keep it if it is better."""
        return self._try(self.best.structure._replace(**changes))

    def _try(self, structure: Structure) -> Trial | None:
        if not (structure.trend or structure.stochastic_term):
            return None
        if structure == self.best.structure:
            return self.best
        trial = self.trials.rough(self.best.n_clusters, structure, rival=self.best)
        if trial is not None and trial.score > self.best.score:
            self.best = trial
        return trial

    def _choose_stochastic_term(self) -> None:
        without, rough = self.change(stochastic_term=""), self.change(stochastic_term="matern12")
        if without is None or rough is None or _bound(rough) > _bound(without) + _PROMISING:
            self.change(stochastic_term="rbf")

    def _trend(self) -> None:
        self.change(trend="trend")
        self.change(trend="constant")
        is_flat = (
            self.best.structure.trend == "constant" and not self.best.structure.stochastic_term
        )
        if not is_flat and self.change(trend="trend(degree=2)") is self.best:
            self.change(trend="trend(degree=3)")
        self.change(trend="")
        self.change(stochastic_term="")  # Another trend may have made it needless.

    def _amplitudes(self) -> None:
        previous = self.best
        self.change(varying_noise=not previous.structure.varying_noise)
        if (stochastic_term := previous.structure.stochastic_term) in ("rbf", "matern12"):
            self.change(stochastic_term=f"varying({stochastic_term})")
        if self.best is not previous:  # A transform may have stood in for them.
            for output in range(len(previous.structure.observation_models)):
                self._read(output, transform=None)

    def _scale(self, output: int, values: Values) -> None:
        start = self.best
        for observation_model in values.others():
            if not self._has_lost(output, observation_model):
                self._try(self.best.structure.with_observation_model(output, observation_model))
        # Wild values would decide everything else, the transform included.
        if start.structure.observation_models[output].is_additive and start.is_heavy_tailed(
            output, _WILD
        ):
            self._read(output, likelihood="student")
            self._read(output, likelihood="student", transform=None)

    def _tails(self, output: int) -> None:
        if self.best.structure.observation_models[output].likelihood is not None:
            self._read(output, likelihood=None)
        elif self.best.is_heavy_tailed(output):
            self._read(output, likelihood="student")

    def _read(self, output: int, **changes: Any) -> None:
        """Try changes to the model of an output that has errors added to it."""
        if (observation_model := self.best.structure.observation_models[output]).is_additive:
            self._try(
                self.best.structure.with_observation_model(
                    output, observation_model._replace(**changes)
                )
            )

    def _has_lost(self, output: int, observation_model: ObservationModel) -> bool:
        """Whether, with fewer clusters, this model trailed by more than clusters could mend."""
        fewer = [t for t in self.trials.ranked() if t.n_clusters < self.best.n_clusters]
        alike = next(
            (t for t in fewer if t.structure.observation_models[output] == observation_model), None
        )
        if alike is None:
            return False
        first = self.trials.ranked(alike.n_clusters)[0].score
        return first - alike.score > max(_BEYOND_RECALL * (self.best.score - first), _NEAR)


def _bound(trial: Trial) -> float:
    return trial.model.state.fitted.history[-1]["elbo"]
