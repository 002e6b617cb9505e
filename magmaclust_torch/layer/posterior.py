"""What a layer returns: the posterior of a batch's individuals."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor

from ..core import conditioning
from ..core.lazy import lazy
from ..core.linalg import JITTER
from ..likelihoods.outcome import Outcome
from .batch import Batch
from .checks import check_like
from .forecast import ForecastDistribution
from .rows import read_batch, read_by_point, read_points
from .terms import Given, Predictive, Variational


class Posterior:
    """B individuals given their observations, as `MagmaClustLayer` returns them.

    It is a value: it answers the same after the layer has been trained further. All that it returns
    has gradients for the inputs and the parameters. Below, K counts clusters and Q points.
    """

    def __init__(
        self, given: Given, variance_scale: Tensor, dtype: torch.dtype, log_prior: Tensor | float
    ) -> None:
        self._given, self._variance_scale, self._dtype = given, variance_scale, dtype
        self._log_prior, self._has_gradient = log_prior, torch.is_grad_enabled()

    @property
    def memberships(self) -> Tensor:
        """(B, K) each individual's probabilities of the clusters."""
        return self._predictive.log_joint.softmax(0).T.to(self._dtype)

    @property
    def log_prob(self) -> Tensor:
        """(B,) the log density of each one's observations; a lower bound unless Gaussian."""
        return self._predictive.log_joint.logsumexp(0).to(self._dtype)

    def predict(
        self,
        at: Tensor,
        output_id: Tensor | int | None = None,
        offset: Tensor | None = None,
        noise_variance: Tensor | None = None,
    ) -> ForecastDistribution:
        """Forecast observations.

        Args:
            at: (Q,) or (B, Q) inputs; with d inputs, (Q, d) or (B, Q, d).
            output_id: With several outputs, that of each point: (Q,), (B, Q) or one for all.
            offset: (B, Q), which is added to the latent curve.
            noise_variance: (B, Q) known error variances, which add to the learnt noise.

        Returns:
            A distribution of batch shape (B, Q), with `mean`, `variance`, `log_prob` and `sample`.
        """
        given = self._given
        with without_autocast(given.rows.x):
            x, mean, before, fall, scale = self._explained(at, output_id, offset, False)
            noise = given.individual.noise(x).double() * scale
            if noise_variance is not None:
                known = read_by_point("noise_variance", noise_variance, mean.shape[1], x)
                noise = noise + given.outcomes.map(_on_latent_scale, x[..., -1], mean, known)
            variance = conditioning.remaining_variance(before, fall) * scale
            log_weights = self._predictive.log_joint.log_softmax(0)[..., None]
        latent = [mean, variance, noise.expand_as(mean)]
        return ForecastDistribution(given.outcomes, x[..., -1], log_weights, latent, self._dtype)

    def latent(
        self, at: Tensor, output_id: Tensor | int | None = None, offset: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """Return the curves in each cluster, before any link, transform or noise.

        Args:
            at: As in `predict`.
            output_id: Likewise.
            offset: Likewise.

        Returns:
            Their means and their variances, each (B, K, Q).
        """
        with without_autocast(self._given.rows.x):
            _, mean, before, fall, scale = self._explained(at, output_id, offset, False)
        variance = conditioning.remaining_variance(before, fall) * scale
        return mean.transpose(0, 1).to(self._dtype), variance.transpose(0, 1).to(self._dtype)

    def rsample(
        self,
        at: Tensor,
        sample_shape: Sequence[int] = (),
        *,
        output_id: Tensor | int | None = None,
        offset: Tensor | None = None,
        generator: torch.Generator | None = None,
    ) -> Tensor:
        """Draw those curves, jointly over the points.

        Args:
            at: As in `predict`.
            sample_shape: That of the draws.
            output_id: As in `predict`.
            offset: Likewise.
            generator: The source of the draws; by default the device's own.

        Returns:
            (*sample_shape, B, K, Q); weight the clusters by `memberships`.
        """
        with without_autocast(self._given.rows.x):
            _, mean, before, fall, scale = self._explained(at, output_id, offset, True)
        shape = *mean.shape, math.prod(sample_shape)
        if generator is None:
            z = torch.randn(shape, dtype=mean.dtype, device=mean.device)
        else:
            z = torch.randn(shape, generator=generator, dtype=mean.dtype, device=generator.device)
        jitter = JITTER + 100 * torch.finfo(self._dtype).eps
        variances = before.diagonal(dim1=-2, dim2=-1)
        draws = conditioning.draw(before - fall, variances, z.to(mean.device), jitter)
        draws = mean[..., None] + scale.sqrt()[..., None] * draws
        return (
            draws.permute(3, 1, 0, 2)
            .reshape(*sample_shape, mean.shape[1], -1, mean.shape[2])
            .to(self._dtype)
        )

    def update(self, later_batch: Batch, offset: Tensor | None = None) -> Posterior:
        """Condition on further observations of the same individuals.

        Args:
            later_batch: B rows of any length, in the same order.
            offset: (B, T) for that batch.

        Returns:
            The posterior given both batches.
        """
        given = self._given
        later = read_batch(later_batch, offset, given.outcomes, given.means.basis.inducing)
        shape = given.rows.y.shape[0], later.y.shape[1]
        check_like("later_batch.y", later.y, shape, "(B, T)", None)
        both = given._replace(rows=given.rows.followed_by(later))
        return Posterior(both, self._variance_scale, self._dtype, self._log_prior)

    @lazy
    def _predictive(self) -> Predictive:
        with without_autocast(self._given.rows.x), self._as_when_made():
            return Predictive.of(self._given)

    @lazy
    def _variational(self) -> Variational:
        with without_autocast(self._given.rows.x), self._as_when_made():
            return Variational(self._given)

    def _as_when_made(self) -> AbstractContextManager[Any]:
        """What is kept needs its graph, whichever caller happens to ask for it first."""
        is_lost = self._has_gradient and not torch.is_grad_enabled()
        return torch.enable_grad() if is_lost else nullcontext()

    def _explained(
        self, at: Tensor, output_id: Any, offset: Tensor | None, is_joint: bool
    ) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
        """Return the points, the means (K, B, Q), prior (co)variances, their fall and scale."""
        rows, means, individual, outcomes, *_ = self._given
        x, offset = read_points(at, output_id, offset, rows, outcomes)
        predictive, there = self._predictive, means.at(x)
        cross = means.covariance(predictive.marginal, there) + individual.covariance(rows.x, x)
        change, fall = predictive.conditioned.explain(cross, is_joint)
        if is_joint:
            before = means.covariance(there, there) + individual.covariance(x, x)
        else:
            before = means.variance(there) + individual.variance(x)
        mean, scale = there.mean + change[:, :, 0], self._variance_scale
        if len(outcomes) > 1:
            scale = scale[x[..., -1].long().clamp(0, len(outcomes) - 1)]
        return x, mean if offset is None else mean + offset, before, fall, scale


def training_terms(posterior: Posterior) -> tuple[Given, Variational, Tensor | float]:
    """Return what `elbo` and `e_step` need of a posterior, with the parameters' log prior."""
    if not isinstance(posterior, Posterior):
        raise TypeError(
            f"Pass the posterior that `layer(batch)` returns, not {type(posterior).__name__}."
        )
    return posterior._given, posterior._variational, posterior._log_prior  # noqa: SLF001


def without_autocast(like: Tensor) -> AbstractContextManager[Any]:
    """Half precision cannot factorise a covariance."""
    kind = like.device.type
    is_on = kind in ("cpu", "cuda", "xpu") and torch.is_autocast_enabled(kind)
    return torch.autocast(kind, enabled=False) if is_on else nullcontext()


def _on_latent_scale(outcome: Outcome, mean: Tensor, known: Tensor) -> Tensor:
    """Carry variances in the data's units through a transform, by its slope at the forecast."""
    if not outcome.family.is_additive:
        return known.masked_fill(known != 0, torch.nan)
    return (
        known * (2 * outcome.log_derivative(outcome.warp.inverse(mean))).exp()
        if outcome.warp.name
        else known
    )
