"""The single steps of training on random batches: stochastic variational inference."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from ..core.hyper_posterior import HyperPosterior
from ..core.sums import Sums, default_step, held_bound, stepped
from ..data.panel import Panel
from ..runtime.ranks import Ranks
from .blended_em import BlendedEM
from .inducing import FIRST_BUDGET
from .model_parts import ModelParts

_SWEEPS, _TOLERANCE = 40, 1e-6  # For a batch's sites; in nats per observation.


class _Batch(BlendedEM):
    """EM on a batch under the model's q(mu), which the batch does not change."""

    first_order = False

    def __init__(
        self, model: ModelParts, batch: Panel, weights: Tensor | None, n_total: int, ranks: Ranks
    ) -> None:
        super().__init__(model, batch, ranks)
        self.set_log_weights(weights)
        self.size = int(ranks.add(len(batch)))
        self.scale = n_total / self.size

    @classmethod
    def classified(
        cls, model: ModelParts, batch: Panel, weights: Tensor | None, n_total: int, ranks: Ranks
    ) -> _Batch:
        """Return EM with the batch's memberships and local factors at their best."""
        em = cls(model.for_batch(batch, weights), batch, weights, n_total, ranks)
        em.extend()
        em.assign_from(em.fixed_sums)
        if em.factors:
            em.update_memberships(_SWEEPS, _TOLERANCE * em.n_observations)
            em.update_latent_marginals()
        em.check()
        return em

    @cached_property
    def fixed_sums(self) -> Sums:
        """The model's sums, once the inducing points are settled."""
        with torch.set_grad_enabled(self.with_gradient):
            return self.stored_sums()

    def total(self) -> Sums:
        return self.fixed_sums

    def _bound(self, sums: Sums) -> Tensor:
        """Return the scaled expected log likelihood, less the divergence of q(u) from its prior.

        q(u) is the prior times the held sums, and follows the prior as its parameters move.
        """
        q = HyperPosterior(self.fixed_sums.precision, self.fixed_sums.shift)
        if (assignment := self._log_assignment()) is None:
            assignment = sums.counts @ self.fixed_sums.proportions.log()
        return held_bound(sums.expected(q) + assignment, self.scale, q)

    def _parameters_log_prior(self) -> Tensor | float:
        return self._shared_log_prior() + self.scale * self._individuals_log_prior()


def e_step(
    model: ModelParts, batch: Panel, weights: Tensor | None, n_total: int, ranks: Ranks
) -> None:
    """Classify a batch, and move the model's sums toward those of a cohort like it."""
    em, state, record = (
        _Batch.classified(model, batch, weights, n_total, ranks),
        model.state,
        model.state.fitted,
    )
    step = default_step(size := state.counts.new_tensor(em.size), record.n_seen, n_total)
    rows, ids, former = model.rows_of(batch), record.ids, len(state.inducing)
    sums = stepped(em.fixed_sums, state.counts.sum(), em.sums, size, n_total, step)
    state.store(em.cohort_pass.basis, Sums(*sums))
    # If the cohort has been seen and still asks for new points, an encoder is moving its inputs.
    if len(state.inducing) > max(former, FIRST_BUDGET) and record.n_seen >= n_total:
        em.renew_points(former)
    state.normalise_weights(model.processes.covariates, n_total)
    if rows is not None:
        state.memberships[rows] = em.memberships
    elif not model.processes.individual.per_individual:  # Its own parameters go with its list.
        state.memberships, ids = em.memberships.contiguous(), batch.ids
    state.record = replace(record.joined(batch, em.size, em.ranks), ids=ids)


def elbo(model: ModelParts, batch: Panel, weights: Tensor | None, n_total: int) -> Tensor:
    """Return an unbiased estimate of the cohort's bound at the model's q(mu)."""
    return _Batch.classified(model, batch, weights, n_total, Ranks()).objective()
