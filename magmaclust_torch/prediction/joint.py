"""The joint distribution of one individual's observations, in each cluster."""

from __future__ import annotations

from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor, distributions

from ..core.solvers import DenseSolver
from ..data.batching import Chunk
from ..inference.block import Block
from ..inference.local_factors.sites import Sites
from ..likelihoods.outcome import Outcome
from ..likelihoods.outcomes import Outcomes
from ..runtime.decompositions import posterior_cholesky
from .components import Components
from .conditioning import Context


class Joint(distributions.MixtureSameFamily):
    """The mixture over the clusters."""

    def cdf(self, x: Tensor) -> Tensor:
        raise NotImplementedError(
            "A joint distribution function has no closed form. Use `Prediction.cdf` for each row "
            "by itself, or count among the draws of `Prediction.sample`."
        )


class Observed(distributions.Distribution):
    """Observations (a,) of jointly Gaussian latent values, with a batch shape of (K,).

    `log_prob` is exact under a transform, and a close lower bound where there are sites.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}
    support = distributions.constraints.real_vector

    def __init__(self, rows: Components, covariance: Tensor, dtype: torch.dtype) -> None:
        self.rows, self.covariance, self.dtype = rows, covariance, dtype
        size, length = rows.latent_means.shape
        super().__init__(torch.Size([size]), torch.Size([length]), validate_args=False)

    @property
    def mean(self) -> Tensor:
        return self.rows.moments[0].to(self.dtype)

    @property
    def variance(self) -> Tensor:
        return self.rows.moments[1].to(self.dtype)

    @torch.no_grad()
    def sample(self, sample_shape: Any = ()) -> Tensor:
        rows, factor = self.rows, posterior_cholesky(self.covariance)
        centred = distributions.MultivariateNormal(0 * rows.latent_means, scale_tril=factor)
        g, (log_shares, factors) = centred.sample(sample_shape), self._scales()
        if len(factors) > 1:  # One scale holds for the whole of a curve.
            drawn = distributions.Categorical(logits=log_shares.T).sample(sample_shape)
            factors = factors[drawn, torch.arange(len(factor), device=drawn.device)][None]
        g, noise = rows.latent_means + factors[0].sqrt() * g, factors[0] * rows.noise
        return rows.outcomes.map(Outcome.sample, rows.output, g, noise).to(self.dtype)

    def log_prob(self, value: Tensor) -> Tensor:
        terms = [
            share + self._log_prob(value, factors)
            for share, factors in zip(*self._scales(), strict=True)
        ]
        return torch.stack(terms).logsumexp(0).to(self.dtype)

    def _scales(self) -> tuple[Tensor, Tensor]:
        """Return the log shares (J, K) of the individual's scales, and their factors (J, K, a)."""
        rows = self.rows
        if rows.tails is None:
            return torch.zeros_like(rows.noise[None, :, 0]), torch.ones_like(rows.noise[None])
        log_shares, factors = rows.tails.scales(rows.latent_variances + rows.noise)
        return log_shares[..., 0], factors

    def _log_prob(self, value: Tensor, factors: Tensor) -> Tensor:
        scaled = self.covariance * (factors[:, :, None] * factors[:, None, :]).sqrt()
        rows, shape = self.rows, torch.broadcast_shapes(value.shape[:-1], self.batch_shape)
        y = value.double().expand(*shape, -1).reshape(-1, *rows.noise.shape)
        y, impossible = rows.outcomes.map(Outcome.replace_impossible, rows.output, y)
        sides = rows.outcomes.map(Outcome.sides, rows.output, y).flatten(0, 1)
        # Each draw in each cluster is one individual of a chunk.
        mean, noise, covariance = (
            table.expand(len(y), *table.shape).flatten(0, 1)[None]
            for table in (rows.latent_means, factors * rows.noise, scaled)
        )
        y, factor = y.flatten(0, 1)[:, None], posterior_cholesky(covariance)
        x, members = rows.output[None, :, None].expand(len(y), -1, 1), sides[:, :1].long()
        known: Any = _Known(rows.outcomes, mean, factor @ factor.mT, noise)
        block = Block(Chunk(members, x, y, members, None, None, sides, None), known)
        need_sites = rows.outcomes.need_sites(bool(sides.any()))
        local = (Sites.first(torch.zeros_like(mean[0])),) if need_sites else ()
        density = Context(known, block).settle(local).log_density.view(shape)
        return density.masked_fill(impossible.any(-1).view(shape), -torch.inf)


class _Known(NamedTuple):
    """Latent values whose moments are at hand, as both the process and the prior of a chunk."""

    outcomes: Outcomes
    mean: Tensor
    covariance: Tensor
    noise_variance: Tensor

    def noise(self, x: Tensor) -> Tensor:
        return self.noise_variance

    def solver(self, block: Block) -> DenseSolver:
        return DenseSolver(self.covariance, block.noise, None)

    def inherited(self, block: Block, solver: object) -> None:
        return None
