"""The Gaussian density, and the moments of a mixture."""

from __future__ import annotations

import math

from torch import Tensor

LOG_2PI = math.log(2 * math.pi)


def log_density(log_det: Tensor, squares: Tensor, count: Tensor | int) -> Tensor:
    """Return log N(y; m, C) from log|C|, (y - m)' C^-1 (y - m) and the length of y, all (...)."""
    return (log_det + squares).add(count, alpha=LOG_2PI) * -0.5


def log_normal(x: Tensor, mean: Tensor, variance: Tensor, spread: Tensor | None = None) -> Tensor:
    """Return log N(x; mean, variance), or its expectation if the mean has a `spread`."""
    squares = (x - mean).square()
    return log_density(
        variance.log(), (squares if spread is None else squares + spread) / variance, 1
    )


def pool_moments(weights: Tensor, means: Tensor, variances: Tensor) -> tuple[Tensor, Tensor]:
    """Map a mixture's components (K, ...) to its mean and its variance (...)."""
    mean = (weights * means).sum(0)
    return mean, (weights * (variances + (means - mean).square())).sum(0)
