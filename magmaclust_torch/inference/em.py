"""Variational EM on one cohort: its state, and the steps that raise the bound."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .._team import Team
from ..data.cohort import Cohort
from ..processes.pair import Processes
from .inducing import NEGLIGIBLE, TOLERATED, InducingPoints
from .layout import Layout
from .own_parameters import update_individuals
from .passes import Evaluation
from .posterior import Posterior
from .sums import Sums


class EM:
    """Memberships and inducing points, with what follows from them at the present parameters.

    q(mu) and the proportions are always the best for the memberships, so they need no state.
    """

    def __init__(
        self,
        cohort: Cohort,
        processes: Processes,
        inducing: Tensor,
        memberships: Tensor,
        team: Team,
        log_weights: Tensor | None = None,
    ) -> None:
        self.cohort, self.processes, self.team = cohort, processes, team
        self.memberships, self.log_weights = memberships, log_weights
        self.n_observations = float(team.add(len(cohort.y)))
        self.layout = Layout(cohort, processes, inducing, team)
        self._evaluation: Evaluation | None = None
        self._sums: Sums | None = None

    def invalidate(self) -> None:
        """Forget what was computed at the former parameters."""
        self._evaluation = self._sums = None

    def assign(self, memberships: Tensor) -> None:
        """Take these memberships (M, K)."""
        self.memberships, self._sums = memberships, None

    def assign_from(self, sums: Sums) -> None:
        """Take the memberships that the posterior of other individuals' `sums` gives."""
        self.memberships, self._sums = self.evaluation.sweep(sums, self.log_weights)

    @property
    def evaluation(self) -> Evaluation:
        if self._evaluation is None:
            self._evaluation = Evaluation(self.layout)
        return self._evaluation

    @property
    def sums(self) -> Sums:
        if self._sums is None:
            self._sums = self.evaluation.sums(self.memberships)
        return self._sums

    def value(self) -> Tensor:
        """Return the bound plus the log priors, with gradients for this rank's share."""
        return self._objective(self.sums)

    def bound(self) -> float:
        """Return the bound without the priors."""
        return float(self._bound(self.sums).detach())

    def score(self) -> float:
        """Return `value` as a number, -inf if it cannot be computed."""
        sums = self.sums
        with torch.no_grad():
            value = float(self._objective(sums))
        return -math.inf if math.isnan(value) else value

    def e_step(self, max_sweeps: int = 1, tolerance: float = 0.0) -> None:
        """Update memberships and q(mu) in turn, until a sweep gains less than `tolerance` nats."""
        if self.processes.n_clusters == 1:
            return
        previous = self.bound()
        for _ in range(max_sweeps):
            self.assign_from(self.sums)
            bound = self.bound()
            if not bound - previous > tolerance:
                break
            previous = bound

    def update_individuals(self, max_steps: int, tolerance: float) -> None:
        """Take the M-step for per-individual parameters, if there are any."""
        if self.processes.individual.per_individual:
            basis, sums = self.evaluation.basis, self.sums
            self.invalidate()
            with torch.no_grad():
                posterior = Posterior(basis, sums)
            update_individuals(self.layout, posterior, self.memberships, max_steps, tolerance)

    @property
    def shortfall(self) -> float:
        """What the inducing points cost the bound, in nats per observation."""
        return float(self.sums.unexplained.detach().sum()) / (2 * self.n_observations)

    def adapt(self, points: InducingPoints, floor: float | None = None) -> None:
        """Move or add inducing points if the trace term asks for it.

        Given a `floor`, also drop points that are no longer needed, if the score stays above it.
        """
        if not points.adaptive:
            return
        size = len(self.layout.inducing)
        budget = max(size, points.budget)
        if floor is not None or (self.shortfall > NEGLIGIBLE and size < budget):
            chosen = points.choose(budget)
            if floor is not None and len(chosen) < 0.8 * size:
                self._try(chosen, floor)
            elif self.shortfall > NEGLIGIBLE and (floor is not None or len(chosen) > size):
                self._try(chosen, self.score())
        while self.shortfall > TOLERATED and points.enlarged(budget) > budget:
            budget = points.enlarged(budget)
            chosen = points.choose(budget)
            if len(chosen) <= len(self.layout.inducing):
                break
            self._try(chosen, self.score())

    def use(self, inducing: Tensor) -> None:
        """Take these inducing points (r, d)."""
        self.invalidate()
        self.layout = Layout(self.cohort, self.processes, inducing, self.team)

    def _try(self, inducing: Tensor, floor: float) -> None:
        former = self.layout, self._evaluation, self._sums
        self.use(inducing)
        if not self.score() >= floor:
            self.layout, self._evaluation, self._sums = former

    def _bound(self, sums: Sums) -> Tensor:
        if self.log_weights is None:
            return sums.bound()
        # A cluster that the weights rule out has no members, and 0 * -inf is 0 here.
        return sums.bound((self.memberships * self.log_weights.clamp_min(-1e30)).sum())

    def _objective(self, sums: Sums) -> Tensor:
        prior = self._log_prior()
        if isinstance(prior, Tensor):
            (prior,) = self.team.total(prior)
        return self._bound(sums) + prior

    def _log_prior(self) -> Tensor | float:
        """Return this rank's share of the log priors."""
        mean, individual = self.processes
        total = (mean.log_prior() + individual.log_prior()) / self.team.size
        if individual.per_individual:
            total = total + individual.own_log_prior(individual.own_offsets()).sum()
        return total
