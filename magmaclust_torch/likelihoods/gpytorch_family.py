"""Any one-dimensional GPyTorch likelihood as a family."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, Likelihood
from torch import Tensor

from .family import Family, Refusal
from .quadrature import along_first

_CANDIDATES = np.linspace(-10, 10, 81)  # Latent values, where a link puts them at order 1.
_WIDE_PRIOR = 9.0  # A variance that keeps the peak finite where the likelihood has none.


class GPyTorchFamily(Family):
    """All that is used of a user's likelihood is the distribution that its `forward` returns."""

    def __init__(self, likelihood: Likelihood) -> None:
        super().__init__()
        self.given, self.name = likelihood.double(), type(likelihood).__name__
        device = next((p.device for p in likelihood.parameters()), "cpu")
        probe = torch.tensor([-1.0, 0.0, 2.0], dtype=torch.float64, device=device)
        try:
            law = self.law(probe)
            # Fixed noise belongs to the rows that it was given with, and they come in any order.
            usable = not isinstance(likelihood, FixedNoiseGaussianLikelihood)
            usable = usable and law.batch_shape == probe.shape and not law.event_shape
            self.is_discrete = bool(law.support.is_discrete)
            self.is_located = usable and torch.equal(law.mean, probe)
            usable = usable and law.variance.shape == probe.shape
        except Exception:  # A user's class may raise anything.
            usable = False
        if not usable:
            raise TypeError(
                f"`likelihood` {self.name} is not one-dimensional: its `forward` must map latent "
                "values alone to a distribution of their shape, with a mean and a variance. For "
                "known errors, use Cohort.from_frame(..., noise_variance=...)."
            )

    @property
    def public_module(self) -> Likelihood:
        return self.given

    def starting_values(self, variance: float, noise: float) -> list[tuple[Any, str, float]]:
        holders = (m for m in self.modules() if "raw_noise" in dict(m.named_parameters("", False)))
        return [(module, "raw_noise", noise) for module in holders if self.is_located]

    def law(self, g: Tensor) -> Any:
        return self.given.forward(g)

    def refuses(self, y: Tensor) -> list[Refusal]:
        law = self.law(torch.zeros_like(y))
        possible = law.support.check(y)
        usual = law.mean.round() if self.is_discrete else law.mean
        possible = possible & law.log_prob(y.where(possible, usual)).isfinite()
        reason = f"{self.name} gives it no probability. Correct it, or use another `likelihood`."
        return [(~possible, reason)]

    def log_prob(self, u: Tensor, g: Tensor, noise: Tensor) -> Tensor:
        u, g = torch.broadcast_tensors(u, g)
        # Torch refuses the parameters of a far node once they have rounded to the edge.
        return self.law(g if self.is_located else g.clamp(-30, 30)).log_prob(u)

    def response(self, g: Tensor) -> Tensor:
        return self.law(g).mean

    def dispersion(self, g: Tensor, noise: Tensor) -> Tensor:
        return self.law(g).variance

    def sample(self, g: Tensor, noise: Tensor, truncate_scales: bool = False) -> Tensor:
        return self.law(g).sample().to(g)

    def first_site(self, u: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        if self.is_located:
            return u, self.dispersion(u, noise)
        g = along_first(_CANDIDATES, u)
        weights = (self.log_prob(u, g, noise) - g.square() / (2 * _WIDE_PRIOR)).softmax(0)
        peak = (weights * g).sum(0)
        spacing = _CANDIDATES[1] - _CANDIDATES[0]
        return peak, (weights * (g - peak).square()).sum(0) + spacing**2 / 12
