"""The fits of a search for the number of clusters, each made once and scored on one measure."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..data.panel import Panel
from ..data.sampling import sample_individuals
from ..diagnostics.separation import separation
from ..fitting.supervision import renumber
from ..model import MagmaClust
from ..model.base import processes_of
from ..model.empty_clusters import copy_with_empty_clusters
from ..prediction.forecaster import Forecaster
from ..prediction.quantile_residuals import Residuals, residuals
from ..processes.slots import find_slots
from ..runtime.progress import ProgressBar
from .fitter import Fitter
from .observation_models import values_of
from .rounding import rounding_correction
from .structure import Structure

_ROUGH_NATS = 0.4  # A rough fit stops at gains that could not change a choice.
_ROUGH_ITERATIONS = 15  # Only spare clusters are still moving by then.
_SITE_NATS = 0.01  # For each individual's sites, which converge so fast that far less is left.
_PATIENCE = 4  # A fit goes on while this many more iterations like its last would catch up.
_FAR = 0.2  # Nats per observation: more than later iterations, or rounding, make up.
_CLEAR_EXCESS = 1.5  # In standard errors; Student's errors need about 2.3 to pay their way.
_CHEAP = 40_000  # Covariance entries up to which every row of the table is fitted to the end.
_SPARE = 10.0  # Nats that a candidate may yet gain by shedding parameters.
_JUDGES = 2000  # Individuals enough to show whether there is a dip between two clusters.


@dataclass(eq=False, repr=False)
class Trial:
    """One fitted candidate, with the warnings that matter only if it is chosen."""

    structure: Structure
    model: MagmaClust
    warned: list[Warning]
    cohort: Panel
    steps: np.ndarray
    """(O,) to which the outputs are rounded, or 0."""

    @property
    def n_clusters(self) -> int:
        return self.model.n_clusters

    @cached_property
    def score(self) -> float:
        """The VBIC, with rounded values scored by their probabilities."""
        rounding = rounding_correction(self._in_order, self.steps) if self.steps.any() else 0.0
        return self.model.vbic() + rounding

    @property
    def is_full(self) -> bool:
        """Whether every cluster has members."""
        return not self.model.state.empty_clusters

    @cached_property
    def separation(self) -> float:
        """The evidence, in nats, that even the two nearest clusters are separate groups."""
        if not self.is_full:
            return -np.inf
        return separation(self._forecaster(sample_individuals(self.cohort, _JUDGES)))

    @property
    def is_separate(self) -> bool:
        return self.separation > 0

    @torch.no_grad()
    def memberships(self, cohort: Panel) -> Tensor:
        """Return (M, K) those of its own cohort, or of another."""
        if cohort is self.cohort:
            return self.model.state.memberships
        return self._forecaster(cohort).classify().log_memberships.exp()

    def is_heavy_tailed(self, output: int | None = None, excess: float = 0.0) -> bool:
        """Whether the residuals, of one output or all, have more than this `excess` of kurtosis."""
        z = self._in_order.scores(seed=0)
        z = z if output is None else z[self.cohort.output_index() == output]
        limit = 3 + excess + _CLEAR_EXCESS * np.sqrt(24 / len(z))
        return bool(np.mean(z**4) > limit * np.mean(z**2) ** 2)

    @cached_property
    def _in_order(self) -> Residuals:
        return residuals(self._forecaster(self.cohort), in_order=True)

    @torch.no_grad()
    def _forecaster(self, cohort: Panel) -> Forecaster:
        forecaster = Forecaster(processes_of(self.model), self.model.state, cohort, cohort.ids)
        forecaster.tolerance = _SITE_NATS
        return forecaster


class Trials:
    """The candidates fitted so far to one cohort, or to at most `size` of its individuals.

    `by_probability` scores rounded values by their probability, and not by their density.
    """

    def __init__(
        self, cohort: Panel, fitter: Fitter, bar: ProgressBar, by_probability: bool, size: int = 0
    ) -> None:
        self.values = values_of(cohort)
        self.cohort = sample_individuals(cohort, size or len(cohort))
        self.fitter, self.bar, self.by_probability = fitter, bar, by_probability
        self.errors: list[Exception] = []
        self._fits: dict[tuple[Any, ...], Trial | None] = {}
        self._steps = np.array([values.step * by_probability for values in self.values])
        tolerance = max(_ROUGH_NATS / len(self.cohort.y), 1e-4)
        self._rough: dict[str, Any] = {"n_init": 1, "tol": tolerance, "max_iter": _ROUGH_ITERATIONS}

    def rough(self, count: int, structure: Structure, rival: Trial | None = None) -> Trial | None:
        """Fit from one start, or return None if the candidate cannot be fitted.

        Given a `rival`, start from its clusters, and give up once it cannot be caught.
        """
        settings = self._within_reach()
        if rival is not None:
            goal, far = rival.model.vbic(), _FAR * len(self.cohort.y)
            if (
                self._steps.any()
                and structure.observation_models != rival.structure.observation_models
            ):
                goal = rival.score - far
            settings["callback"] = partial(_is_hopeless, goal=goal, far=far)
        return self._fit("rough", count, structure, settings, rival)

    def seeded(self, structure: Structure, start: Trial) -> Trial | None:
        """Fit roughly from the clusters that were found under another structure."""
        return self._fit("seeded", start.n_clusters, structure, self._within_reach(), start)

    def thorough(self, count: int, structure: Structure) -> Trial | None:
        """Fit as `MagmaClust.fit` does by default."""
        return self._fit("thorough", count, structure, {})

    def searched(self, count: int, structure: Structure) -> Trial | None:
        """Fit roughly, but with the restarts and moves of a thorough fit."""
        return self._fit("searched", count, structure, self._rough | {"n_init": "auto"})

    def finish(self, trial: Trial) -> Trial:
        """Return the candidate fitted on until it converges."""
        if trial.model.converged:
            return trial
        return self._fit("finished", trial.n_clusters, trial.structure, {}, trial) or trial

    def carried_on(self, trial: Trial, count: int) -> Trial:
        """Return a candidate fitted on from its own parameters, with as many clusters or more.

        Further clusters start empty, so the bound is no lower than it was.
        """

        def fit(model: MagmaClust) -> list[Warning]:
            copy_with_empty_clusters(trial.model, model)
            if model.converged and self.fitter.fixed.get("membership") is None:
                return trial.warned  # Only a logit has yet to learn that the clusters are empty.
            return self.fitter.refit(model, self.cohort, self._rough["tol"])

        result = self._once(trial, count, trial.structure, fit) or trial
        if count == trial.n_clusters:
            self._fits |= {key: result for key, other in self._fits.items() if other is trial}
        return result

    def best(self, count: int) -> Trial:
        """Return the best candidate with `count` clusters, and none empty if there is such."""
        if not (ranked := self.ranked(count)):
            raise self.errors[-1]
        return next((trial for trial in ranked if trial.is_full), ranked[0])

    def ranked(self, count: int | None = None) -> list[Trial]:
        """Return the candidates, or those with `count` clusters, from the highest score down."""
        fits = (t for t in self._fits.values() if t is not None and count in (None, t.n_clusters))
        return sorted(dict.fromkeys(fits), key=lambda trial: -trial.score)

    def _within_reach(self) -> dict[str, Any]:
        """Return rough settings; where fits are dear, they give up on what cannot win."""
        is_dear = np.square(self.cohort.lengths).sum() > _CHEAP
        separate = (trial for trial in self.ranked() if trial.is_separate)
        if not is_dear or (best := next(separate, None)) is None:
            return dict(self._rough)
        goal = min(best.score, best.model.vbic()) - _SPARE
        return self._rough | {"callback": partial(_is_hopeless, goal=goal, far=np.inf)}

    def _fit(
        self,
        depth: str,
        count: int,
        structure: Structure,
        settings: dict[str, Any],
        start: Trial | None = None,
    ) -> Trial | None:
        def fit(model: MagmaClust) -> list[Warning]:
            if start is None:
                return self.fitter.fit(model, self.cohort, **settings)
            if "mean_kernel" not in self.fitter.fixed:
                _inherit_mean_kernel(model, structure, start)
            init = start.memberships(self.cohort)
            return self.fitter.fit(model, self.cohort, **settings, init=init)

        return self._once(depth, count, structure, fit)

    def _once(
        self,
        method: Hashable,
        count: int,
        structure: Structure,
        fit: Callable[[MagmaClust], list[Warning]],
    ) -> Trial | None:
        """Build a candidate and `fit` it, unless this `method` has done so before."""
        if count == 1:
            structure = structure._replace(individual_params="shared")
        options = self.fitter.open(structure.options())
        if (key := (method, count, repr(options))) in self._fits:
            return self._fits[key]
        self._fits[key] = None
        try:
            warned = fit(model := self.fitter.build(options | {"n_clusters": count}))
            renumber(processes_of(model), model.state)
            trial = Trial(structure, model, warned, self.cohort, self._steps)
            if not np.isfinite(trial.score):
                raise ValueError(f"The model {options} gives the data no finite score.")
            self._fits[key] = trial
        except ValueError as error:  # Such as counts with known variances.
            self.errors.append(error)
        self.bar.step()
        return self._fits[key]


@torch.no_grad()
def _inherit_mean_kernel(model: MagmaClust, structure: Structure, start: Trial) -> None:
    """Start at the same optimum of the mean kernel, so that two candidates differ by merit."""
    same_scale = structure.scales == start.structure.scales
    old_slots = find_slots(start.model.mean_kernel)
    known = {slot.name: slot.current for slot in old_slots if slot.constraint is not None}
    for slot in find_slots(model.mean_kernel):
        is_known = slot.name in known and known[slot.name].shape == slot.parameter.shape
        if is_known and (same_scale or slot.attribute == "raw_lengthscale"):
            slot.parameter.copy_(slot.constraint.inverse_transform(known[slot.name]))


def _is_hopeless(model: MagmaClust, goal: float, far: float) -> bool:
    bounds = [row["elbo"] for row in model.state.fitted.history[-2:]]
    return model.vbic() + (_PATIENCE * (bounds[1] - bounds[0]) if len(bounds) > 1 else far) < goal
