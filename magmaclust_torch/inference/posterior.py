"""The mean processes at any inputs: their whitening basis and their posterior."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ..processes.mean import MeanProcess
from ..runtime.linalg import identity_like, jittered_cholesky, solve_lower
from .sums import Gaussian, Sums


class Basis:
    """F(x) = c(x, Z) chol(c(Z, Z))^-T at the present parameters.

    With the whole grid as Z the method is exact; a smaller Z is Titsias' approximation.
    """

    def __init__(self, process: MeanProcess, inducing: Tensor) -> None:
        self.process, self.inducing = process, inducing
        self.covariance = process.covariance(inducing, inducing)
        self.factor = jittered_cholesky(self.covariance)

    def features(self, x: Tensor) -> Tensor:
        """Map (..., n, d) to (1 or K, ..., n, r)."""
        if x is self.inducing:
            cross = self.covariance
        else:
            cross = self.process.covariance(x.flatten(0, -2), self.inducing)
        features = solve_lower(self.factor, cross.mT).mT
        return features.reshape(len(cross), *x.shape[:-1], -1)


class Marginal(NamedTuple):
    """The posterior at points (..., n), whose covariance is c + `reduced` `features`'."""

    mean: Tensor
    """(K, ..., n)"""
    features: Tensor
    """(1 or K, ..., n, r)"""
    reduced: Tensor
    """(K, ..., n, r), F (B^-1 - I)"""
    x: Tensor


class Posterior:
    """q(mu_k) for every cluster."""

    def __init__(self, basis: Basis, sums: Sums) -> None:
        self.basis, self.proportions = basis, sums.proportions
        differentiable = (
            torch.is_grad_enabled() and sums.precision.requires_grad | sums.shift.requires_grad
        )
        best = Gaussian(sums.precision, sums.shift) if differentiable else sums.hyper_posterior
        self.gaussian, self.weights = best, best.mean
        self.reduction = best.covariance - identity_like(best.covariance)

    def mean(
        self, x: Tensor, design: Tensor | None = None, features: Tensor | None = None
    ) -> Tensor:
        """Map inputs (..., n, d), with any covariates and features at hand, to (K, ..., n)."""
        flat = (self.basis.features(x) if features is None else features).flatten(1, -2)
        return self.basis.process.prior(x, design) + (flat @ self.weights[..., None]).view(
            -1, *x.shape[:-1]
        )

    def at(self, x: Tensor, design: Tensor | None = None) -> Marginal:
        """Evaluate at inputs (..., n, d), shifted by any covariates (..., n, p)."""
        features = self.basis.features(x)
        reduced = (features.flatten(1, -2) @ self.reduction).view(-1, *features.shape[1:])
        return Marginal(self.mean(x, design, features), features, reduced, x)

    def covariance(self, left: Marginal, right: Marginal) -> Tensor:
        """Return (K, ..., n, m)."""
        return self.basis.process.covariance(left.x, right.x) + left.reduced @ right.features.mT

    def root(self, marginal: Marginal) -> Tensor:
        """Return U (K, ..., n, r): U U' is the covariance, less what the inducing points miss."""
        features = marginal.features
        return (features.flatten(1, -2) @ self.gaussian.root).view(-1, *features.shape[1:])

    def variance(self, marginal: Marginal) -> Tensor:
        """Return (K, ..., n)."""
        reduction = (marginal.reduced * marginal.features).sum(-1)
        return self.basis.process.variance(marginal.x) + reduction
