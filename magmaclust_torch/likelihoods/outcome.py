"""One output's family with its transform and limits, in the data's own units."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .additive import GAUSSIAN, Gaussian
from .discrete import Discrete, Poisson
from .family import Family, Refusal
from .given import Given
from .quadrature import FINE, along_first, expect
from .transforms import UNLIMITED, Link, Warp

_COUNT_CELLS = 128  # In which the counts under a limit are summed: exact up to about 30.


class Outcome(NamedTuple):
    """How an output y arises from its latent value g. Methods work as those of `Family`."""

    family: Family
    warp: Warp

    @property
    def is_plain(self) -> bool:
        """Whether y = g + Gaussian noise, as in the paper."""
        return self.family is GAUSSIAN and self.warp.is_identity

    @property
    def ratio_name(self) -> str:
        """What the exponential of an effect is called, if it has a meaning."""
        return self.family.ratio_name or self.warp.ratio_name

    def beneath(self) -> Outcome:
        """Return the outcome without noise: the curve around which observations scatter."""
        family, warp = self
        if family.is_additive or (isinstance(family, Given) and family.is_located):
            return Outcome(GAUSSIAN, warp)
        return Outcome(GAUSSIAN, Link(family, warp.limits))

    def refuses(self, y: Tensor) -> list[Refusal]:
        return self.warp.refuses(y) + self.family.refuses(self.warp(y))

    def encode(self, y: Tensor) -> Tensor:
        return self.family.encode(self.warp(y))

    def decode(self, u: Tensor) -> Tensor:
        return self.warp.inverse(self.family.decode(u))

    def sides(self, y: Tensor, given: Tensor | None = None) -> Tensor:
        """Return how each value is censored: as `given`, or else by lying on a limit."""
        sides = self.warp.sides(y)
        if isinstance(self.family, Discrete):  # Nothing lies beyond the ends of their range.
            u = self.encode(y)
            sides = sides * (u > 0) * (u < self.family.largest)
        return sides if given is None else given.where(given != 0, sides)

    def log_slope(self, y: Tensor) -> Tensor:
        return self.warp.log_slope(self.warp.inside(y))

    def expected(
        self, u: Tensor, side: Tensor | None, mean: Tensor, variance: Tensor, noise: Tensor
    ) -> Tensor:
        """Return the expected log likelihood of encoded values, without the Jacobian."""

        def beyond(
            u: Tensor, side: Tensor, mean: Tensor, variance: Tensor, noise: Tensor
        ) -> Tensor:
            return expect(lambda g: self.family.log_tail(u, side, g, noise), mean, variance)

        exact = self.family.expected(u, mean, variance, noise)
        return _where_censored(exact, beyond, u, side, mean, variance, noise)

    def log_prob(
        self, y: Tensor, given: Tensor | None, mean: Tensor, variance: Tensor, noise: Tensor
    ) -> Tensor:
        """Return the log density of y under g ~ N(mean, variance), or its log probability."""
        y, impossible = self.replace_impossible(y)
        u = self.encode(y)
        exact = self.family.marginal_log_prob(u, mean, variance, noise) + self.log_slope(y)
        terms = (u, self.sides(y, given), mean, variance, noise)
        value = _where_censored(exact, self.family.marginal_log_tail, *terms)
        return value.masked_fill(impossible, -torch.inf)

    def replace_impossible(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """Return y with a usual value where it is impossible, and where that is."""
        impossible = torch.zeros_like(y, dtype=torch.bool)
        for faults, _ in self.refuses(y.detach()):
            impossible |= faults
        usual = self.family.response(y.new_tensor(0.5)).detach()
        usual = self.warp.inverse(usual.round() if self.family.is_discrete else usual).detach()
        impossible &= ~y.isnan()  # A NaN is passed on, as by any density.
        return y.where(~impossible, usual), impossible

    def sample(self, g: Tensor, noise: Tensor) -> Tensor:
        if isinstance(self.family, Gaussian):
            return self.decode(self.family.sample(g, noise, tame=bool(self.warp.name)))
        return self.decode(self.family.sample(g, noise))

    def moments(self, mean: Tensor, variance: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mean and the variance of y under g ~ N(mean, variance)."""
        family, warp = self
        if isinstance(family, Poisson) and warp.limits != UNLIMITED:
            return self._limited_counts(mean, variance, noise)
        if warp.is_identity or not isinstance(family, Gaussian):
            return family.moments(mean, variance, noise)
        log_weights, noises = family.scales(noise, tame=True)
        mean, variance = torch.broadcast_tensors(mean, variance + noises)
        weights = log_weights.exp()
        first = (weights * expect(warp.inverse, mean, variance, FINE)).sum(0)
        spreads = expect(lambda g: (warp.inverse(g) - first).square(), mean, variance, FINE)
        return first.clamp(*warp.limits), (weights * spreads).sum(0)

    def _limited_counts(
        self, mean: Tensor, variance: Tensor, noise: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Sum the probabilities of counts up to the ceiling or, without one, up to the floor."""
        low, high = max(self.warp.limits[0], 0), self.warp.limits[1]
        capped = high < math.inf
        start, stop = (low, high) if capped else (0, low)
        steps = np.geomspace(1, stop - start + 1, _COUNT_CELLS).round() - 1
        ends = along_first(start + np.unique(steps), mean)
        middle, side = (ends[:-1] + ends[1:] - 1).div(2).floor(), mean.new_tensor(2.0 * capped - 1)
        tail = self.family.marginal_log_tail(middle + capped, side, mean, variance, noise).exp()
        first, second = ((ends**power).diff(dim=0).mul(tail).sum(0) for power in (1, 2))
        base, spread = (low, 0.0) if capped else self.family.moments(mean, variance, noise)
        return base + first, (spread + base**2 + second - (base + first) ** 2).clamp_min(0)


def _where_censored(
    exact: Tensor, function: Any, u: Tensor, side: Tensor | None, *rest: Tensor
) -> Tensor:
    """Put `function` of the censored values alone, which are dear, in their place in `exact`."""
    if side is None or not side.any():
        return exact
    exact, side, u, *others = torch.broadcast_tensors(exact, side, u, *rest)
    chosen = side != 0
    values = function(u[chosen], side[chosen].to(u), *(part[chosen] for part in others))
    return exact.masked_scatter(chosen, values)
