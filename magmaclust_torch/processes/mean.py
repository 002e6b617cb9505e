"""The prior of the clusters' mean processes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from gpytorch.kernels import Kernel
from gpytorch.means import ConstantMean, LinearMean, Mean
from torch import Tensor, nn

from ..kernels.constraints import Anchored
from ..kernels.dense import dense
from ..runtime.buffers import Float64Buffers
from .regression import Covariates
from .sharing import Process, by_output


class MeanProcess(Process):
    """mu_k ~ GP(m_k, c_k), evaluated in float64 whatever the dtype of its parameters.

    Its covariance is singular to machine precision on any dense grid; float32 cannot whiten it.
    """

    def __init__(
        self,
        kernel: Kernel,
        means: Sequence[Mean],
        sharing: str,
        n_clusters: int,
        covariates: Covariates | None = None,
    ):
        modules: dict[str, nn.Module] = {"means": nn.ModuleList(means)}
        if covariates is not None:
            modules["regression"] = covariates
        super().__init__(kernel, sharing, n_clusters, modules)
        self.spreads = Float64Buffers(x=torch.ones(1), y=torch.ones(len(means)))

    @property
    def names_clusters(self) -> bool:
        """Whether the user gave each cluster a prior mean of its own."""
        return bool(getattr(self.means[0], "batch_shape", ()))

    @property
    def covariates(self) -> Any:
        """The model's `Covariates`, or None."""
        return self._modules.get("regression")

    def prior(self, x: Tensor, design: Tensor | None = None) -> Tensor:
        """Map (..., n, d), and any covariates (..., n, p), to the prior means (1 or K, ..., n)."""
        flat = x.flatten(0, -2)
        values = (
            self._call(self._prior, (flat,))
            if self.names_clusters
            else self.each(self._prior, flat)
        )
        values = values.reshape(-1, *x.shape[:-1])
        return values if design is None else values + self.covariates.shift(design)

    @property
    def has_priors(self) -> bool:
        return self.covariates is not None or super().has_priors

    def log_prior(self) -> Tensor | float:
        return super().log_prior() + (
            0.0 if self.covariates is None else self.covariates.log_prior()
        )

    def n_learnt(self, n_individuals: int) -> int:
        spare = 0 if self.covariates is None else self.covariates.n_redundant()
        return super().n_learnt(n_individuals) - spare

    def units(self) -> dict[str, float]:
        units = {}
        for index, (mean, std) in enumerate(zip(self.means, self.spreads.y.tolist(), strict=True)):
            constraint = getattr(mean, "raw_constant_constraint", None)
            if isinstance(mean, ConstantMean) and isinstance(constraint, Anchored | None):
                unit = 1.0 if constraint is None else float(constraint.unit)
                units[f"means.{index}.raw_constant"] = std / unit
            elif isinstance(mean, LinearMean):
                units[f"means.{index}.bias"] = std
                units[f"means.{index}.weights"] = std / float(self.spreads.x.max())
        return units

    def covariance_and_mean(self, x: Tensor) -> Tensor:
        """Map (..., n, d) to (..., n, n + 1) under the parameters of the present call.

        Prior means that name the clusters are given as zero.
        """
        mean = x.new_zeros(x.shape[:-1]) if self.names_clusters else self._prior(x)
        return torch.cat([dense(self.kernel, x, x), mean[..., None]], dim=-1)

    def _owned(self) -> list[nn.Module]:
        return [self.kernel, *self.means]

    def _evaluate_all(self, x: Tensor) -> None:
        super()._evaluate_all(x)
        self._prior(x)

    def _prior(self, x: Tensor) -> Tensor:
        return by_output(_evaluate, self.means, x)

    def fingerprint(self, x: Tensor) -> Tensor:
        if self.names_clusters:
            return super().fingerprint(x)
        return torch.cat([super().fingerprint(x), self._prior(x)[..., None]], dim=-1)

    def _values_in_call(self, deltas: Tensor | None) -> dict[str, Tensor]:
        values = super()._values_in_call(deltas)
        if all(slot.parameter.dtype == torch.float64 for slot in self.slots):
            return values
        tensors = {**dict(self.named_parameters()), **dict(self.named_buffers()), **values}
        del tensors["dispersion"]  # Other threads read the model's dtype from it.
        return {name: t.double() for name, t in tensors.items() if t.is_floating_point()}


def _evaluate(mean: Mean, x: Tensor) -> Tensor:
    if type(mean) is ConstantMean:  # Its own `forward` spends most of a small E-step on shapes.
        return mean.constant[..., None] + x.new_zeros(x.shape[:-1])
    values = mean(x)  # A layer gives a column.
    return values[..., 0] if values.shape == (*x.shape[:-1], 1) else values
