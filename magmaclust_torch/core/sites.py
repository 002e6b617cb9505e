"""Observations of any kind as Gaussian ones: conjugate-computation variational inference.

Khan and Lin (2017). In each cluster, an observation is replaced by a site: a pseudo-observation z
with a known variance s. The paper's algebra then holds as it is, and the bound gains a correction,

    sum_t E[log p(y_t | g_t)] - E[log N(z_t; g_t, s_t)],    g_t ~ N(mean_t, variance_t),

under the posterior of the latent values g.
"""

from __future__ import annotations

from typing import NamedTuple

from torch import Tensor

from .gaussian import log_normal
from .solvers import Solver

STEP = 0.85
"""Of the way to the proposed sites; a whole step oscillates where variances are large."""
# A wild or a long-censored value asks for no precision, or less. A site has at least this share of
# its latent value's or its first site's, whichever is smaller, so that it never pins a parameter.
_LEAST_PRECISION = 1e-3
# And it lies at most this many times as far as the observation, so that it cannot pull past it.
_FURTHEST = 8.0


class Normal(NamedTuple):
    """Sites, or the posteriors of latent values: (1 or K, P, n) each."""

    mean: Tensor
    variance: Tensor


class Slopes(NamedTuple):
    """Those of E[log p(y | g)] in the mean and in the variance of g: (K, P, n) each."""

    mean: Tensor
    variance: Tensor


def latent_marginals(
    sites: Normal, solver: Solver, solved: Tensor, inherited: Tensor | None, mask: Tensor | None
) -> Normal:
    """Return the posterior of the latent values.

    Args:
        sites: Their pseudo-observations.
        solver: That of their prior covariance plus the sites' variances.
        solved: (K, P, n) its inverse times the sites' departures from the prior mean.
        inherited: (K, P, n) any `inherited_variance` of that mean.
        mask: (P, n), false on padding.
    """
    z, s = sites
    mean = z.addcmul(s, solved, value=-1)
    share = 1 - s * solver.inverse_diagonal()
    variance = s * (share if mask is None else share.masked_fill(~mask, 1.0)).clamp_min(1e-12)
    return Normal(mean, variance if inherited is None else variance + inherited)


def inherited_variance(inverse: Tensor, s: Tensor, covariance: Tensor) -> Tensor:
    """Return (K, P, n) what a mean with this `covariance` (K, P, n, n) adds to latent variances.

    `inverse` (1 or K, P, n, n) is that of Psi, which has the sites' variances `s` for its noise.
    """
    return s.square() * ((inverse @ covariance) * inverse).sum(-1)


def updated(
    sites: Normal, first: Normal, latent: Normal, slopes: Slopes, step: Tensor | float
) -> Normal:
    """Take a natural-gradient `step`: toward 1 / s = -2 dE/dv, and dE/dm.

    The `first` sites are roughly the likelihoods themselves, and set the limits.
    """
    furthest = _FURTHEST * ((first.mean - latent.mean).abs() + first.variance.sqrt())
    least = _LEAST_PRECISION / latent.variance.maximum(first.variance)
    wanted = (-2 * slopes.variance).maximum(least).maximum(slopes.mean.abs() / furthest)
    kept = (1 - step) / sites.variance
    variance = (kept + step * wanted).reciprocal()
    pull = (step * slopes.mean).addcmul(kept, sites.mean - latent.mean)
    return Normal(latent.mean.addcmul(pull, variance), variance)


def correction(sites: Normal, latent: Normal, expected: Tensor) -> Tensor:
    """Return (K, P, n) each observation's term, given its `expected` log likelihood."""
    return expected - log_normal(sites.mean, latent.mean, sites.variance, latent.variance)
