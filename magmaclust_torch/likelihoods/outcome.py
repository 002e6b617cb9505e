"""One output's family with its transform and limits, in the data's own units."""

from __future__ import annotations

import operator
from functools import reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..runtime.quantiles import find_quantile
from .additive import GAUSSIAN
from .family import Family, Refusal
from .quadrature import expect, expected_slopes
from .transforms import UNLIMITED, Link, Warp


class Outcome(NamedTuple):
    """How an output y arises from its latent value g. Methods work as those of `Family`."""

    family: Family
    warp: Warp

    @property
    def is_plain(self) -> bool:
        """Whether y = g + Gaussian noise, as in the paper."""
        return self.family.is_gaussian and self.warp.is_identity

    @property
    def ratio_name(self) -> str:
        """What the exponential of an effect is called, if it has a meaning."""
        return self.family.ratio_name or self.warp.ratio_name

    @property
    def has_censoring_limits(self) -> bool:
        """Whether a value on a limit means "or beyond"; an ordinal scale just ends there."""
        family, warp = self
        return warp.limits != UNLIMITED and (family.is_additive or family.has_whole_limits)

    def noise_free(self) -> Outcome:
        """Return the outcome without noise: the curve around which observations scatter."""
        family, warp = self
        if family.is_located:
            return Outcome(GAUSSIAN, warp)
        return Outcome(GAUSSIAN, Link(family, warp.limits))

    def refuses(self, y: Tensor) -> list[Refusal]:
        return self.warp.refuses(y) + self.family.refuses(self.warp(y))

    def encode(self, y: Tensor) -> Tensor:
        return self.family.encode(self.warp(y))

    def decode(self, u: Tensor) -> Tensor:
        return self.warp.inverse(self.family.decode(u))

    def sides(self, y: Tensor, censoring: Tensor | None = None) -> Tensor:
        """Return how each value is censored: as `given`, or else by lying on a limit."""
        sides = self.warp.sides(y) * self.family.can_be_censored(self.family.encode(y))
        return sides if censoring is None else censoring.where(censoring != 0, sides)

    def log_derivative(self, y: Tensor) -> Tensor:
        return self.warp.log_derivative(self.warp.inside(y))

    def expected(
        self, u: Tensor, side: Tensor | None, mean: Tensor, variance: Tensor, noise: Tensor
    ) -> Tensor:
        """Return the expected log likelihood of encoded values, without the Jacobian."""

        def beyond(u: Tensor, side: Tensor, mean: Tensor, variance: Tensor, noise: Tensor) -> Any:
            return (expect(lambda g: self.family.log_tail(u, side, g, noise), mean, variance),)

        exact = self.family.expected(u, mean, variance, noise)
        return self.where_censored((exact,), beyond, u, side, mean, variance, noise)[0]

    def slopes(
        self, u: Tensor, side: Tensor | None, mean: Tensor, variance: Tensor, noise: Tensor
    ) -> tuple[Tensor, ...]:
        """Return those of `expected` in the mean and in the variance."""

        def beyond(u: Tensor, side: Tensor, mean: Tensor, variance: Tensor, noise: Tensor) -> Any:
            return expected_slopes(
                lambda g: self.family.tail_score(u, side, g, noise), mean, variance
            )

        mean, variance = torch.broadcast_tensors(mean, variance, noise)[:2]
        exact = self.family.slopes(u, mean, variance, noise)
        return self.where_censored(exact, beyond, u, side, mean, variance, noise)

    def log_prob(
        self, y: Tensor, censoring: Tensor | None, mean: Tensor, variance: Tensor, noise: Tensor
    ) -> Tensor:
        """Return the log density of y under g ~ N(mean, variance), or its log probability."""
        y, impossible = self.replace_impossible(y)
        u = self.encode(y)
        exact = self.family.marginal_log_prob(u, mean, variance, noise) + self.log_derivative(y)
        sides = self.sides(y, censoring) if self.has_censoring_limits else censoring
        terms = u, sides, mean, variance, noise
        (value,) = self.where_censored(
            (exact,), lambda *t: (self.family.marginal_log_tail(*t),), *terms
        )
        return value.masked_fill(impossible, -torch.inf)

    def replace_impossible(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """Return y with a usual value where it is impossible, and where that is."""
        # A NaN is passed on, as by any density.
        impossible = (
            reduce(operator.or_, [faults for faults, _ in self.refuses(y.detach())]) & ~y.isnan()
        )
        return self.usual(y).where(impossible, y), impossible

    def usual(self, like: Tensor) -> Tensor:
        """Return one value that the output can have."""
        value = self.family.response(like.new_full((), 0.5)).detach()
        if self.family.is_discrete:
            value = self.family.decode(self.family.encode(value.round()))
        return self.warp.inverse(value).detach()

    def sample(self, g: Tensor, noise: Tensor) -> Tensor:
        return self.decode(self.family.sample(g, noise, truncate_scales=bool(self.warp.name)))

    def moments(self, mean: Tensor, variance: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mean and the variance of y under g ~ N(mean, variance)."""
        if self.warp.is_identity:
            return self.family.moments(mean, variance, noise)
        return self.family.warped_moments(self.warp, mean, variance, noise)

    def cdf(self, y: Tensor, *mixture: Tensor) -> Tensor:
        """Map any numbers y (..., R) to the probability of y or below."""
        family, warp = self
        u = warp.to_latent(y.clamp(*warp.cuts.values.tolist()))
        if not (is_inside := u.isfinite()).all():  # Of a transform's domain.
            u = u.where(is_inside, 1e150 * (y - warp.from_latent(y.new_zeros(()))).sign())
        below = family.cdf(family.floor(u), *mixture)
        if warp.limits == UNLIMITED:
            return below
        return below.masked_fill(y >= warp.limits[1], 1.0) * (y >= warp.limits[0])

    def quantile(self, p: float, *mixture: Tensor, truncate_scales: bool = False) -> Tensor:
        """Return (R,) the least y whose probability of y or below is at least `p`."""
        family, options = self.family, {"truncate_scales": truncate_scales and bool(self.warp.name)}

        def cdf(u: Tensor, rows: Tensor) -> Tensor:
            return family.cdf(u, *(part[:, rows] for part in mixture), **options)

        low, high = family.quantile_bracket(p, *mixture, **options)
        return self.decode(find_quantile(cdf, p, low, high, family.is_discrete))

    def where_censored(
        self,
        exact: tuple[Tensor, ...],
        function: Any,
        u: Tensor,
        side: Tensor | None,
        *rest: Tensor,
    ) -> tuple[Tensor, ...]:
        """Put `function` of the censored values alone, which are dear, into `exact`."""
        if side is None or not side.any():
            return exact
        _, side, u, *others = torch.broadcast_tensors(exact[0], side, u, *rest)
        chosen = side != 0
        values = function(u[chosen], side[chosen].to(u), *(part[chosen] for part in others))
        return tuple(
            old.expand_as(u).masked_scatter(chosen, new)
            for old, new in zip(exact, values, strict=True)
        )
