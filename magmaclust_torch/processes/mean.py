"""The prior of the clusters' mean processes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Protocol

import torch
from gpytorch.kernels import Kernel
from gpytorch.means import ConstantMean, LinearMean, Mean
from torch import Tensor, nn

from ..kernels.constraints import Anchored
from ..kernels.pointwise import by_output, mean_function
from ..kernels.values import Values
from ..runtime.buffers import Float64Buffers
from .functions import MeanFunctions, Row
from .sharing import Process


class Regression(Protocol):
    """A module by which covariates shift the prior mean."""

    def shift(self, design: Tensor) -> Tensor:
        """Map (..., p) to what they add (1 or K, ...)."""


class MeanProcess(Process):
    """mu_k ~ GP(m_k, c_k), evaluated in float64 whatever the dtype of its parameters.

    Its covariance is singular to machine precision on any dense grid; float32 cannot whiten it.
    """

    is_double = True

    def __init__(
        self,
        kernel: Kernel,
        means: Sequence[Mean],
        sharing: str,
        n_clusters: int,
        regression: Regression | None = None,
    ):
        modules: dict[str, nn.Module] = {"means": nn.ModuleList(means)}
        if isinstance(regression, nn.Module):
            modules["regression"] = regression
        super().__init__(kernel, sharing, n_clusters, modules)
        self.spreads = Float64Buffers(x=torch.ones(1), y=torch.ones(len(means)))

    @property
    def names_clusters(self) -> bool:
        """Whether the user gave each cluster a prior mean of its own."""
        return bool(getattr(self.means[0], "batch_shape", ()))

    @property
    def regression_or_none(self) -> Any:
        return self._modules.get("regression")

    def prior(self, x: Tensor, design: Tensor | None = None) -> Tensor:
        """Map (..., n, d), and any covariates (..., n, p), to the prior means (1 or K, ..., n)."""
        return self.functions().prior(x, design)

    def row(self, values: Values) -> Row:
        own = self.values(None) if self.names_clusters and values.batch_shape else values
        pairs = zip(self.means, self._are_stock, strict=True)
        return Row(self._tree.bind(values), by_output([mean_function(*p, own) for p in pairs]))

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

    def _owned(self) -> list[nn.Module]:
        return [self.kernel, *self.means]

    def _find_stock(self) -> list[bool]:
        return [type(mean) is ConstantMean for mean in self.means]

    def _functions(self, rows: list[Row], is_by_cluster: bool) -> MeanFunctions:
        shift = getattr(self.regression_or_none, "shift", None)
        return MeanFunctions(rows, is_by_cluster, self.names_clusters, shift)

    def _varying_column(self, row: Row, x: Tensor) -> Tensor:
        return x.new_zeros(x.shape[:-1]) if self.names_clusters else row.pointwise(x)
