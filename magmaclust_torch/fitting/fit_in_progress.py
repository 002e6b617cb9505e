"""One fit in progress: the state of EM, with all that its steps and moves need."""

from __future__ import annotations

import copy
import weakref
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..core.sums import Sums
from ..data.outcomes import read_outcomes, start_outcomes
from ..data.panel import Panel
from ..data.scales import measure
from ..inference.em import EM
from ..inference.fisher_information import SeriesSample
from ..inference.layout import check_lengths
from ..inference.local_factors.interface import have_latent_marginals, replaced
from ..inference.local_factors.sites import Sites
from ..inference.processes import Processes
from ..processes.slots import Slot
from ..runtime.arrays import to_numpy
from ..runtime.memory import keep_heap_warm
from ..runtime.ranks import Ranks
from ..runtime.snapshot import Snapshot
from ..runtime.warn import warn
from ..starts import starting_values
from ..starts.scales import Scales
from .inducing import Inducing, InducingPoints, inducing_points
from .m_step import MStep
from .scoring_m_step import ScoringMStep, can_be_scored
from .settings import Settings
from .stationarity import Newton
from .stochastic_m_step import StochasticMStep, needs_mini_batches

COLD_STEPS = 8  # Optimiser steps from a guess, which may be off by orders of magnitude.
_STEPS = 3  # In an iteration; more would be undone by the next change of memberships.
_PATIENCE = 8  # A fit is given up if this many more steps like its last would not catch up.
SWEEPS = 10  # With the factorisations at hand, these cost about one optimiser step.
_SITE_SWEEPS = 2  # Each of these factorises anew.
_SITE_GAIN = 10  # Sites converge so fast that after this many tolerances, less than one is left.
_RETREATS = (0.4, 0.4, 0.0)  # Shares of a move to keep, in turn, while it lowers the bound.
_STALLED = 0.01  # Nats per observation left in the gradient, past which no small gain converges.
_ABSURD = 1e9  # Nats per observation, as for errors of 40,000 standard deviations.
_LEAST_MARGIN = 0.01  # Nats that a move must gain under any tolerance, so that ties do not cycle.
_SMALL = 150_000  # Covariance entries up to which a pass takes milliseconds, so search is cheap.
_LARGE = 50_000  # Observations past which passes are dear, and a subsample can compare groupings.


class Setup(NamedTuple):
    """What a fit takes from its whole cohort before it begins.

    Attributes:
        first_values: The raw parameters as they started.
    """

    settings: Settings
    scales: Scales
    points: InducingPoints
    first_values: dict[Slot, Tensor]


def start_fit(
    cohort: Panel,
    processes: Processes,
    inducing: Inducing,
    settings: Settings,
    ranks: Ranks,
    goes_on: bool = False,
) -> Fit:
    """Return a fit with equal memberships and, unless it `goes_on`, new starting values."""
    check_lengths(cohort, processes.n_clusters, processes.device)
    outcomes, device = processes.individual.outcomes, processes.device
    for process in () if goes_on else processes:
        starting_values.reset(process)
    _warn_of_unmeasured(cohort, ranks)
    start_outcomes(outcomes, cohort, ranks, device)
    rough = processes.latent(read_outcomes(outcomes, cohort, device), ranks)
    scales = measure(rough, ranks)
    if processes.hazard is not None:
        rough = processes.hazard.learn_columns(rough, ranks)
    if processes.covariates is not None:
        processes.covariates.start(rough, scales, ranks)
    points = inducing_points(inducing, cohort, processes, ranks)
    keep_heap_warm()
    if not goes_on:
        starting_values.start(processes, scales)
    if processes.hazard is not None and not goes_on:
        processes.hazard.start(cohort, processes.covariates.coding, scales, ranks)
    if ranks.size > 1:  # Networks may have been drawn at random on each rank.
        for values in (p.detach() for part in processes.modules for p in part.parameters()):
            values.copy_(torch.from_numpy(np.asarray(ranks.first(to_numpy(values)))))
    setup = Setup(
        settings, scales, points, {s: s.parameter.detach().clone() for s in processes.slots}
    )
    return Fit(cohort, processes, points.choose(points.budget), setup, ranks)


def _warn_of_unmeasured(cohort: Panel, ranks: Ranks) -> None:
    outputs = cohort.schema.outputs
    counts = ranks.add(np.bincount(cohort.output_index(), minlength=len(outputs)))
    if names := [name for name, count in zip(outputs, counts, strict=True) if not count]:
        warn(
            f"There are no values of {', '.join(map(repr, names))}. The model keeps a place for "
            "such an output, but knows neither its level nor its units until it is fitted again."
        )


class Fit(EM):
    """EM on a cohort from the present parameters, with its optimiser and its history."""

    first_order = True
    _e_step_gain = 0.0
    _scored: tuple[Any, float] = (lambda: None, 0.0)

    def __init__(
        self, cohort: Panel, processes: Processes, inducing: Tensor, setup: Setup, ranks: Ranks
    ) -> None:
        super().__init__(cohort, processes, inducing, None, ranks)
        self.settings, self.scales, self.points, self.first_values = self.setup = setup
        if have_latent_marginals(self.factors):  # Wild values begin at the edge of the others.
            shift = torch.zeros(len(self.rows.y) + 1, dtype=torch.float64, device="cpu")
            shift[:-1][self.rows.measured] = self.latent().y - self.latent(trim=False).y
            self.set_factors(replaced(self.factors, Sites.first(shift.to(self.inducing))))
        self.size = int(ranks.add(len(cohort)))
        self.is_stochastic = self.settings.optimizer is None and needs_mini_batches(processes)
        self.with_gradient &= not self.is_stochastic
        self.optimiser = self.new_optimiser()
        self.tolerance = self.settings.tol * self.n_observations
        self.margin = max(self.tolerance, _LEAST_MARGIN)
        self.is_small = float(ranks.add(np.square(cohort.lengths).sum())) <= _SMALL
        self.has_init = False
        """Whether the user gave the first memberships, which are then not regrouped."""
        self.is_warm = False
        """Whether a subsample has settled the start."""
        self.tried: list[str] = []
        """The moves that are not tried again."""
        self.history: list[dict[str, float]] = []
        self.converged = False
        self.stuck: list[str] = []
        """The parameters that it has ended without being able to move."""

    def save_point(self) -> Callable[[], None]:
        """Return a function that brings back the parameters, EM's state and the optimiser."""
        parameters, state, optimiser = Snapshot(*self.processes.modules), self.state, self.optimiser

        def restore() -> None:
            parameters.restore()
            self.state, self.optimiser = state, optimiser

        return restore

    @property
    def may_regroup(self) -> bool:
        """Whether other groupings are to be tried; those with own parameters cannot be merged."""
        allowed = self.settings.n_starts > 1 and self.processes.n_clusters > 1 and not self.has_init
        needless = self.is_warm and self.n_observations > _LARGE
        return allowed and not needless and not self.processes.have_unshared_parameters()

    def latent(self, trim: bool = True) -> Panel:
        """Return the cohort with rough latent values, by which to start and to group it."""
        rough = copy.copy(self.processes.latent(self.cohort, self.ranks, trim))
        if rough.design is not None:
            shift = self.processes.covariates.shift(rough.design).detach().mean(0)
            rough.y = rough.y - shift.to(rough.y)
        return rough

    def new_optimiser(self) -> MStep:
        sizes = self.processes, self.n_observations, self.size
        if self.is_stochastic:
            return StochasticMStep(*sizes, self.settings.seed)
        if self.settings.optimizer is None and can_be_scored(self.processes):
            return ScoringMStep(*sizes, self._series_sample)
        return MStep(*sizes, self.settings.optimizer)

    def score(self) -> float:
        if self.sums is not self._scored[0]() or self.state.log_weights is not None:
            self._scored = weakref.ref(self.sums), super().score()
        return self._scored[1]

    @property
    def prospect(self) -> float:
        """The nats that further iterations may gain, at the pace of the last steps."""
        return _PATIENCE * (self.optimiser.last_gain + self._e_step_gain)

    def classify(self, sums: Sums) -> None:
        """Take the memberships, and any sites, that the posterior of a subsample's `sums` gives."""
        self.assign_from(sums)
        if self.factors:
            for _ in range(_SITE_SWEEPS):  # First sites are too rough to take q(mu) from.
                self.update_factors(sums)
                self.assign_from(sums)
            self.update_memberships(SWEEPS, _SITE_GAIN * self.tolerance)

    def e_step(self, tolerance: float | None = None) -> None:
        """Update any sites, the memberships and the mean processes."""
        sweeps, before = _SITE_SWEEPS if self.factors else SWEEPS, self.score()
        self.update_memberships(sweeps if self.layout.all_resident else 1, tolerance or self._slack)
        self._e_step_gain = max(self.score() - before, 0.0)

    def m_step(self, max_steps: int = _STEPS) -> None:
        """Update the shared parameters, the individuals' own, and the inducing points."""
        before = self.history[-1]["elbo"] if self.history else self.score()
        self.optimise(max_steps, tolerance=self._slack)
        if self.processes.individual.per_individual:
            self.update_parameter_deltas(_STEPS + 1, self.settings.tol / 10)
            self.update_latent_marginals()
        # The kernel changes less and less, so the points are reviewed at doubling intervals.
        self.points.adapt(self, floor=before if len(self.history).bit_count() == 1 else None)

    def optimise(self, max_steps: int = _STEPS, *, tolerance: float) -> None:
        """Move the shared parameters. Sites hold only nearby, so a long move may be cut back."""
        floor = self.score() if self.state.have_marginals else None
        if self.optimiser(self, max_steps, tolerance) or floor is None:
            self._follow_move(floor, tolerance)

    def is_stationary(self) -> bool:
        """Whether Newton's steps gain nothing either, where the M-step's may have stalled."""
        if self.settings.optimizer is not None or not self.optimiser.may_have_stalled:
            return True
        before, newton = self.score(), Newton(self, self.optimiser)
        if newton.climb(self.margin):
            self._follow_move(before if self.state.have_marginals else None, self._slack)
            self.optimiser.forget()
        is_stationary = not self.score() > before + self.margin
        self.stuck = list(dict.fromkeys(newton.stuck)) * is_stationary
        return is_stationary

    def _follow_move(self, floor: float | None, tolerance: float) -> None:
        self.update_latent_marginals()
        for share in _RETREATS:
            if floor is None or self.score() >= floor - tolerance:
                break
            self.optimiser.retreat(self, share)
            self.update_latent_marginals()

    def has_settled(self, gain: float) -> bool:
        """Whether an iteration that gained this much has met the stopping rule.

        One that lost much has not, nor has a bound so large that rounding hides its gains.
        """
        slack = max(self.tolerance, _STALLED * self.n_observations)
        is_sound = gain > -slack and abs(self.score()) < _ABSURD * self.n_observations
        is_stationary = self.optimiser.promise <= _STALLED * self.n_observations
        return is_sound and is_stationary and gain < self.tolerance

    @cached_property
    def _series_sample(self) -> SeriesSample:
        device = self.processes.device
        latent = self.processes.latent(self.cohort, self.ranks)
        return SeriesSample.of(self.cohort, latent, self.scales, self.ranks, device)

    @property
    def _slack(self) -> float:
        """The least gain worth a step: well under the tolerance, less so if passes are dear."""
        return self.tolerance / (10 if self.n_observations <= _LARGE else 3)
