"""Conditioning each cluster's Gaussian process on a chunk of new individuals."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from ..data.batching import Chunk
from ..inference.own_parameters import maximise
from ..inference.posterior import Marginal, Posterior
from ..inference.sites import PseudoData, Sites
from ..processes.individual import IndividualProcess
from ..runtime.linalg import solve_lower, with_noise
from .evidence import Factorised, best_sites, factorise

_OWN_STEPS = 40  # Nearly everybody converges in fewer.
_OWN_TOLERANCE = 1e-7  # Nats per observation: so small that a forecast does not depend on it.
_CENTRE_TOLERANCE = 1e-4
"""Enough for the centre of an integral, whose weights correct for what is left."""


class Conditioned:
    """Each cluster's process given a chunk's observations: steps 3 and 4 of the paper.

    Args:
        process: The individual process.
        posterior: The mean processes.
        chunk: P sets of n inputs, each with S individuals.
    """

    offsets: Tensor | None = None
    sites: Sites | None = None

    def __init__(self, process: IndividualProcess, posterior: Posterior, chunk: Chunk) -> None:
        self.process, self.posterior, self.chunk = process, posterior, chunk
        self.marginal = posterior.at(chunk.x, chunk.design)
        self._spread = posterior.covariance(self.marginal, self.marginal)
        if chunk.mask is not None:
            self._spread = self._spread * (chunk.mask[:, :, None] & chunk.mask[:, None, :])

    def settle(self, offsets: Tensor | None, tolerance: float) -> None:
        """Find the sites of observations that are not Gaussian, under these parameters."""
        data = PseudoData.of(self.process, self.chunk, offsets, None)
        silent = torch.zeros_like(data.noise, dtype=torch.float64)
        prior = multi_task_prior(self.process, self.chunk, self._spread, silent, offsets)
        self.sites = best_sites(data, self.marginal.mean, prior, tolerance)

    def own_offsets(self, log_likelihood: Callable[[Tensor], Tensor]) -> Tensor:
        """Estimate each individual's own parameters (P, p): step 3 of the paper."""
        process = self.process
        start = process.offsets.new_zeros(len(self.chunk.x), process.offsets.shape[1])
        return maximise(
            process,
            log_likelihood,
            start,
            self.chunk,
            process.learnt,
            process.dispersion.double(),
            _OWN_STEPS,
            _CENTRE_TOLERANCE if process.integrated else _OWN_TOLERANCE,
        )

    def rescaled(self, offsets: Tensor, log_prior: Tensor) -> Tensor:
        """Return (P, 1) the log scales after a step from `offsets`, given log weights (K, P, 1)."""
        memberships = (self.condition(offsets) + log_prior).softmax(0)
        return offsets - (memberships / self.factorised.rescaling).sum(0).log()

    def log_likelihood(
        self, log_prior: Tensor, update_memberships: bool
    ) -> Callable[[Tensor], Tensor]:
        """Return (P,) as a function of the offsets (P, p) alone, given log weights (K, P).

        The paper's EM climbs the mixture's likelihood, so that is maximised directly; its step
        3ter holds the memberships at the weights.
        """
        mean, spread = self.marginal.mean.detach(), self._spread.detach()
        sites = None if self.sites is None else Sites(*(t.detach() for t in self.sites))  # type: ignore[union-attr]
        log_prior = log_prior.detach()

        def log_likelihood(offsets: Tensor) -> Tensor:
            scores = self._factorise(offsets, mean, spread, sites).log_density[..., 0]
            if update_memberships:
                return (scores + log_prior).logsumexp(0)
            return (scores * log_prior.exp()).sum(0)

        return log_likelihood

    def condition(self, offsets: Tensor | None) -> Tensor:
        """Factorise, and return the log density (K, P, S) of each individual in each cluster."""
        self.offsets = offsets
        self.factorised = self._factorise(offsets, self.marginal.mean, self._spread, self.sites)
        return self.factorised.log_density

    def mean_covariance(self, at: Marginal) -> Tensor:
        """Return the mean processes' covariance (K, P, n, a) between the chunk and `at`."""
        x = at.x.expand(len(self.chunk.x), -1, -1)
        return self.posterior.covariance(self.marginal, at._replace(x=x))

    def explain(self, at: Marginal, mean_covariance: Tensor) -> tuple[Tensor, Tensor]:
        """Return the means (K, P, S, a) at `at`, and G (K, P, n, a): covariances fall by G' G."""
        x = at.x.expand(len(self.chunk.x), -1, -1)
        cross = mean_covariance + self.process.covariance(self.chunk.x, x, self.offsets)
        if self.chunk.mask is not None:
            cross = cross * self.chunk.mask[:, :, None]
        gain = solve_lower(self.factorised.factor, cross)
        return at.mean[:, :, None] + self.factorised.white.mT @ gain, gain

    def _factorise(
        self, offsets: Tensor | None, mean: Tensor, spread: Tensor, sites: Sites | None
    ) -> Factorised:
        data = PseudoData.of(self.process, self.chunk, offsets, sites)
        prior = multi_task_prior(self.process, self.chunk, spread, data.noise, offsets)
        factorised = factorise(data, mean, prior)
        if self.process.scale is None or offsets is None:
            return factorised
        return factorised.over_scales(self.process.scale, offsets.exp())


def multi_task_prior(
    process: IndividualProcess, chunk: Chunk, spread: Tensor, noise: Tensor, offsets: Tensor | None
) -> Tensor:
    """Proposition 4.1: with mu_k integrated out, a new individual is N(mean_k, cov_k + Psi).

    Returns that covariance (K, P, n, n), given cov_k at the chunk's inputs as `spread`.
    """
    own = process.covariance(chunk.x, chunk.x, offsets).to(process.dtype)
    return spread + with_noise(own, noise, chunk.mask)


def prior_variance(
    process: IndividualProcess, posterior: Posterior, at: Marginal, offsets: Tensor | None
) -> Tensor:
    """Return the variance (K, ..., a) of mu_k + f before an individual's own observations."""
    x = at.x if offsets is None else at.x.expand(len(offsets), -1, -1)
    return posterior.variance(at) + process.variance(x, offsets)


def noise_at(process: IndividualProcess, at: Marginal, offsets: Tensor | None) -> Tensor:
    """Return the learnt noise (1 or K, ..., a)."""
    return process.noise(at.x if offsets is None else at.x.expand(len(offsets), -1, -1), offsets)


def positive_variance(prior: Tensor, explained: Tensor | float) -> Tensor:
    """Return `prior - explained`, which rounding must not make zero or negative."""
    return torch.maximum(prior - explained, 1e-14 * prior).clamp_min(1e-300)
