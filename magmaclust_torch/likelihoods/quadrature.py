"""Integrals over one latent value. Nodes lie along a new first axis."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

Function = Callable[[Tensor], Tensor]
Rule = tuple[np.ndarray, np.ndarray]


def _normalised(nodes: np.ndarray, weights: np.ndarray) -> Rule:
    return nodes, weights / weights.sum()


_EVEN = np.linspace(-9, 9, 181)
HERMITE = _normalised(*np.polynomial.hermite_e.hermegauss(15))
"""For a log likelihood, which is smooth on the scale of its posterior."""
FINE = _normalised(_EVEN, np.exp(-(_EVEN**2) / 2))
"""For what has a kink at a limit, or grows like an exponential."""

_PANEL = np.polynomial.legendre.leggauss(4)
# Where panels end, in standard deviations: a Gaussian is gone by 8, an exponential tail by 40.
_GAUSSIAN_ENDS = np.array([1, 2, 3.5, 5.5, 8])
_EXPONENTIAL_ENDS = np.array([1, 2, 3.5, 6, 10, 20, 40])


def along_first(values: np.ndarray, like: Tensor) -> Tensor:
    """Return `values` (Q,) as (Q, 1, ..., 1), to broadcast against `like`."""
    shaped = torch.from_numpy(values.reshape(-1, *[1] * like.ndim))
    return shaped.to(like.device, non_blocking=True)


def expect(function: Function, mean: Tensor, variance: Tensor, rule: Rule = HERMITE) -> Tensor:
    """Return the expectation of `function` under N(mean, variance), elementwise."""
    nodes, weights = (along_first(part, mean) for part in rule)
    return torch.tensordot(weights.flatten(), function(mean.addcmul(variance.sqrt(), nodes)), 1)


def expected_slopes(score: Function, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """Return the slopes of `expect` in the mean and the variance, given the function's own."""
    (nodes, weights), std = (along_first(part, mean) for part in HERMITE), variance.sqrt()
    terms = weights * score(mean.addcmul(std, nodes))
    return terms.sum(0), (terms * (nodes / 2)).sum(0) / std


def interpolate(knots: np.ndarray, values: Tensor, slopes: Tensor, x: Tensor) -> Tensor:
    """Evaluate the cubic Hermite spline on even `knots` (Q,) at x; beyond them it is a line."""
    step, rise = knots[1] - knots[0], values.diff()
    left, right = step * slopes[:-1], step * slopes[1:]
    table = torch.stack(
        [values[:-1], left, 3 * rise - 2 * left - right, left + right - 2 * rise], 1
    )
    place = (x - knots[0]) / step
    cell = place.detach().nan_to_num().clamp(0, len(knots) - 2).long()
    inside = (place := place - cell).clamp(0, 1)
    a, b, c, d = table.index_select(0, cell.flatten()).T.unflatten(1, x.shape or (1,))
    return a.addcmul(b, place).addcmul(c.addcmul(d, inside), inside.square()).view(x.shape)


def log_integral(
    log_function: Function, mean: Tensor, variance: Tensor, peak: Tensor, width: Tensor
) -> Tensor:
    """Integrate a product of two factors, either of which may be far the narrower.

    One changes on the scale of N(mean, variance); the other has this `peak` and `width`.
    """
    mean, variance, peak, width = (
        part.detach() for part in torch.broadcast_tensors(mean, variance, peak, width)
    )
    ends = [
        centre + scale * along_first(np.r_[-steps, 0, steps], mean)
        for centre, scale, steps in (
            (mean, variance.sqrt(), _GAUSSIAN_ENDS),
            (peak, width, _EXPONENTIAL_ENDS),
        )
    ]
    return _over_panels(log_function, torch.cat(ends).sort(0).values)


def log_tail(log_density: Function, start: Tensor, step: Tensor) -> Tensor:
    """Integrate a density from `start` in the direction of `step`, on whose scale it decays."""
    ends = along_first(np.r_[0, 0.5, _EXPONENTIAL_ENDS], start)
    return _over_panels(lambda u: log_density(start + step * u), ends) + step.abs().log()


def _over_panels(log_function: Function, ends: Tensor) -> Tensor:
    nodes, weights = (along_first(part, ends) for part in _PANEL)
    half = ends.diff(dim=0) / 2
    points = (ends[:-1] + half * (1 + nodes)).flatten(0, 1)
    log_weights = (half * weights).clamp_min(1e-300).log().flatten(0, 1)
    return (log_function(points) + log_weights).logsumexp(0)
