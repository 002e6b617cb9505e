"""Inverting many distribution functions at once."""

from __future__ import annotations

from collections.abc import Callable

import torch
from scipy.special import ndtri
from torch import Tensor

_CLOSE = 1e-10  # In standard normal units of the probability.
_SECANTS, _MOST_STEPS = 8, 120

Cdf = Callable[[Tensor, Tensor], Tensor]
"""Maps values (r,) of the distributions at some rows (r,) to the probability of those or below."""


def find_quantile(cdf: Cdf, p: float, low: Tensor, high: Tensor, is_discrete: bool) -> Tensor:
    """Return (R,) the least values whose `cdf` is at least `p`, on the host.

    They are at most `high`, and at least `low`; whole numbers are above it, and it is -1 or more.
    """
    low, high = low.clone(), high.clone()
    if is_discrete:
        while len(rows := (high - low > 1).nonzero()[:, 0]):
            # Halving on a log scale finds a count of any size in few steps.
            a, b = low[rows], high[rows]
            middle = (((a + 2) * (b + 2)).sqrt() - 2).round().clamp(a + 1, b - 1)
            enough = cdf(middle, rows) >= p
            low[rows], high[rows] = a.where(enough, middle), middle.where(enough, b)
        return high + 0.0  # Rounding may have left a zero negative.

    def excess(values: Tensor, rows: Tensor) -> Tensor:
        """On this scale, a distribution function is nearly a line."""
        return torch.special.ndtri(cdf(values, rows).clamp(1e-300, 1 - 1e-16)) - ndtri(p)

    if not len(rows := (high > low).nonzero()[:, 0]):
        return high
    a, b = low[rows], high[rows]
    at_a, at_b, width = excess(a, rows), excess(b, rows), b - a
    # At a jump, such as a limit's, the quantile is the bracket's end that has enough.
    high[rows], is_open = a.where(at_a >= 0, b), (at_a < 0) & (at_b > _CLOSE)
    # Anderson and Bjorck's false position, in which b is the latest point. Halving makes sure.
    for step in range(_MOST_STEPS):
        if not is_open.all():
            rows, a, b, at_a, at_b, width = (v[is_open] for v in (rows, a, b, at_a, at_b, width))
        if not len(rows):
            break
        middle = b.lerp(a, 0.5 if step >= _SECANTS and step % 2 else at_b / (at_b - at_a))
        crosses = ((value := excess(middle, rows)) > 0) != (at_b > 0)
        shrink = 1 - value / at_b
        a, at_a = b.where(crosses, a), at_b.where(crosses, at_a * shrink.where(shrink > 0, 0.5))
        b, at_b, is_near = middle, value, value.abs() <= _CLOSE
        high[rows] = b.where(is_near | (value > 0), a)
        is_open = ~is_near & ((b - a).abs() > 1e-14 * (width + b.abs()))
    return high
