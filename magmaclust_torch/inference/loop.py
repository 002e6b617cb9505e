"""The fit: start, then M-step, E-step and bound until the gain is small."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._resources import keep_heap_warm
from .._team import Team
from ..data.cohort import Cohort, to_numpy
from ..data.scales import measure
from ..processes import initial
from ..processes.pair import Processes
from .em import EM
from .inducing import Inducing, InducingPoints
from .m_step import MStep
from .search import Search
from .settings import Settings
from .starts import first_memberships, subsample

_FIRST_STEPS, _STEPS, _SWEEPS, _OWN_STEPS = 8, 3, 10, 4
_AUTO_STARTS = 3
_STALLED = 0.01
"""Nats per observation left in the gradient, past which a small gain is no convergence."""
_PROGRESS = ("history", "converged", "is_warm")
_PILOT_ITERATIONS = 20
_PILOT_FRACTION, _PILOT_SIZE, _PILOT_PER_CLUSTER = 1 / 8, 120, 30
_SEARCH_LIMIT = 3000
"""Individuals past which other starts are tried on a subsample only."""


class Trainer:
    """Runs variational EM on one cohort, an iteration at a time."""

    def __init__(self, fit: Fit, em: EM, n_challengers: int, pilot: Trainer | None = None) -> None:
        self.fit, self.em = fit, em
        self.m_step = MStep(em.processes, em.n_observations, em.team, fit.settings.optimizer)
        self.tolerance = fit.settings.tol * em.n_observations
        self.history: list[dict[str, float]] = []
        self.converged = False
        self.is_warm = pilot is not None
        self.search = Search(
            em, fit.scales, fit.points, fit.settings, fit.first_values, n_challengers
        )
        if pilot is not None:
            self.m_step.inherit(pilot.m_step)

    def iterate(self) -> None:
        """Take one iteration, which never lowers the bound."""
        em, count = self.em, len(self.history)
        previous = self.history[-1]["elbo"] if count else -math.inf
        # Steps that promise far less than the stopping rule asks are not worth a pass.
        slack = self.tolerance / (10 if em.layout.all_resident else 3)

        self.m_step(em, _STEPS if count or self.is_warm else _FIRST_STEPS, slack)
        em.update_individuals(_OWN_STEPS, self.fit.settings.tol / 10)
        em.adapt(self.fit.points, floor=previous if count in (1, 3, 7, 15, 31) else None)
        em.e_step(_SWEEPS if em.layout.all_resident else 1, slack)

        settled = em.score() - previous < self.tolerance
        if settled and self.m_step.promise > _STALLED * em.n_observations:
            settled = False
        elif settled:
            settled = not self.search.escape(count)
        elif not count:
            self.search.challenge(count, last_chance=self.is_warm)

        row = {"elbo": em.score(), "n_inducing": len(em.layout.inducing)}
        check_finite(row["elbo"])
        self.history.append(row)
        self.converged = settled

    def state_dict(self) -> dict[str, Any]:
        """Return what, beside the parameters, is needed to carry on."""
        return {
            "inducing": self.em.layout.inducing,
            "memberships": self.em.memberships.contiguous(),
            "optimizer": self.m_step.state_dict(),
            "n_challengers": self.search.n_challengers,
            "progress": {name: getattr(self, name) for name in _PROGRESS},
        }


class Fit:
    """Starts the parameters from a cohort, and makes the trainer that carries on from there."""

    def __init__(
        self,
        cohort: Cohort,
        processes: Processes,
        inducing: Inducing,
        settings: Settings,
        team: Team,
    ) -> None:
        self.cohort, self.processes, self.settings, self.team = cohort, processes, settings, team
        self.scales = measure(cohort, team)
        self.points = InducingPoints(inducing, cohort, processes.mean, team)
        keep_heap_warm()
        initial.start(processes, self.scales)
        if team.size > 1:  # Networks may have been drawn at random on each rank.
            for values in (p.detach() for process in processes for p in process.parameters()):
                values.copy_(torch.from_numpy(np.asarray(team.first(to_numpy(values)))))
        self.first_values = [
            (slot.parameter, slot.parameter.detach().clone())
            for slot in processes.mean.slots
            if slot.is_hyperparameter
        ]

    def first_state(self, init: Tensor | None) -> EM:
        """Return the state before any optimisation: `init`, or k-means."""
        em = self._first_state(self.cohort, init)
        self._release(em)
        return em

    def with_known(self, memberships: Tensor) -> EM:
        """Return the state with the best parameters for memberships that stay as they are."""
        em = self.first_state(memberships)
        m_step = MStep(self.processes, em.n_observations, self.team)
        for _ in range(_STEPS):
            m_step(em, _FIRST_STEPS, self.settings.tol * em.n_observations / 10)
            em.update_individuals(_OWN_STEPS, self.settings.tol / 10)
            em.adapt(self.points)
        return em

    def trainer(self, init: Tensor | None) -> Trainer:
        """Settle a start as cheaply as possible, and return the trainer of the whole model."""
        n_init = self.settings.n_init
        n_starts = _AUTO_STARTS if isinstance(n_init, str) else n_init
        n_challengers = n_starts - 1 if init is None else 0
        if all(process.sharing == "shared" for process in self.processes):
            return self._tied_trainer(self.cohort, init, n_challengers)

        # Free parameters adapt to a wrong cluster and then hold their owner in it, so clusters
        # are found first with all parameters shared.
        with self._tied():
            pilot = self._tied_trainer(self.cohort, init, n_challengers)
            if init is None:
                _run(pilot)
            else:
                pilot.m_step(pilot.em, _FIRST_STEPS, pilot.tolerance)
        self._release(pilot.em)
        return Trainer(self, pilot.em, 0)

    def resume(self, saved: dict[str, Any]) -> Trainer:
        """Return the trainer that `Trainer.state_dict` describes; load the parameters first."""
        inducing, memberships = (
            saved[n].to(self.processes.device) for n in ("inducing", "memberships")
        )
        trainer = Trainer(
            self,
            EM(self.cohort, self.processes, inducing, memberships, self.team),
            saved["n_challengers"],
        )
        trainer.m_step.load_state_dict(saved["optimizer"])
        for name in _PROGRESS:
            setattr(trainer, name, saved["progress"][name])
        return trainer

    def _tied_trainer(self, cohort: Cohort, init: Tensor | None, n_challengers: int) -> Trainer:
        """On a large cohort, fit a subsample first; everybody then needs only a few passes."""
        size = float(self.team.add(len(cohort)))
        wanted = max(
            _PILOT_FRACTION * size, _PILOT_SIZE, _PILOT_PER_CLUSTER * self.processes.n_clusters
        )
        if init is not None or size < 4 * wanted:
            return Trainer(self, self._first_state(cohort, init), n_challengers)
        pilot = self._tied_trainer(
            subsample(cohort, self.scales, wanted / size), None, n_challengers
        )
        _run(pilot)
        inducing, sums = pilot.em.layout.inducing, pilot.em.sums.detach()
        pilot.em.invalidate()
        em = EM(cohort, self.processes, inducing, self._uniform(cohort), self.team)
        em.assign_from(sums)
        return Trainer(self, em, n_challengers if size <= _SEARCH_LIMIT else 0, pilot)

    def _first_state(self, cohort: Cohort, init: Tensor | None) -> EM:
        memberships = self._uniform(cohort) if init is None else init.to(self.processes.device)
        em = EM(
            cohort, self.processes, self.points.choose(self.points.budget), memberships, self.team
        )
        check_finite(em.score())
        if init is None:
            em.assign(first_memberships(em, self.scales, self.settings.seed))
        return em

    def _uniform(self, cohort: Cohort) -> Tensor:
        size = self.processes.n_clusters
        return self.points.candidates.new_full((len(cohort), size), 1 / size)

    def _release(self, em: EM) -> None:
        """Let clusters and individuals have parameters of their own, if they are to."""
        process = self.processes.individual
        if process.sharing == "individual":
            process.set_offsets(
                process.offsets.new_zeros(len(self.cohort), process.offsets.shape[1])
            )
        if any(process.sharing != "shared" for process in self.processes):
            em.use(em.layout.inducing)

    @contextmanager
    def _tied(self) -> Iterator[None]:
        for process in self.processes:
            process.tied = True
        try:
            yield
        finally:
            for process in self.processes:
                process.tied = False


def check_finite(bound: float) -> None:
    """Refuse to go on from a bound that cannot be computed."""
    if not math.isfinite(bound):
        raise ValueError(
            "The bound is not finite: a covariance matrix is not positive definite, or a parameter "
            "lies outside the support of its prior. Check the values that you set or froze against "
            "the data's units; in float32, try `model.double()`."
        )


def _run(trainer: Trainer) -> None:
    while not trainer.converged and len(trainer.history) < _PILOT_ITERATIONS:
        trainer.iterate()
