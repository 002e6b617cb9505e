"""One fit in progress: the state of EM, with all that its steps and moves need."""

from __future__ import annotations

import copy

import numpy as np
import torch

from ..data.arrays import to_numpy
from ..data.panel import Panel
from ..data.scales import measure
from ..inference.em import EM
from ..inference.sums import Sums
from ..processes import initial
from ..processes.processes import Processes
from ..runtime.memory import keep_heap_warm
from ..runtime.ranks import Ranks
from .inducing import Inducing, InducingPoints
from .m_step import MStep
from .settings import Settings

COLD_STEPS = 8  # Optimiser steps from a guess, which may be off by orders of magnitude.
_STEPS = 3  # In an iteration; more would be undone by the next change of memberships.
_OWN_STEPS = 4  # Likewise for each individual's own parameters.
SWEEPS = 10  # With the factorisations at hand, these cost about one optimiser step.
_SITE_SWEEPS = 2  # Each of these factorises anew.
_SITE_GAIN = 10  # Sites converge so fast that after this many tolerances, less than one is left.
_RETREATS = (0.4, 0.4, 0.0)  # Shares of a move to keep, in turn, while it lowers the bound.
_STALLED = 0.01  # Nats per observation left in the gradient, past which no small gain converges.
_LEAST_MARGIN = 0.01  # Nats that a move must gain under any tolerance, so that ties do not cycle.
_SMALL = 150_000  # Covariance entries up to which a pass takes milliseconds, so search is cheap.
_REGROUPING_LIMIT = 3000  # Individuals past which a subsample is enough to compare groupings.


class Fit(EM):
    """EM on a cohort, with equal memberships and, unless it `goes_on`, new starting values."""

    first_order = True

    def __init__(
        self,
        cohort: Panel,
        processes: Processes,
        inducing: Inducing,
        settings: Settings,
        ranks: Ranks,
        goes_on: bool = False,
    ) -> None:
        self.processes, self.settings, self.ranks = processes, settings, ranks
        outcomes = processes.individual.outcomes
        for process in () if goes_on else processes:
            initial.reset(process)
        outcomes.start(cohort, ranks, processes.device)
        self.cohort = outcomes.read(cohort, processes.device)
        rough = outcomes.latent(self.cohort, ranks, processes.device)
        self.scales = measure(rough, ranks)
        if processes.covariates is not None:
            processes.covariates.start(rough, self.scales, ranks)
        self.points = InducingPoints(inducing, cohort, processes.mean, ranks)
        keep_heap_warm()
        if not goes_on:
            initial.start(processes, self.scales)
        if ranks.size > 1:  # Networks may have been drawn at random on each rank.
            for values in (p.detach() for process in processes for p in process.parameters()):
                values.copy_(torch.from_numpy(np.asarray(ranks.first(to_numpy(values)))))
        slots = (slot for process in processes for slot in process.slots if slot.is_hyperparameter)
        self.first_values = {slot: slot.parameter.detach().clone() for slot in slots}
        self.has_init = False
        """Whether the user gave the first memberships, which are then not regrouped."""
        self.inducing = self.points.choose(self.points.budget)
        self.begin(cohort)

    def begin(self, cohort: Panel) -> None:
        """Count iterations anew, on this cohort and from the present parameters."""
        super().__init__(cohort, self.processes, self.inducing, None, self.ranks)
        if self.sites is not None:  # Wild values begin at the edge of the others.
            shift = (self.latent().y - self.latent(trim=False).y).to(self.inducing)
            self.use_sites(self.sites._replace(shift=torch.nn.functional.pad(shift, (0, 1))[None]))
        self.size = int(self.ranks.add(len(cohort)))
        self.optimiser = self.new_optimiser()
        self.tolerance = self.settings.tol * self.n_observations
        self.margin = max(self.tolerance, _LEAST_MARGIN)
        self.is_small = float(self.ranks.add(np.square(cohort.lengths).sum())) <= _SMALL
        self.is_warm = False
        """Whether a subsample has settled the start."""
        self.tried: list[str] = []
        """The moves that are not tried again."""
        self.history: list[dict[str, float]] = []
        self.converged = False

    @property
    def may_regroup(self) -> bool:
        """Whether other groupings are to be tried; those with own parameters cannot be merged."""
        allowed = self.settings.n_starts > 1 and self.processes.n_clusters > 1 and not self.has_init
        needless = self.is_warm and self.size > _REGROUPING_LIMIT
        return allowed and not needless and not self.processes.have_own_parameters()

    def latent(self, trim: bool = True) -> Panel:
        """Return the cohort with rough latent values, by which to start and to group it."""
        outcomes = self.processes.individual.outcomes
        rough = copy.copy(outcomes.latent(self.cohort, self.ranks, self.processes.device, trim))
        if rough.design is not None:
            shift = self.processes.covariates.shift(rough.design).detach().mean(0)
            rough.y = rough.y - shift.to(rough.y)
        return rough

    def new_optimiser(self) -> MStep:
        return MStep(self.processes, self.n_observations, self.size, self.settings.optimizer)

    def classify(self, sums: Sums) -> None:
        """Take the memberships, and any sites, that the posterior of a subsample's `sums` gives."""
        self.assign_from(sums)
        if self.has_locals:
            for _ in range(_SITE_SWEEPS):  # First sites are too rough to take q(mu) from.
                self.improve_locals(sums)
                self.assign_from(sums)
            self.update_memberships(SWEEPS, _SITE_GAIN * self.tolerance)

    def e_step(self, tolerance: float | None = None) -> None:
        """Update any sites, the memberships and the mean processes."""
        sweeps = _SITE_SWEEPS if self.has_locals else SWEEPS
        self.update_memberships(sweeps if self.layout.all_resident else 1, tolerance or self._slack)

    def m_step(self, max_steps: int = _STEPS) -> None:
        """Update the shared parameters, the individuals' own, and the inducing points."""
        before = self.history[-1]["elbo"] if self.history else self.score()
        self.optimise(max_steps, self._slack)
        if self.processes.individual.per_individual:
            self.update_individuals(_OWN_STEPS, self.settings.tol / 10)
            self.locate()
        # The kernel changes less and less, so the points are reviewed at doubling intervals.
        self.points.adapt(self, floor=before if len(self.history).bit_count() == 1 else None)

    def optimise(self, max_steps: int, tolerance: float) -> None:
        """Move the shared parameters. Sites hold only nearby, so a long move may be cut back."""
        floor = self.score() if self.sites is not None and self.sites.mean is not None else None
        if not self.optimiser(self, max_steps, tolerance) and floor is not None:
            return
        self.locate()
        for share in _RETREATS:
            if floor is None or self.score() >= floor - tolerance:
                break
            self.optimiser.retreat(self, share)
            self.locate()

    def has_settled(self, gain: float) -> bool:
        """Whether an iteration that gained this much has met the stopping rule."""
        return gain < self.tolerance and self.optimiser.promise <= _STALLED * self.n_observations

    @property
    def _slack(self) -> float:
        """The least gain worth a step: well under the tolerance, less so if passes are dear."""
        return self.tolerance / (10 if self.layout.all_resident else 3)
