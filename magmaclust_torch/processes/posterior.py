"""The mean processes at any inputs: their whitening basis and their posterior."""

from __future__ import annotations

import torch
from torch import Tensor

from ..core import hyper_posterior
from ..core.hyper_posterior import HyperPosterior, Marginal
from ..core.kronecker import KroneckerFeatures, mix
from ..core.lazy import lazy
from ..core.linalg import cholesky, with_jitter
from ..core.sums import Sums
from ..kernels.functions import Coregional
from ..runtime.decompositions import jittered_cholesky
from .functions import MeanFunctions
from .mean import MeanProcess

_SMALL = 128  # Inducing points up to which dense products cost no more.


class Basis:
    """The prior of the mean processes as it is now, whitened at the `inducing` points (r, d).

    Attributes:
        covariance: (1 or K, r, r) there, and `factor` its Cholesky factor.
        locations: (r / D, d - 1) if that factor is a Kronecker product over D outputs; or None.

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
        self.locations = None if is_traced else shared_locations(self.functions, inducing)
        if is_traced:
            self.factor = cholesky(with_jitter(covariance))
        elif self.locations is None:
            self.factor = jittered_cholesky(covariance)
        else:
            kernel, at = self.functions.rows[0].kernel, self.locations
            self._roots = [
                jittered_cholesky(matrix).contiguous()
                for matrix in (kernel.mixings[0], kernel.parts[0](at, at, False))
            ]
            self.factor = torch.kron(*self._roots)[None]

    @property
    def is_sparse(self) -> bool:
        """Whether `kronecker_features` serve now. A device does dense products about as fast."""
        is_on_cpu = self.inducing.device.type == "cpu"
        return self.locations is not None and is_on_cpu and not torch.is_grad_enabled()

    def kronecker_features(self, x: Tensor) -> KroneckerFeatures:
        """Return the features of x (..., n, d), with its leading axes as one."""
        x, kernel = x.reshape(-1, *x.shape[-2:]), self.functions.rows[0].kernel.parts[0]
        cross = kernel(x[..., :-1].flatten(0, 1), self.locations, False)
        local = hyper_posterior.features(self._roots[1], cross).unflatten(0, x.shape[:2])
        return KroneckerFeatures(self._roots[0], x[..., -1].long(), local)

    @lazy
    def prior_mean(self) -> Tensor:
        """(1 or K, r) at the inducing points."""
        return self.functions.prior(self.inducing)

    def features(self, x: Tensor) -> Tensor:
        """Map (..., n, d) to (1 or K, ..., n, r)."""
        if self.is_sparse:
            return self.kronecker_features(x).dense().view(1, *x.shape[:-1], -1)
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
        basis, reduced = self.basis, None
        if basis.is_sparse:
            reduced = basis.kronecker_features(x).times(self._mixed_reduction)
            reduced = reduced.view(len(reduced), *x.shape[:-1], -1)
        return self.q.at(x, basis.functions.prior(x, design), basis.features(x), reduced)

    @lazy
    def _mixed_reduction(self) -> Tensor:
        return mix(self.basis.kronecker_features(self.basis.inducing).root, self.q.reduction)

    def covariance(self, left: Marginal, right: Marginal) -> Tensor:
        """Return (K, ..., n, m)."""
        return left.covariance(right, self.basis.functions.covariance(left.x, right.x))

    def variance(self, marginal: Marginal) -> Tensor:
        """Return (K, ..., n)."""
        return marginal.variance(self.basis.functions.variance(marginal.x))


def for_each_output(points: Tensor, n_outputs: int) -> Tensor:
    """Repeat inputs (r, d) for each of several outputs, whose index becomes a last column."""
    if n_outputs == 1:
        return points
    index = torch.arange(n_outputs, device=points.device).repeat_interleave(len(points))
    return torch.column_stack([points.repeat(n_outputs, 1), index])


def shared_locations(functions: MeanFunctions, inducing: Tensor) -> Tensor | None:
    """Return those of many `inducing` points that are `for_each_output`, under a prior B (x) K."""
    kernel = functions.rows[0].kernel
    is_one = len(functions.rows) == 1 and not functions.is_by_cluster
    if not (len(inducing) > _SMALL and is_one and isinstance(kernel, Coregional)):
        return None
    locations = inducing[: len(inducing) // (size := kernel.mixings[0].shape[-1]), :-1]
    is_product = len(kernel.parts) == 1 and torch.equal(for_each_output(locations, size), inducing)
    return locations if is_product else None
