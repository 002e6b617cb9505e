"""Variational EM on one cohort: its state, and the steps that raise the bound."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..core.sums import Sums
from ..data.panel import Panel
from ..processes import penalties
from ..processes.posterior import Basis, Posterior
from ..runtime.ranks import Ranks
from . import membership
from .cohort_pass import CohortPass, Sweep
from .layout import Layout
from .local_factors.first import first_factors
from .local_factors.interface import STEP, Factors, ascend, have_latent_marginals
from .local_factors.parameter_deltas import ParameterDeltas, store_deltas
from .processes import Processes

_SETTLED = 1e-8  # Nats per observation: gradients are then right to about four digits.
_SETTLING_SWEEPS = 60  # Log-concave families need about ten, and Student's more.


class EMState(NamedTuple):
    """All of EM but the parameters. Keep `em.state`, and assign it again to go back.

    q(mu) and the proportions are always the best for the memberships, so they need no state. The
    last three fields follow from the others and the parameters, and are None until they are needed.

    Attributes:
        inducing: (r, d)
        memberships: (M, K)
        factors: The local factors that E-steps update.
        have_marginals: Whether those have their latent marginals yet.
        log_weights: (M, K) the user's, in place of the log proportions.
    """

    inducing: Tensor
    memberships: Tensor
    factors: Factors
    have_marginals: bool = False
    log_weights: Tensor | None = None
    layout: Layout | None = None
    cohort_pass: CohortPass | None = None
    sums: Sums | None = None


class EM:
    """The steps of EM on a cohort. Without `memberships`, all clusters are equally likely."""

    first_order = False
    """Whether only the first derivatives in the parameters will be asked for."""

    def __init__(
        self,
        cohort: Panel,
        processes: Processes,
        inducing: Tensor,
        memberships: Tensor | None,
        ranks: Ranks,
        log_weights: Tensor | None = None,
    ) -> None:
        self.cohort = cohort = processes.read(cohort, training=True)
        self.rows = rows = processes.all_rows(cohort, training=True)
        """The cohort with any added rows, which passes see as further observations."""
        self.processes, self.ranks, size = processes, ranks, processes.n_clusters
        self.n_observations, n_censored = ranks.add(
            [len(cohort.y), rows.censoring is not None]
        ).tolist()
        with torch.no_grad():
            factors = first_factors(processes.individual, rows, n_censored > 0)
        if memberships is None:
            memberships = inducing.new_full((len(cohort), size), 1 / size)
        self.state = EMState(inducing, memberships, factors, log_weights=log_weights)
        self._with_priors = list(filter(penalties.has_penalties, processes))
        # What is cached keeps its graph, whichever caller happens to ask for it first.
        self.with_gradient = torch.is_grad_enabled()

    @property
    def inducing(self) -> Tensor:
        return self.state.inducing

    @property
    def memberships(self) -> Tensor:
        return self.state.memberships

    @property
    def factors(self) -> Factors:
        return self.state.factors

    @property
    def layout(self) -> Layout:
        if (layout := self.state.layout) is None:
            arguments = self.rows, self.processes, self.inducing, self.ranks
            factors = self.with_deltas(self.factors)
            layout = Layout(*arguments, factors, self.first_order, self.with_gradient)
            self._set(layout=layout)
        return layout

    @property
    def cohort_pass(self) -> CohortPass:
        if (cohort_pass := self.state.cohort_pass) is None:
            with torch.set_grad_enabled(self.with_gradient):
                cohort_pass = CohortPass.run(self.layout, self.with_deltas(self.factors))
            self._set(cohort_pass=cohort_pass)
        return cohort_pass

    @property
    def basis(self) -> Basis:
        """That of the sums. If they are an estimate that was set, it takes no pass."""
        if self.state.cohort_pass is None and self.state.sums is not None:
            return Basis(self.processes.mean, self.inducing)
        return self.cohort_pass.basis

    @property
    def sums(self) -> Sums:
        if (sums := self.state.sums) is None:
            with torch.set_grad_enabled(self.with_gradient):
                sums = self.cohort_pass.sums(self.memberships)
            self._set(sums=sums)
        return sums

    @property
    def shortfall(self) -> float:
        """What the inducing points cost the bound, in nats per observation."""
        return float(self.sums.unexplained.detach().sum()) / (2 * self.n_observations)

    def total(self) -> Sums:
        """Return the sums that q(mu) follows from."""
        return self.sums

    def posterior(self) -> Posterior:
        """Return q(mu), without gradient."""
        with torch.no_grad():
            return Posterior.of(self.cohort_pass.basis, self.sums)

    def with_deltas(self, factors: Factors) -> Factors:
        """Return `factors` after the individuals' own parameters, which the process holds."""
        process = self.processes.individual
        return (
            (ParameterDeltas(process.trainable_deltas()), *factors)
            if process.per_individual
            else factors
        )

    def invalidate(self) -> None:
        """Forget what was computed at the former parameters."""
        self._set(cohort_pass=None, sums=None)

    def set_inducing(self, inducing: Tensor, floor: float | None = None) -> None:
        """Take these inducing points (r, d), unless the score would fall below any `floor`."""
        before = self.state
        self._set(inducing=inducing, layout=None, cohort_pass=None, sums=None)
        if floor is not None and not self.score() >= floor:
            self.state = before

    def set_memberships(self, memberships: Tensor) -> None:
        self._set(memberships=memberships, sums=None)

    def set_factors(self, factors: Factors, have_marginals: bool = False) -> None:
        self._set(factors=factors, have_marginals=have_marginals, cohort_pass=None, sums=None)

    def set_log_weights(self, log_weights: Tensor | None) -> None:
        self._set(log_weights=log_weights)

    def log_prior(self) -> Tensor | None:
        """Return (M, K) the clusters' log probabilities, if these differ between individuals."""
        return membership.log_prior(self._membership_terms())

    @torch.no_grad()
    def log_weights(self, sums: Sums) -> Tensor:
        """Return (1 or M, K) those or else the proportions of `sums`, under any known labels."""
        return membership.add_up(self._membership_terms(), sums.proportions)

    def weighted(self, values: Tensor) -> Tensor:
        """Multiply values (M, ...) by the individuals' sampling weights."""
        if self.cohort.weights is None:
            return values
        return values * self.cohort.weights.to(values).view(-1, *[1] * (values.ndim - 1))

    def objective(self) -> Tensor:
        """Return what the M-step maximises, with gradients for this rank's share.

        It is the bound with the best proportions and the best q(mu) put in, plus any log priors.
        The paper's four hypotheses differ only in which parameters are tied.
        """
        prior = self._parameters_log_prior()
        if isinstance(prior, Tensor):
            (prior,) = self.ranks.total(prior)
        return self._bound(self.sums) + prior

    def bound(self) -> float:
        """Return the bound without the priors."""
        return float(self._bound(self.sums).detach())

    def score(self) -> float:
        """Return `objective` as a number, -inf if it cannot be computed."""
        with torch.no_grad():
            value = float(self.objective())
        return -math.inf if math.isnan(value) else value

    def check(self) -> float:
        """Return the score, and refuse to go on from one that cannot be computed."""
        if not math.isfinite(score := self.score()):
            raise ValueError(
                "The bound is not finite: a covariance matrix is not positive definite, or a "
                "parameter lies outside the support of its prior. Check the values that you set or "
                "froze against the data's units; in float32, try `model.double()`."
            )
        return score

    def assign_from(self, sums: Sums) -> None:
        """Take the memberships that the posterior of `sums` gives, which may be others' sums."""
        self._take(self.cohort_pass.sweep(sums, self.log_weights(sums), latent=True))

    def update_memberships(self, max_sweeps: int = 1, tolerance: float = 0.0) -> None:
        """Update local factors, memberships and q(mu), until they gain under `tolerance` nats."""
        if self.processes.n_clusters > 1 or self.factors:
            self._ascend(self.assign_from, max_sweeps, tolerance)

    def settle_factors(self, tolerance: float = _SETTLED) -> None:
        """Update local factors and q(mu), until they gain under `tolerance` an observation."""
        if self.factors:
            self._ascend(
                self.update_latent_marginals, _SETTLING_SWEEPS, tolerance * self.n_observations
            )
            self.update_latent_marginals()

    def update_latent_marginals(self, sums: Sums | None = None) -> None:
        """Bring any latent marginals up to date with q(mu), or that of `sums`.

        The bound is then exact. At other times it takes them as they last were.
        """
        if have_latent_marginals(self.factors):
            self._take(
                self.cohort_pass.update_latent_marginals(sums or self.total(), self.memberships)
            )

    def update_factors(self, sums: Sums, step: float = STEP) -> None:
        """Take a step for the local factors, under the posterior that `sums` give."""
        if self.factors:
            updated = self.cohort_pass.update_factors(self.factors, sums, self.memberships, step)
            self.set_factors(updated, self.state.have_marginals)

    def update_parameter_deltas(self, max_steps: int, tolerance: float) -> None:
        """Take the M-step for the individuals' own parameters, with q(mu) held fixed."""
        process = self.processes.individual
        free = process.trainable() & process.parameter_deltas.requires_grad
        if free.any():
            start = ParameterDeltas(
                process.parameter_deltas, free, max_steps=max_steps, tolerance=tolerance
            )
            (best,) = self.cohort_pass.update_factors((start,), self.sums, self.memberships)
            self.invalidate()
            store_deltas(self.processes, best, self.ranks)  # type: ignore[arg-type]

    def _set(self, **fields: Any) -> None:
        self.state = self.state._replace(**fields)

    def _take(self, sweep: Sweep) -> None:
        every = sweep.cohort_pass.factors
        factors, have_marginals = (
            every[len(every) - len(self.factors) :],
            have_latent_marginals(every),
        )
        self._set(factors=factors, have_marginals=have_marginals, **sweep._asdict())

    def _ascend(self, sweep: Callable[[Sums], None], max_sweeps: int, tolerance: float) -> None:
        def advance(state: EMState, step: np.ndarray) -> EMState:
            self.state = state
            self.update_factors(sums := self.total(), float(step))
            sweep(sums)
            return self.state

        if not self.state.have_marginals:
            self.update_latent_marginals()
        self._set(sums=self.sums)  # In the first state, which may be gone back to.
        slack, may_overshoot = _SETTLED * self.n_observations, self.state.have_marginals
        # Unpacked arguments would keep that state, and its sites, in memory to the end.
        self.state, _ = ascend(
            self.state, advance, lambda _: self.bound(), max_sweeps, tolerance, slack, may_overshoot
        )

    def _membership_terms(self) -> list[membership.MembershipTerm]:
        arguments = self.cohort.traits, self.cohort.known, self.state.log_weights
        return membership.membership_terms(self.processes, *arguments)

    def _bound(self, sums: Sums) -> Tensor:
        return sums.bound(self._log_assignment())

    def _log_assignment(self) -> Tensor | None:
        """Return sum_ik tau_ik log pi_ik if individuals have weights of their own."""
        if (log_prior := self.log_prior()) is None:
            return None
        # A cluster that the weights rule out has no members, and 0 * -inf is 0 here.
        terms = self.weighted(self.memberships * log_prior.clamp_min(-1e30))
        return self.ranks.total(terms.sum())[0]

    def _parameters_log_prior(self) -> Tensor | float:
        """Return this rank's share of the parameters' log priors."""
        return self._shared_log_prior() + self._individuals_log_prior()

    def _shared_log_prior(self) -> Tensor | float:
        x = self.cohort.x
        terms = (penalties.log_prior(p) + penalties.added_loss(p, x) for p in self._with_priors)
        return sum(terms, self.processes.coefficients_log_prior()) / self.ranks.size

    def _individuals_log_prior(self) -> Tensor | float:
        process = self.processes.individual
        if not process.per_individual:
            return 0.0
        return self.weighted(
            penalties.individual_log_prior(process, process.trainable_deltas())
        ).sum()
