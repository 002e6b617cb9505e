"""The density of observations whose latent values have a known Gaussian prior."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ..inference.sites import LEAST_STEP, STEP, PseudoData, Sites
from ..processes.scale import Scale
from ..runtime.linalg import LOG_2PI, cholesky, inverse_from_factor, log_determinant, solve_lower

_MAX_STEPS = 100  # Log-concave families need about fifteen.
TOLERANCE = 1e-10  # Nats; so small that nobody's forecast depends on the others in its batch.
_DIFFERENTIATED_STEPS = 10  # Each takes the gradient most of the rest of its way.


class Factorised(NamedTuple):
    factor: Tensor
    """(K, P, n, n), of the covariance of the pseudo-observations."""
    white: Tensor
    """(K, P, n, S), their residuals under that factor."""
    log_density: Tensor
    """(K, P, S), a lower bound if there are sites."""
    data: PseudoData
    """With the posterior of the latent values beneath any sites."""
    rescaling: Tensor | float = 1.0
    """(K, P, 1), the individual's scale in each cluster over that which was factorised."""

    def over_scales(self, law: Scale, scale: Tensor) -> Factorised:
        """Integrate out the individuals' scales, given that these are factorised at `scale` (P, 1).

        Around that value the mean process's small variance is scaled too, so one factor serves.
        """
        squares = self.white.square().sum(-2) + self.data.excess_squares()
        count = self.data.n_exact
        best = law.posterior(scale * squares, count)
        ratio = best / scale
        gain = (squares.clamp_min(0) * (1 - 1 / ratio) - count * ratio.log()) / 2
        density = self.log_density + gain + law.correction(best, count)
        return self._replace(log_density=density, rescaling=ratio)


def factorise(data: PseudoData, mean: Tensor, covariance: Tensor) -> Factorised:
    """Score `data` under a `mean` (K, P, n) and a `covariance` that includes their noise."""
    residual, lengths = data.y - mean[:, :, None], mean.new_tensor(mean.shape[-1])
    if data.mask is not None:
        residual, lengths = residual * data.mask[:, None], data.mask.sum(-1, True).double()
    factor = cholesky(covariance)
    white = solve_lower(factor, residual.mT)
    if data.sites is not None:
        data = data.given(inverse_from_factor(factor)).located(mean)
    constant = log_determinant(factor)[..., None] + lengths * LOG_2PI
    return Factorised(
        factor, white, data.correction - (constant + white.square().sum(-2)) / 2, data
    )


def best_sites(
    data: PseudoData, mean: Tensor, covariance: Tensor, tolerance: float = TOLERANCE
) -> Sites:
    """Return the sites for latent values of this `mean` (K, P, n) and `covariance`."""

    def score(sites: Sites) -> Factorised:
        own = data.under(sites)
        noise = own.noise if own.mask is None else own.noise * own.mask
        return factorise(own, mean, covariance + noise.diag_embed())

    data.under(first := Sites.first(mean[0]))  # What this caches keeps its graph.
    with torch.no_grad():
        now = score(first)
        step = torch.full_like(now.log_density, STEP)
        for _ in range(_MAX_STEPS):
            before, now = now.log_density, score(now.data.improved(step))
            if not ((gain := now.log_density - before).abs() > tolerance).any():
                break
            step = step.where(gain > -tolerance, (step / 2).clamp_min(LEAST_STEP))
    for _ in range(_DIFFERENTIATED_STEPS if torch.is_grad_enabled() else 0):
        now = score(now.data.improved(step))
    assert now.data.sites is not None
    return now.data.sites
