"""The fits of a search for the number of clusters, each made once and scored on one measure."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import torch

from ..data.panel import Panel
from ..data.sampling import sample_individuals
from ..diagnostics.separation import separation
from ..fitting.settings import Settings
from ..fitting.warm_start import WarmStart
from ..inference.state import EMPTY
from ..model import MagmaClust
from ..model.base import processes_of
from ..prediction.forecaster import Forecaster, affordable
from ..prediction.quantile_residuals import Residuals, residuals
from ..runtime.progress import ProgressBar
from .fitter import SITE_NATS, Fitter, start_for
from .observation_models import values_of
from .rounding import rounding_correction
from .structure import Structure

_ROUGH_NATS = 1.0  # A rough fit stops at gains that could not change a choice.
_CLEAR_EXCESS = 1.5  # In standard errors; Student's errors need about 2.3 to pay their way.
_JUDGES = 2000  # Individuals enough to show whether there is a dip between two clusters.


@dataclass(eq=False, repr=False)
class Trial:
    """One fitted candidate, with the warnings that matter only if it is chosen."""

    structure: Structure
    model: MagmaClust
    warned: list[Warning]
    end: WarmStart
    cohort: Panel
    steps: np.ndarray
    """(O,) to which the outputs are rounded, or 0."""
    is_given_up: bool

    @property
    def n_clusters(self) -> int:
        return self.model.n_clusters

    def __getstate__(self) -> dict[str, Any]:
        return {name: v for name, v in vars(self).items() if name not in ("cohort", "_in_order")}

    @cached_property
    def vbic(self) -> float:
        return self.model.vbic()

    @cached_property
    def score(self) -> float:
        """The VBIC, with rounded values scored by their probabilities."""
        rounding = rounding_correction(self._in_order, self.steps) if self.steps.any() else 0.0
        return self.vbic + rounding

    @property
    def is_full(self) -> bool:
        """Whether every cluster has members."""
        return not self.model.state.empty_clusters

    @property
    def has_groups(self) -> bool:
        """Whether every cluster has two members or more; a lone one is an outlier."""
        return bool(self.model.state.sizes.min() >= 1 + EMPTY)

    @cached_property
    def separation(self) -> float:
        """The evidence, in nats, that even the two nearest clusters are separate groups."""
        if self.n_clusters == 1:
            return np.inf
        if not self.has_groups:
            return -np.inf
        count = _JUDGES
        if self.cohort.schema.has_many_outputs:
            count = affordable(processes_of(self.model), self.model.state, self.cohort, count, 3)
        return separation(self._forecaster(sample_individuals(self.cohort, count)))

    @property
    def is_separate(self) -> bool:
        return self.separation > 0

    def start_for(self, cohort: Panel) -> WarmStart:
        """Return where its fit ended, with the memberships that it gives another cohort."""
        return start_for(self.model, self.end, cohort)

    @cached_property
    def kurtosis(self) -> np.ndarray:
        """(O,) that of each output's residuals, less what a Gaussian's would seldom pass."""
        z, output = self._in_order.scores(seed=0), self.cohort.output_index()
        size, second, fourth = (np.bincount(output, z**power) for power in (0, 2, 4))
        return size * fourth / second**2 - 3 - _CLEAR_EXCESS * np.sqrt(24 / size)

    @cached_property
    def _in_order(self) -> Residuals:
        return residuals(self._forecaster(self.cohort), in_order=True)

    @torch.no_grad()
    def _forecaster(self, cohort: Panel) -> Forecaster:
        forecaster = Forecaster(processes_of(self.model), self.model.state, cohort, cohort.ids)
        return forecaster.roughly(SITE_NATS)


class Job(NamedTuple):
    """A candidate to fit, and how.

    Attributes:
        start: Where to begin; by default, as `MagmaClust.fit` does.
        moves: The only moves to try; by default all.
        goal: The VBIC that it must have a prospect of, or be given up.
        is_rough: Whether to stop at gains that could not change a choice.
    """

    n_clusters: int
    structure: Structure
    start: WarmStart | None = None
    moves: tuple[str, ...] | None = None
    goal: float = -math.inf
    is_rough: bool = True


class Trials:
    """The candidates fitted so far to one cohort, or to at most `size` of its individuals.

    `by_probability` scores rounded values by their probability, and not by their density.

    Attributes:
        losses: For each change of structure that has lost, what `StepwiseSearch` noted of that.
    """

    def __init__(
        self, cohort: Panel, fitter: Fitter, bar: ProgressBar, by_probability: bool, size: int = 0
    ) -> None:
        self.values = values_of(cohort)
        self.cohort = sample_individuals(cohort, size or len(cohort))
        self.fitter, self.bar, self.by_probability = fitter, bar, by_probability
        self.steps = np.array([values.step * by_probability for values in self.values])
        self.workers = fitter.workers(partial(_fit, fitter, self.cohort, self.steps), self.cohort)
        self.errors: list[Exception] = []
        self.losses: dict[Hashable, Any] = {}
        self._fits: dict[Hashable, Trial | None] = {}

    def fit(self, jobs: Iterable[Job], method: Hashable = None) -> list[Trial | None]:
        """Fit side by side what this `method` has not; None stands for what cannot be fitted."""
        jobs = [job._replace(structure=job.structure.for_size(job.n_clusters)) for job in jobs]
        keys = [(method, j.n_clusters, repr(self.fitter.open(j.structure.options()))) for j in jobs]
        new = {key: job for key, job in zip(keys, jobs, strict=True) if key not in self._fits}
        results = self.bar.counted(self.workers.map(list(new.values())))
        for key, result in zip(new, results, strict=True):
            if isinstance(result, Exception):
                self.errors.append(result)
            else:
                result.cohort = self.cohort
            self._fits[key] = None if isinstance(result, Exception) else result
        return [self._fits[key] for key in keys]

    def best(self, count: int) -> Trial:
        """Return the best candidate with `count` clusters, and none empty if there is such."""
        if not (ranked := self.ranked(count)):
            raise self.errors[-1]
        return next((trial for trial in ranked if trial.is_full), ranked[0])

    def ranked(self, count: int | None = None) -> list[Trial]:
        """Return the candidates, or those with `count` clusters, from the highest score down."""
        fits = (t for t in self._fits.values() if t is not None and count in (None, t.n_clusters))
        return sorted(fits, key=lambda trial: -trial.score)

    def discard(self, trial: Trial) -> None:
        """Forget a candidate that another has carried on."""
        self._fits |= {key: None for key, other in self._fits.items() if other is trial}


def _fit(fitter: Fitter, cohort: Panel, steps: np.ndarray, job: Job) -> Trial | ValueError:
    options = fitter.open(job.structure.options()) | {"n_clusters": job.n_clusters}
    settings = {"tol": max(_ROUGH_NATS / len(cohort.y), Settings.tol)} if job.is_rough else {}
    try:
        model = fitter.build(options)
        warned, end = fitter.fit(model, cohort, job.start, job.moves, job.goal, **settings)
        trial = Trial(
            job.structure,
            model,
            warned,
            end,
            cohort,
            steps,
            not model.converged and job.goal > -math.inf,
        )
        if not np.isfinite(trial.score):
            raise ValueError(f"The model {options} gives the data no finite score.")
    except ValueError as error:  # Such as counts with known variances.
        return error
    if trial.vbic > job.goal:  # These will be asked for, and here they run beside other fits.
        _ = trial.separation, (steps.any() or job.goal > -math.inf) and trial.kurtosis
    return trial
