"""Variational EM on one cohort: its state, and the steps that raise the bound."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..data.panel import Panel
from ..processes.processes import Processes
from ..runtime.ranks import Ranks
from .layout import Layout
from .own_parameters import update_individuals
from .passes import Evaluation
from .posterior import Posterior
from .sites import LEAST_STEP, STEP, Sites, improve
from .sums import Sums

_SETTLED = 1e-8  # Nats per observation: gradients are then right to about four digits.
_SETTLING_SWEEPS = 60  # Log-concave families need about ten, and Student's more.


class EM:
    """Memberships, inducing points and any sites, with what follows at the present parameters.

    q(mu) and the proportions are always the best for the memberships, so they need no state.
    """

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
        outcomes = processes.individual.outcomes
        cohort = processes.read(cohort, training=True)
        self.cohort, self.processes, self.ranks = cohort, processes, ranks
        self.sites: Sites | None = None
        if outcomes.need_sites(bool(ranks.add(cohort.censoring is not None))):
            self.sites = Sites.first(inducing.new_empty(len(cohort.y) + 1))
        self.log_scales: Tensor | None = None
        """(M, 1) of the individuals, if they have scales."""
        if (scale := processes.individual.scale) is not None:
            self.log_scales = scale.typical.detach().log().repeat(len(cohort), 1)
        if memberships is None:
            size = processes.n_clusters
            memberships = inducing.new_full((len(cohort), size), 1 / size)
        self.memberships, self.log_weights = memberships, log_weights
        self.n_observations = float(ranks.add(len(cohort.y)))
        self._with_priors = [process for process in processes if process.has_priors]
        # What is cached keeps its graph, whichever caller happens to ask for it first.
        self._with_gradient = torch.is_grad_enabled()
        self.use(inducing)

    def use(self, inducing: Tensor) -> None:
        """Take these inducing points (r, d), and lay the cohort out anew when it is needed."""
        self.inducing = inducing
        self._layout: Layout | None = None
        self.invalidate()

    def invalidate(self) -> None:
        """Forget what was computed at the former parameters."""
        self._evaluation: Evaluation | None = None
        self._sums: Sums | None = None

    def assign(self, memberships: Tensor) -> None:
        """Take these memberships (M, K)."""
        self.memberships, self._sums = memberships, None

    def assign_from(self, sums: Sums) -> None:
        """Take the memberships that the posterior of other individuals' `sums` gives."""
        self.memberships, self._sums = self.evaluation.sweep(sums, self.possible(sums), locate=True)
        self.sites = self.evaluation.sites

    def possible(self, sums: Sums) -> Tensor | None:
        """Return (M, K) log weights under any known labels; None if they are the proportions."""
        with torch.no_grad():
            weights = self.prior_weights()
        if self.cohort.known is None:
            return weights
        if weights is None:
            weights = sums.proportions.detach().log().expand(len(self.cohort), -1)
        return self.processes.covariates.allowed(weights, self.cohort.known)

    def prior_weights(self) -> Tensor | None:
        """Return (M, K) the clusters' log probabilities, if these differ between individuals."""
        if self.cohort.traits is None:
            return self.log_weights
        return self.processes.covariates.log_weights(self.cohort.traits, self.log_weights)

    def weighted(self, values: Tensor) -> Tensor:
        """Multiply values (M, ...) by the individuals' sampling weights."""
        if self.cohort.weights is None:
            return values
        return values * self.cohort.weights.to(values).view(-1, *[1] * (values.ndim - 1))

    @property
    def has_locals(self) -> bool:
        """Whether there are sites or scales, which each sweep updates and factorises anew."""
        return self.sites is not None or self.log_scales is not None

    @property
    def layout(self) -> Layout:
        if self._layout is None:
            self._layout = Layout(
                self.cohort,
                self.processes,
                self.inducing,
                self.ranks,
                self.sites is not None,
                self.first_order,
            )
        return self._layout

    @property
    def evaluation(self) -> Evaluation:
        if self._evaluation is None:
            with torch.set_grad_enabled(self._with_gradient):
                self._evaluation = Evaluation(self.layout, self.sites, self.log_scales)
        return self._evaluation

    @property
    def sums(self) -> Sums:
        if self._sums is None:
            with torch.set_grad_enabled(self._with_gradient):
                self._sums = self.evaluation.sums(self.memberships)
        return self._sums

    def check(self) -> float:
        """Return the score, and refuse to go on from one that cannot be computed."""
        if not math.isfinite(score := self.score()):
            raise ValueError(
                "The bound is not finite: a covariance matrix is not positive definite, or a "
                "parameter lies outside the support of its prior. Check the values that you set or "
                "froze against the data's units; in float32, try `model.double()`."
            )
        return score

    def posterior(self) -> Posterior:
        """Return q(mu), without gradient."""
        with torch.no_grad():
            return Posterior(self.evaluation.basis, self.sums)

    def objective(self) -> Tensor:
        """Proposition 3.3: what the M-step maximises, with gradients for this rank's share.

        It is the bound with the best proportions and the best q(mu) put in, plus any log priors.
        The paper's four hypotheses differ only in which parameters are tied.
        """
        prior = self._log_prior()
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

    def update_memberships(self, max_sweeps: int = 1, tolerance: float = 0.0) -> None:
        """Update sites, scales, memberships and q(mu), until they gain under `tolerance` nats."""
        if self.processes.n_clusters > 1 or self.has_locals:
            self._repeat(self.assign_from, max_sweeps, tolerance)

    def settle_locals(self, tolerance: float = _SETTLED) -> None:
        """Update sites, scales and q(mu), until they gain under `tolerance` an observation."""
        if self.has_locals:
            self._repeat(self.locate, _SETTLING_SWEEPS, tolerance * self.n_observations)
            self.locate()

    def locate(self, sums: Sums | None = None) -> None:
        """Bring the latent values beneath any sites up to date with q(mu), or that of `sums`.

        The bound is then exact. At other times it takes them as they last were.
        """
        if self.sites is not None:
            self._sums = self.evaluation.relocate(sums or self.total(), self.memberships)
            self.sites = self.evaluation.sites

    def improve_locals(self, sums: Sums, step: float = STEP) -> None:
        """Take a step for any sites and scales, under the posterior that `sums` give."""
        former = self.log_scales
        if former is not None:
            best = self.evaluation.rescaled(sums, self.memberships)
            self.log_scales = former.lerp(best, step / STEP)
            self.invalidate()
        if self.sites is not None:
            process, chunks = self.processes.individual, self.layout.chunks
            self.use_sites(improve(process, chunks, self.sites, former, step))

    def use_sites(self, sites: Sites) -> None:
        self.sites = sites
        self.invalidate()

    def total(self) -> Sums:
        """Return the sums that q(mu) follows from."""
        return self.sums

    def _repeat(self, sweep: Callable[[Sums], None], max_sweeps: int, tolerance: float) -> None:
        if self.sites is not None and self.sites.mean is None:
            self.locate()
        previous, step = self.bound(), STEP
        for _ in range(max_sweeps):
            sums, former = self.total(), vars(self).copy()
            self.improve_locals(sums, step)
            sweep(sums)
            gain = self.bound() - previous
            if self.sites is not None and not gain > -_SETTLED * self.n_observations:
                vars(self).update(former)  # The sites have overshot.
                if (step := step / 2) < LEAST_STEP:
                    break
            elif not gain > tolerance:
                break
            else:
                previous += gain

    def update_individuals(self, max_steps: int, tolerance: float) -> None:
        """Take the M-step for per-individual parameters, if there are any."""
        if self.processes.individual.per_individual:
            posterior = self.posterior()
            self.invalidate()
            update_individuals(
                self.layout, posterior, self.memberships, self.sites, max_steps, tolerance
            )

    @property
    def shortfall(self) -> float:
        """What the inducing points cost the bound, in nats per observation."""
        return float(self.sums.unexplained.detach().sum()) / (2 * self.n_observations)

    def use_if(self, inducing: Tensor, floor: float) -> None:
        """Take these inducing points unless the score would fall below `floor`."""
        former = vars(self).copy()
        self.use(inducing)
        if not self.score() >= floor:
            vars(self).update(former)

    def _bound(self, sums: Sums) -> Tensor:
        return sums.bound(self._log_assignment())

    def _log_assignment(self) -> Tensor | None:
        """Return sum_ik tau_ik log pi_ik if individuals have weights of their own."""
        if (log_weights := self.prior_weights()) is None:
            return None
        # A cluster that the weights rule out has no members, and 0 * -inf is 0 here.
        return self.ranks.total(
            self.weighted(self.memberships * log_weights.clamp_min(-1e30)).sum()
        )[0]

    def _log_prior(self) -> Tensor | float:
        """Return this rank's share of the log priors."""
        return self._shared_log_prior() + self._own_log_prior()

    def _shared_log_prior(self) -> Tensor | float:
        return sum((process.log_prior() for process in self._with_priors), 0.0) / self.ranks.size

    def _own_log_prior(self) -> Tensor | float:
        process = self.processes.individual
        return (
            self.weighted(process.own_log_prior(process.own_offsets())).sum()
            if process.per_individual
            else 0.0
        )
