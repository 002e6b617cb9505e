"""The process by which an individual departs from its cluster's mean, and how it is observed."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import GaussianLikelihood
from torch import Tensor, nn

from ..kernels.functions import OfInputs, Scaled
from ..kernels.markov import is_markov
from ..kernels.pointwise import Level, by_output, noise_function
from ..kernels.values import Values
from ..kernels.varying import is_stock_noise
from ..likelihoods.family import Family
from ..likelihoods.options import family_of
from ..likelihoods.outcome import Outcome
from ..likelihoods.outcomes import Outcomes
from ..likelihoods.transforms import IDENTITY, Warp
from .functions import IndividualFunctions, Row
from .scale import Scale
from .sharing import Process


class IndividualProcess(Process):
    """f_i + noise, whose covariance at an individual's inputs is Psi.

    Args:
        kernel: That of f_i.
        likelihoods: For each output, a `GaussianLikelihood` or a `Family`.
        warps: For each output, its transform and limits.
        sharing: Who has kernel and noise of their own. All else in the last two is everybody's.
        n_clusters: K.
        scale: The law of each individual's scale, if they have one. Results are at the typical one.
    """

    _integrates = False  # Also the value for modules pickled without it.

    def __init__(
        self,
        kernel: Kernel,
        likelihoods: Sequence[nn.Module],
        warps: Sequence[Warp],
        sharing: str,
        n_clusters: int,
        scale: Scale | None = None,
    ) -> None:
        modules: dict[str, nn.Module] = {"likelihoods": nn.ModuleList(likelihoods)}
        if scale is not None:
            modules["scaling"] = scale
        if not all(warp.is_identity for warp in warps):
            modules["warps"] = nn.ModuleList(warps)
        # "integrated" differs from "individual" in its forecasts alone.
        fitted_as = "individual" if sharing == "integrated" else sharing
        super().__init__(kernel, fitted_as, n_clusters, modules)
        self._integrates = sharing == "integrated"

    @property
    def integrated(self) -> bool:
        """Whether forecasts average over a new individual's own parameters, if it has any."""
        return self._integrates and self.per_individual and bool(self.learnt.any())

    @property
    def scale(self) -> Any:
        """A `Scale`, or None."""
        return self._modules.get("scaling")

    @property
    def dtype(self) -> torch.dtype:
        return self.dispersion.dtype

    @property
    def outcomes(self) -> Outcomes:
        warps: Any = self._modules.get("warps") or [IDENTITY] * len(self.likelihoods)
        return Outcomes(map(Outcome, map(family_of, self.likelihoods), warps))

    @property
    def is_markov(self) -> bool:
        """Whether its kernel has a state-space form."""
        return is_markov(self._tree.bind(self.values(None)))

    def noise(self, x: Tensor) -> Tensor:
        """Map (..., n, d) to the learnt noise (1 or K, ..., n); 1 where a family has none."""
        return self.functions().noise(x)

    def row(self, values: Values) -> Row:
        def noise_of(likelihood: nn.Module, is_stock: bool) -> OfInputs:
            if (model := noise_model(likelihood)) is None:
                return Level(self.learnt.new_ones(*values.batch_shape, 1, dtype=torch.float64))
            return noise_function(model, is_stock, values)

        noises = [noise_of(*pair) for pair in zip(self.likelihoods, self._are_stock, strict=True)]
        kernel, noise = self._tree.bind(values), by_output(noises)
        if self.scale is None:
            return Row(kernel, noise)
        typical = self.scale.typical
        return Row(Scaled(kernel, typical), partial(_scaled, noise, typical))

    def may_be_batched(self) -> bool:
        return all(self._are_stock)

    def _owned(self) -> list[nn.Module]:
        return [self.kernel, *filter(None, map(noise_model, self.likelihoods))]

    def _find_stock(self) -> list[bool]:
        return [
            model is None or is_stock_noise(model) for model in map(noise_model, self.likelihoods)
        ]

    def _functions(self, rows: list[Row], is_by_cluster: bool) -> IndividualFunctions:
        return IndividualFunctions(rows, is_by_cluster)


def noise_model(likelihood: nn.Module) -> GaussianLikelihood | None:
    """Return the module that holds a likelihood's noise, if it has any."""
    return likelihood.noise_model if isinstance(likelihood, Family) else likelihood


def _scaled(function: OfInputs, factor: Tensor, x: Tensor) -> Tensor:
    return function(x) * factor
