"""A batch under the mean processes: as part of the cohort, and as new individuals."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..core import sites
from ..core.conditioning import Conditioned, condition
from ..core.hyper_posterior import Marginal
from ..core.linalg import masked
from ..core.sites import Normal
from ..core.solvers import DenseSolver
from ..core.sums import Sums
from ..core.terms import Projected, completed, projected
from ..likelihoods.observations import Observations
from ..likelihoods.outcomes import Outcomes
from ..processes.functions import IndividualFunctions
from ..processes.posterior import Posterior
from .rows import Rows

# Updates of the sites. The bound is stationary in them, and needs fewer than a forecast does.
_TRAINING_UPDATES, _FORECAST_UPDATES = 6, 30


class Given(NamedTuple):
    """All that a batch's posterior follows from, as it was when the layer was called."""

    rows: Rows
    means: Posterior
    individual: IndividualFunctions
    outcomes: Outcomes
    log_weights: Tensor
    """(K, 1 or B, 1)"""

    def observations(self, noise: Tensor) -> Observations:
        x, y, mask, _, known, censoring = self.rows
        return Observations(self.outcomes, x[..., -1], y[:, None], noise, mask, known, censoring)

    def shifted(self, mean: Tensor) -> Tensor:
        return mean if self.rows.offset is None else mean + self.rows.offset

    @property
    def needs_sites(self) -> bool:
        return self.outcomes.need_sites(self.rows.censoring is not None)


class Variational:
    """A batch as part of the cohort, with the memberships of Proposition 3.1.

    Attributes:
        log_joint: (K, B, 1)
        is_measured: (B, 1) ones, and zeros for empty rows.
    """

    def __init__(self, given: Given) -> None:
        (x, _, mask, *_), basis, q = given.rows, given.means.basis, given.means.q
        mean, individual = basis.functions, given.individual.bare()
        observations, own = given.observations(individual.noise(x)), individual.covariance(x, x)
        prior_mean, features = given.shifted(mean.prior(x)), basis.features(x)
        prior, count = mean.covariance(x, x), mask.sum(-1, True, dtype=torch.float64)
        y, noise, correction = observations.values, observations.noise, observations.log_jacobian
        if given.needs_sites:
            at = q.at(x, prior_mean, features)
            covariance = at.covariance(at, prior)

            def latent(present: Normal) -> Normal:
                solver = DenseSolver(own, present.variance, mask)
                solved = solver.invert((present.mean - at.mean).unsqueeze(2)).squeeze(2)
                inherited = sites.inherited_variance(solver.inverse, present.variance, covariance)
                return sites.latent_marginals(present, solver, solved, inherited, mask)

            present, correction = _settled(observations, latent, _TRAINING_UPDATES)
            y, noise = present.mean[:, :, None], present.variance
        products = projected(own, noise, mask, y - prior_mean.unsqueeze(-2), prior, features)
        self.forms, self.constant = Projected(products), products.log_likelihood(count)
        if isinstance(correction, Tensor):
            self.constant = self.constant + correction
        self.log_joint = self.forms.log_joint(self.constant, q.mean, q.excess, given.log_weights)
        self.is_measured = count.clamp_max(1)

    def natural_parameters(self) -> tuple[Tensor, Tensor, Tensor]:
        """Return the precision, the shift and the counts of the batch, at its best memberships."""
        weights = (self.log_joint.softmax(0) * self.is_measured).squeeze(2)
        return (
            self.forms.add_matrices(weights, None),
            self.forms.add_vectors(weights),
            weights.sum(1),
        )

    def sums(self, memberships: Tensor) -> Sums:
        """Return all its sums for `memberships` (K, B, 1), if no row is empty."""
        return completed(self.forms.sums(self.constant, memberships, None, None))


class Predictive(NamedTuple):
    """A batch of new individuals, with the mean processes integrated out: Proposition 4.1."""

    marginal: Marginal
    conditioned: Conditioned
    log_joint: Tensor
    """(K, B)"""

    @classmethod
    def of(cls, given: Given) -> Predictive:
        x, mask = given.rows.x, given.rows.mask
        observations = given.observations(given.individual.noise(x))
        at, own = given.means.at(x), given.individual.covariance(x, x)
        mean, shared = given.shifted(at.mean), masked(given.means.covariance(at, at), mask)
        y, noise, correction = (
            observations.values[None],
            observations.noise,
            observations.log_jacobian,
        )
        if given.needs_sites:
            whole = shared + own

            def latent(present: Normal) -> Normal:
                solver = DenseSolver(whole, present.variance, mask)
                solved = solver.invert((present.mean - mean).unsqueeze(2)).squeeze(2)
                return sites.latent_marginals(present, solver, solved, None, mask)

            present, correction = _settled(observations, latent, _FORECAST_UPDATES)
            y, noise = present.mean[:, :, None], present.variance
        conditioned = condition(DenseSolver(own, noise, mask, shared), y, mean)
        density = conditioned.log_density(mask.sum(-1, True, dtype=torch.float64))
        return cls(at, conditioned, (density + correction + given.log_weights)[..., 0])


def _settled(
    observations: Observations, latent_of: Callable[[Normal], Normal], count: int
) -> tuple[Normal, Tensor]:
    """Return the sites after `count` updates, and what they add to the bound (K, B, 1)."""
    assert observations.mask is not None
    present = first = observations.first_site
    step = sites.STEP * observations.mask.double()
    for _ in range(count):
        latent = latent_of(present)
        present = sites.updated(present, first, latent, observations.slopes(latent), step)
    latent = latent_of(present)
    correction = observations.total(
        sites.correction(present, latent, observations.expected(latent))
    )
    return present, correction + observations.log_jacobian
