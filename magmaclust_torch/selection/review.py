"""Choosing the structure for one number of clusters, a choice at a time."""

from __future__ import annotations

from typing import Any

import numpy as np

from .readings import Reading, Values
from .structure import TRENDS, Structure
from .trials import Trial, Trials

_PROMISING = 1.5  # Nats that one wandering must add to the bound for the others to be tried.
_BEYOND_RECALL = 2.0  # Times what more clusters gained: a reading that lost by more stays out.
_NEAR = 30.0  # Nats within which a reading is tried again, whatever they gained.
_VISITS = 7  # Fewer distinct inputs cannot show two time scales.
_UNEVEN = 3.0  # Of the spans of two quarters of the observations.
_WILD = 3.0  # An excess kurtosis that only a few values far out can cause.


class Review:
    """Holds the best candidate so far with a given number of clusters, as `best`."""

    def __init__(self, trials: Trials, start: Trial) -> None:
        self.trials, self.best = trials, start

    def everything(self) -> Trial:
        """Review the scale of each output, and the covariance within a cluster."""
        outputs = list(enumerate(self.trials.values))
        self._wandering()  # First, or transforms and heavy tails would stand in for it.
        for output, values in outputs:
            self._scale(output, values)
        self._wandering()
        self._trend()
        # Where all values are equal, a variance that may vanish there gains without limit.
        if not any(values.is_pinned for _, values in outputs):
            self._amplitudes()
        for output, _ in outputs:
            self._tails(output)
        self.change(individual_params="shared")
        return self.best

    def means(self) -> Trial:
        """Review the mean kernel. One lengthscale cannot serve both dense and sparse visits."""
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
        wandering = self.best.structure.wandering.removeprefix("varying(").removesuffix(")")
        self.change(wandering=wandering, varying_noise=False)
        simpler = list(TRENDS)[: list(TRENDS).index(self.best.structure.trend)]
        for trend in reversed(simpler):
            self.change(trend=trend)
        self.change(wandering="")
        return self.best

    def change(self, **changes: Any) -> Trial | None:
        """Try the best structure with these changes, and keep it if it is better."""
        return self._try(self.best.structure._replace(**changes))

    def _try(self, structure: Structure) -> Trial | None:
        if not (structure.trend or structure.wandering):
            return None
        if structure == self.best.structure:
            return self.best
        trial = self.trials.rough(self.best.n_clusters, structure, rival=self.best)
        if trial is not None and trial.score > self.best.score:
            self.best = trial
        return trial

    def _wandering(self) -> None:
        without, rough = self.change(wandering=""), self.change(wandering="matern12")
        if without is None or rough is None or _bound(rough) > _bound(without) + _PROMISING:
            self.change(wandering="rbf")

    def _trend(self) -> None:
        self.change(trend="trend")
        self.change(trend="constant")
        is_flat = self.best.structure.trend == "constant" and not self.best.structure.wandering
        if not is_flat and self.change(trend="trend(degree=2)") is self.best:
            self.change(trend="trend(degree=3)")
        self.change(trend="")
        self.change(wandering="")  # Another trend may have made it needless.

    def _amplitudes(self) -> None:
        former = self.best
        self.change(varying_noise=not former.structure.varying_noise)
        if (wandering := former.structure.wandering) in ("rbf", "matern12"):
            self.change(wandering=f"varying({wandering})")
        if self.best is not former:  # A transform may have stood in for them.
            for output in range(len(former.structure.readings)):
                self._read(output, transform=None)

    def _scale(self, output: int, values: Values) -> None:
        start = self.best
        for reading in values.others():
            if not self._has_lost(output, reading):
                self._try(self.best.structure.reading(output, reading))
        # Wild values would decide everything else, the transform included.
        if start.structure.readings[output].is_additive and start.is_heavy_tailed(output, _WILD):
            self._read(output, likelihood="student")
            self._read(output, likelihood="student", transform=None)

    def _tails(self, output: int) -> None:
        if self.best.structure.readings[output].likelihood is not None:
            self._read(output, likelihood=None)
        elif self.best.is_heavy_tailed(output):
            self._read(output, likelihood="student")

    def _read(self, output: int, **changes: Any) -> None:
        """Try changes to the reading of an output that has errors added to it."""
        if (reading := self.best.structure.readings[output]).is_additive:
            self._try(self.best.structure.reading(output, reading._replace(**changes)))

    def _has_lost(self, output: int, reading: Reading) -> bool:
        """Whether, with fewer clusters, this reading trailed by more than clusters could mend."""
        fewer = [t for t in self.trials.ranked() if t.n_clusters < self.best.n_clusters]
        own = next((t for t in fewer if t.structure.readings[output] == reading), None)
        if own is None:
            return False
        first = self.trials.ranked(own.n_clusters)[0].score
        return first - own.score > max(_BEYOND_RECALL * (self.best.score - first), _NEAR)


def _bound(trial: Trial) -> float:
    return trial.model.state.fitted.history[-1]["elbo"]
