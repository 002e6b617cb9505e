"""Any one-dimensional GPyTorch likelihood as a family."""

from __future__ import annotations

from functools import cached_property
from itertools import takewhile
from typing import Any

import numpy as np
import torch
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, Likelihood
from torch import Tensor

from .family import Family, Refusal
from .quadrature import along_first

_CANDIDATES = np.linspace(-10, 10, 81)  # Latent values, where a link puts them at order 1.
_POWERS = 30 * 2.0 ** np.arange(46)  # Ends of the domain to try, up to whole numbers' last digits.
_KNOTS = 2001  # At which the mean is tabulated over that domain.
_WIDE_PRIOR = 9.0  # A variance that keeps the peak finite where the likelihood has none.


class GPyTorchFamily(Family):
    """All that is used of a user's likelihood is the distribution that its `forward` returns."""

    def __init__(self, likelihood: Likelihood) -> None:
        super().__init__()
        self.given, self.name = likelihood.double(), type(likelihood).__name__
        probe = self._like().new_tensor([-1.0, 0.0, 2.0])
        try:
            law = likelihood.forward(probe)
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
        return self.given.forward(g if self.is_located else g.clamp(*self._domain))

    @cached_property
    @torch.no_grad()
    def _domain(self) -> tuple[float, float]:
        """The latent values past which the law has overflowed, or rounded to a certainty.

        Only the far nodes of a quadrature go there, and torch would refuse them.
        """

        def is_sound(value: float) -> bool:
            try:
                variance = self.given.forward(self._like().new_tensor([value])).variance
            except ValueError:
                return False
            return bool(1e-300 < variance < 1e300)

        low, high = (
            max(takewhile(is_sound, side * _POWERS), key=abs, default=side * _POWERS[0])
            for side in (-1, 1)
        )
        return float(low), float(high)

    def _like(self) -> Tensor:
        device = next((p.device for p in self.given.parameters()), "cpu")
        return torch.zeros((), dtype=torch.float64, device=device)

    def refuses(self, y: Tensor) -> list[Refusal]:
        law = self.law(torch.zeros_like(y))
        possible = law.support.check(y)
        usual = law.mean.round() if self.is_discrete else law.mean
        possible = possible & law.log_prob(y.where(possible, usual)).isfinite()
        reason = f"{self.name} gives it no probability. Correct it, or use another `likelihood`."
        return [(~possible, reason)]

    def log_prob(self, u: Tensor, g: Tensor, noise: Tensor) -> Tensor:
        u, g = torch.broadcast_tensors(u, g)
        return self.law(g).log_prob(u)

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
        near = peak, (weights * (g - peak).square()).sum(0) + spacing**2 / 12
        centre, variance = self._matching(u)
        is_far = (centre.abs() > _CANDIDATES[-1] / 2) & (variance < centre.square() / 4)
        return centre.where(is_far, near[0]), variance.where(is_far, near[1])

    def _matching(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """Return the latent value whose mean is u, with its variance by the delta method."""
        low, high = np.arcsinh(self._domain)
        knots = u.new_tensor(np.sinh(np.linspace(low, high, _KNOTS)))
        means, variances = (law := self.law(knots)).mean, law.variance
        cell = (
            torch.searchsorted(means.detach().cummax(0)[0], u.contiguous()).clamp(1, _KNOTS - 1) - 1
        )
        slopes = (means.diff() / knots.diff())[cell]
        is_inside = (means[cell] < u) & (u <= means[cell + 1]) & (slopes > 1e-8)
        slopes = slopes.where(is_inside, 1.0)
        return (knots[cell] + (u - means[cell]) / slopes) * is_inside, variances[
            cell
        ] / slopes.square()
