"""A chunk's quadratic forms, with what its local factors add to them."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import NamedTuple, Self

import torch
from torch import Tensor

from ..core import sites, terms
from ..core.solvers import Solver
from ..core.sums import Sums
from ..core.terms import Forms, Products, Projected
from ..runtime.threads import joined
from .block import Block
from .local_factors.interface import Factors, have_latent_marginals


class Solved(NamedTuple):
    """A block under its local factors, with its solver and the prior mean (1 or K, P, n)."""

    block: Block
    factors: Factors
    solver: Solver
    prior_mean: Tensor

    @property
    def residual(self) -> Tensor:
        return self.block.y - self.prior_mean[:, :, None]


class QuadraticTerms:
    """The terms of a chunk: its `products`, in the `Forms` that `kind` makes of them."""

    def __init__(
        self, solved: Solved, products: Products, kind: Callable[[Products], Forms]
    ) -> None:
        self.block, self.factors, self._prior_mean = solved.block, solved.factors, solved.prior_mean
        # It is far larger than the forms, and only the latent values need it again.
        self._solver = solved.solver if have_latent_marginals(self.factors) else None
        self.chunk, self.members = self.block.chunk, self.block.chunk.members
        # At once, since a graph that another thread went on with would add gradients in any order.
        others = (f.bound_term(self.block) for f in self.factors if not f.has_latent_marginals)
        gaussian = products.log_likelihood(self.chunk.lengths())
        self._fixed = _plus(gaussian, self.block.observations.log_jacobian, *others)
        for slope in (f.mean_slope for f in self.factors if f.mean_slope is not None):
            products = products._replace(vector=products.vector + slope[:, :, None])
            self._fixed = self._fixed + (slope * self._prior_mean).sum(-1, keepdim=True)
        self.forms, self._with_gradient = kind(products), torch.is_grad_enabled()
        self._constant: Tensor | None = None

    @property
    def constant(self) -> Tensor:
        """(1 or K, P, S) the forms where mu_k is its prior mean."""
        if self._constant is None:
            latent = (factor for factor in self.factors if factor.has_latent_marginals)
            with torch.set_grad_enabled(self._with_gradient):
                own = (factor.bound_term(self.block, self._solver) for factor in latent)
                self._constant = _plus(self._fixed, *own)
        return self._constant

    def update_latent_marginals(self, first: Tensor, reduction: Tensor) -> Self:
        """Return the terms with the latent values' posterior under E[u] and Cov[u] - I."""
        assert self._solver is not None
        departure, inherited = self._mean_process(first, reduction)
        arguments = self.block, self._solver, self._prior_mean + departure, inherited
        other = copy.copy(self)
        other.factors = tuple(factor.update_latent_marginals(*arguments) for factor in self.factors)
        other._constant = None  # noqa: SLF001
        return other

    def sums(self, memberships: Tensor, total: Sums | None = None) -> Sums:
        return self.forms.sums(self.constant, memberships, self.chunk.weights, total)

    def log_joint(self, first: Tensor, second: Tensor, log_proportions: Tensor) -> Tensor:
        return self.forms.log_joint(self.constant, first, second, log_proportions)

    def squares(self, first: Tensor, second: Tensor) -> Tensor:
        excess = (factor.excess_squares(self.block) for factor in self.factors)
        return _plus(self.forms.squares(first, second), *excess)

    def _mean_process(self, first: Tensor, reduction: Tensor) -> tuple[Tensor, Tensor]:
        """Return (K, P, n) q(mu)'s mean less the prior's, and what it adds to latent variances."""
        departure, covariance = self.forms.mean_process(first, reduction)
        return departure, sites.inherited_variance(self.forms.matrix, self.block.noise, covariance)


class Filtered(QuadraticTerms):
    """The same for long series, which know only the `prior_variance` of the mean process.

    So what the inducing points miss is weighed against the noise alone, which can only lower the
    bound.
    """

    def __init__(self, solved: Solved, features: Tensor, prior_variance: Tensor) -> None:
        block, missed = solved.block, prior_variance - features.square().sum(-1)
        penalty = block.observations.total(missed / block.noise)[..., 0]
        products = terms.whitened(solved.solver, solved.residual, features, penalty)
        super().__init__(solved, Products(*joined(*products)), Projected)
        if self._solver is not None:
            self._features, self._missed = features, missed

    def _mean_process(self, first: Tensor, reduction: Tensor) -> tuple[Tensor, Tensor]:
        assert self._solver is not None
        pulled = self.block.noise[..., None] * self._solver.solve(self._features)
        inherited = (pulled * (pulled + pulled @ reduction[:, None])).sum(-1)
        return (self._features @ first[:, None, :, None])[..., 0], inherited + self._missed.relu()


def _plus(total: Tensor, *others: Tensor | float) -> Tensor:
    return sum((term for term in others if isinstance(term, Tensor)), total)
