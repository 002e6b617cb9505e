"""Conditioning each cluster's Gaussian process on a chunk of new individuals."""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..inference.block import Block
from ..inference.local_factors.interface import Factors, LocalFactor, apply_all, replaced
from ..runtime.linalg import LOG_2PI
from ..runtime.solvers import Solver

TOLERANCE = 1e-10  # Nats; so small that nobody's forecast depends on the others in its batch.


class Context(NamedTuple):
    """All that stays the same while a chunk's local factors change.

    Attributes:
        prior: A `MultiTaskPrior`, or anything with its `mean` and `solver`.
        block: The chunk before any factor.
        log_weights: (K, P, S) those of the clusters, before any observation.
        update_memberships: False keeps the memberships at those weights (step 3ter).
    """

    prior: Any
    block: Block
    log_weights: Any = 0.0
    update_memberships: bool = True

    def condition(self, factors: Factors, personal: Block | None = None) -> Conditional:
        """Condition under these factors, given any block with those of the process applied."""
        latent = [factor for factor in factors if factor.has_latent_marginals]
        personal = personal or apply_all((f for f in factors if f not in latent), self.block)
        block, mean = apply_all(latent, personal), self.prior.mean
        solver = self.prior.solver(block)
        factors = tuple(f.update_latent_marginals(block, solver, mean, 0.0) for f in factors)
        white = solver.whiten((block.y - mean[:, :, None]).mT)
        return Conditional(self, factors, personal, block, solver, white)

    def settle(self, factors: Factors, tolerance: float = TOLERANCE) -> Conditional:
        """Condition with all the factors at their best: steps 3 and 4 of the paper."""
        conditional, places = self.condition(factors), range(len(factors))
        latent = [j for j in places if factors[j].has_latent_marginals]
        others = [j for j in places if j not in latent]
        rounds = max((factors[j].n_rounds[len(factors) > 1] for j in others), default=0)
        for place in [*latent, *others] * rounds + latent:
            conditional = conditional.factors[place].settle(conditional, tolerance)
        return conditional


class Conditional:
    """Each cluster's process given a chunk's observations; the `Marginals` of a forecast.

    Attributes:
        white: (K, P, n or more, S) the residuals, whitened by the `solver` of cov_k + Psi.
    """

    def __init__(
        self,
        context: Context,
        factors: Factors,
        personal: Block,
        block: Block,
        solver: Solver,
        white: Tensor,
    ) -> None:
        self.context, self.factors, self._personal = context, factors, personal
        self.block, self.chunk, self.solver, self.white = block, block.chunk, solver, white

    def with_factor(self, factor: LocalFactor) -> Conditional:
        """Condition again, with `factor` in place of the one of its kind."""
        personal = self._personal if factor.has_latent_marginals else None
        return self.context.condition(replaced(self.factors, factor), personal)

    @property
    def residual(self) -> Tensor:
        """(K, P, n) of the first individual on each set of inputs."""
        return self.block.y[:, :, 0] - self.context.prior.mean

    @cached_property
    def distances(self) -> Tensor:
        """(K, P, S) the squared Mahalanobis distances."""
        return self.white.square().sum(-2)

    @cached_property
    def squares(self) -> Tensor:
        excess: Any = sum(factor.excess_squares(self.block) for factor in self.factors)
        return self.distances + excess

    @cached_property
    def bound(self) -> Tensor:
        """(K, P, S) the log density at the present factors; a lower bound if there are any."""
        normaliser = self.solver.log_det[..., None] + self.chunk.lengths() * LOG_2PI
        terms: Any = sum(factor.bound_term(self.block, self.solver) for factor in self.factors)
        return terms + self.block.observations.log_jacobian - (normaliser + self.distances) / 2

    @cached_property
    def integrated(self) -> tuple[Tensor, Tensor | float]:
        """The log density with the factors integrated out, and the factor on the variances."""
        density, rescaling = self.bound, 1.0
        for gain, ratio in (factor.integrate_out(self) for factor in self.factors):
            density, rescaling = density + gain, rescaling * ratio  # type: ignore[assignment]
        return density, rescaling

    @property
    def log_density(self) -> Tensor:
        return self.integrated[0]

    @property
    def log_joint(self) -> Tensor:
        return self.log_density + self.context.log_weights

    @property
    def memberships(self) -> Tensor:
        return self.log_joint.softmax(0)

    def log_likelihood(self, factor: LocalFactor) -> Tensor:
        """The paper's EM climbs the mixture's likelihood, so that is maximised directly."""
        other = self.with_factor(factor)
        if self.context.update_memberships:
            return other.log_joint[..., 0].logsumexp(0)
        return (other.log_density * torch.exp(self.context.log_weights))[..., 0].sum(0)
