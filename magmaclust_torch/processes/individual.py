"""The process by which an individual departs from its cluster's mean, and how it is observed."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import torch
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import GaussianLikelihood
from torch import Tensor, nn

from ..kernels.dense import dense
from ..kernels.markov import StateSpace, state_space
from ..kernels.varying import is_stock_noise, noise_at
from ..likelihoods.family import Family
from ..likelihoods.options import family_of
from ..likelihoods.outcome import Outcome
from ..likelihoods.outcomes import Outcomes
from ..likelihoods.transforms import IDENTITY, Warp
from .scale import Scale
from .sharing import Process, by_output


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

    def noise(self, x: Tensor, deltas: Tensor | None = None) -> Tensor:
        """Map (..., n, d) to the learnt noise (1 or K, ..., n); 1 where a family has none."""
        return self._evaluate(self._noise, x, deltas=deltas)

    def state_space(self, x: Tensor, ends: Tensor) -> StateSpace:
        """Return a Markov kernel's form (1 or K, P, J, ...) on blocks of inputs (P, J, b, 1)."""
        joined = self.each(lambda *at: torch.cat(state_space(self.kernel, *at), -2), x, ends)
        outputs, inputs, transition = joined.tensor_split([x.shape[-2], 2 * x.shape[-2]], -2)
        return StateSpace(outputs, self._at_typical_scale(inputs), transition)

    def _evaluate(
        self, function: Callable[..., Tensor], *inputs: Tensor, deltas: Tensor | None
    ) -> Tensor:
        return self._at_typical_scale(self.each(function, *inputs, deltas=deltas))

    def _at_typical_scale(self, values: Tensor) -> Tensor:
        return values if self.scale is None else values * self.scale.typical.to(values)

    def fingerprint(self, x: Tensor) -> Tensor:
        return torch.cat([super().fingerprint(x), self._noise(x)[..., None]], dim=-1)

    def covariance_and_noise(self, x: Tensor) -> Tensor:
        """Map (..., n, d) to (..., n, n + 1) under the parameters of the present call."""
        both = torch.cat([dense(self.kernel, x, x), self._noise(x)[..., None]], dim=-1)
        return self._at_typical_scale(both)

    def _owned(self) -> list[nn.Module]:
        return [self.kernel, *filter(None, map(noise_model, self.likelihoods))]

    def _may_be_batched(self) -> bool:
        return all(map(is_stock_noise, self._owned()[1:]))

    def _batched_name(self) -> str:
        return super()._batched_name() if self._may_be_batched() else "`likelihood`"

    def _evaluate_all(self, x: Tensor) -> None:
        super()._evaluate_all(x)
        self._noise(x)
        for family, _ in self.outcomes:
            if family.public_module is not family:
                family.response(x[:, 0])

    def _noise(self, x: Tensor) -> Tensor:
        return by_output(_noise_of, self.likelihoods, x)


def noise_model(likelihood: nn.Module) -> GaussianLikelihood | None:
    """Return the module that holds a likelihood's noise, if it has any."""
    return likelihood.noise_model if isinstance(likelihood, Family) else likelihood


def _noise_of(likelihood: nn.Module, x: Tensor) -> Tensor:
    model = noise_model(likelihood)
    return x.new_ones(x.shape[:-1]) if model is None else noise_at(model, x)
