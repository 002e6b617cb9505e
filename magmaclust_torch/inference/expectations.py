"""What q(mu) and the memberships say of a training chunk, for its local factors."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..core.sites import inherited_variance
from ..core.terms import at_points
from ..processes.posterior import Posterior
from .block import Block
from .local_factors.interface import (
    Factors,
    LocalFactor,
    apply_all,
    have_latent_marginals,
    replaced,
)
from .quadratic_terms import QuadraticTerms


@dataclass(eq=False)
class Expectations:
    """The `Marginals` of training. Each is worked out only if some factor asks for it.

    Attributes:
        moments: Those of q(mu), as the chunk's `terms` take them.
    """

    block: Block
    factors: Factors
    memberships: Tensor
    terms: Callable[[], QuadraticTerms]
    moments: tuple[Tensor, Tensor]
    posterior: Posterior

    @property
    def squares(self) -> Tensor:
        return self.terms().squares(*self.moments)

    def log_likelihood(self, factor: LocalFactor) -> Tensor:
        """Return (P,) the individuals' terms of the bound, but for constants."""
        factors, chunk, weights = replaced(self.factors, factor), self.block.chunk, self.memberships
        block = apply_all(factors, Block(chunk, self.block.process._replace(scale=None)))
        solver = block.dense_solver()
        mean, covariance = self._mean_process
        residual = block.y - mean[:, :, None]
        if not have_latent_marginals(factors):  # The clusters share Psi, and are rows beside it.
            residual, weights = (
                (weights.sqrt()[..., None] * residual).transpose(0, 2),
                weights.sum(0),
            )
        products = at_points(solver, residual, covariance)
        total = products._replace(squares=products.squares.sum(2, keepdim=True)).log_likelihood(0)
        for part in (part for part in factors if part.has_latent_marginals):
            inherited = inherited_variance(solver.inverse, block.noise, covariance)
            part = part.update_latent_marginals(block, solver, mean, inherited)
            total = total + part.bound_term(block, solver)
        return (weights * total).sum((0, 2))

    @cached_property
    @torch.no_grad()
    def _mean_process(self) -> tuple[Tensor, Tensor]:
        """Return its mean and covariance; the latter averaged, if the clusters share Psi."""
        marginal = self.posterior.at(self.block.chunk.x, self.block.chunk.design)
        covariance = self.posterior.covariance(marginal, marginal)
        if not have_latent_marginals(self.factors):
            covariance = (self.memberships[..., None] * covariance).sum(0)
        return marginal.mean, covariance
