"""Conditioning each cluster's Gaussian process on a chunk of new individuals."""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from ..core.conditioning import Conditioned, condition
from ..core.solvers import Solver
from ..inference.block import Block
from ..inference.local_factors.interface import Factors, LocalFactor, apply_all, replaced

TOLERANCE = 1e-10  # Nats; so small that nobody's forecast depends on the others in its batch.


class Prior(Protocol):
    """Latent values before any observation."""

    @property
    def mean(self) -> Tensor:
        """(K, P, n)"""

    def solver(self, block: Block) -> Solver:
        """Return that of their covariance plus the block's noise."""

    def inherited(self, block: Block, solver: Solver) -> Tensor | None:
        """Return (K, P, n) what an uncertain `mean` adds to the latent variances, if anything."""


class Context(NamedTuple):
    """All that stays the same while a chunk's local factors change.

    Attributes:
        prior: The individuals before their own observations.
        block: The chunk before any factor.
        log_weights: (K, P, S) those of the clusters, before any observation.
        update_memberships: False keeps the memberships at those weights (step 3ter).
    """

    prior: Prior
    block: Block
    log_weights: Any = 0.0
    update_memberships: bool = True

    def condition(self, factors: Factors, personal: Block | None = None) -> Conditional:
        """Condition under these factors, given any block with those of the process applied."""
        latent = [factor for factor in factors if factor.has_latent_marginals]
        personal = personal or apply_all((f for f in factors if f not in latent), self.block)
        block, mean = apply_all(latent, personal), self.prior.mean
        solver = self.prior.solver(block)
        inherited = self.prior.inherited(block, solver) if latent else None
        factors = tuple(f.update_latent_marginals(block, solver, mean, inherited) for f in factors)
        return Conditional(self, factors, personal, block, condition(solver, block.y, mean))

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
    """Each cluster's process given a chunk's observations; the `Marginals` of a forecast."""

    def __init__(
        self, context: Context, factors: Factors, personal: Block, block: Block, given: Conditioned
    ) -> None:
        self.context, self.factors, self._personal = context, factors, personal
        self.block, self.chunk, self.given, self.solver = block, block.chunk, given, given.solver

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
        return self.given.distances

    @cached_property
    def squares(self) -> Tensor:
        excess: Any = sum(factor.excess_squares(self.block) for factor in self.factors)
        return self.distances + excess

    def log_likelihoods(self) -> Tensor:
        """Return (K, P, S) the log density at these factors; a lower bound if there are any."""
        terms: Any = sum(factor.bound_term(self.block, self.solver) for factor in self.factors)
        return self.given.log_density(self.chunk.lengths()) + (
            terms + self.block.observations.log_jacobian
        )

    @cached_property
    def integrated(self) -> tuple[Tensor, Tensor | float]:
        """The log density with the factors integrated out, and the factor on the variances."""
        density, rescaling = self.log_likelihoods(), 1.0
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
