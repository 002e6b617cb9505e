"""The mean processes at any inputs: their whitening basis and their posterior."""

from __future__ import annotations

import torch
from torch import Tensor

from ..core import hyper_posterior
from ..core.hyper_posterior import HyperPosterior, Marginal
from ..core.lazy import lazy
from ..core.linalg import cholesky, with_jitter
from ..core.sums import Sums
from ..runtime.decompositions import jittered_cholesky
from .mean import MeanProcess


class Basis:
    """The prior of the mean processes as it is now, whitened at the `inducing` points (r, d).

    Attributes:
        covariance: (1 or K, r, r) there, and `factor` its Cholesky factor.

    If it `is_traced`, it never waits for the device to try more jitter, and its functions are
    `bare`.
    """

    def __init__(
        self,
        process: MeanProcess,
        inducing: Tensor,
        is_traced: bool = False,
    ) -> None:
        self.process, self.inducing = process, inducing
        self.functions = process.functions().bare() if is_traced else process.functions()
        self.covariance = covariance = self.functions.covariance(inducing, inducing)
        self.factor = (
            cholesky(with_jitter(covariance)) if is_traced else jittered_cholesky(covariance)
        )

    @lazy
    def prior_mean(self) -> Tensor:
        """(1 or K, r) at the inducing points."""
        return self.functions.prior(self.inducing)

    def features(self, x: Tensor) -> Tensor:
        """Map (..., n, d) to (1 or K, ..., n, r)."""
        if x is self.inducing:
            cross = self.covariance
        else:
            cross = self.functions.covariance(x.flatten(0, -2), self.inducing)
        features = hyper_posterior.features(self.factor, cross)
        return features.reshape(*(cross.shape[:-2] or (1,)), *x.shape[:-1], cross.shape[-1])


class Posterior:
    """q(mu_k) for every cluster."""

    def __init__(self, basis: Basis, q: HyperPosterior, proportions: Tensor) -> None:
        self.basis, self.q, self.proportions = basis, q, proportions

    @classmethod
    def of(cls, basis: Basis, sums: Sums) -> Posterior:
        """Return the best one for these sums, with any gradient that they have."""
        has_graph = sums.precision.requires_grad or sums.shift.requires_grad
        is_shared = not (has_graph and torch.is_grad_enabled())
        q = sums.hyper_posterior if is_shared else HyperPosterior(sums.precision, sums.shift)
        return cls(basis, q, sums.proportions)

    def mean(self, x: Tensor, design: Tensor | None = None) -> Tensor:
        """Map inputs (..., n, d), shifted by any covariates (..., n, p), to (K, ..., n)."""
        return self.basis.functions.prior(x, design) + self.q.departure(self.basis.features(x))

    def at(self, x: Tensor, design: Tensor | None = None) -> Marginal:
        """Evaluate at such inputs."""
        return self.q.at(x, self.basis.functions.prior(x, design), self.basis.features(x))

    def covariance(self, left: Marginal, right: Marginal) -> Tensor:
        """Return (K, ..., n, m)."""
        return left.covariance(right, self.basis.functions.covariance(left.x, right.x))

    def variance(self, marginal: Marginal) -> Tensor:
        """Return (K, ..., n)."""
        return marginal.variance(self.basis.functions.variance(marginal.x))
