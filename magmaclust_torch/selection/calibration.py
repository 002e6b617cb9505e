"""Widening intervals that held-out individuals show to be too narrow."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy.optimize import bisect

from ..metrics import Matched

_LEVEL = 0.95  # The level at which intervals are reported.
_WIDEST = 100.0  # A model that needs more is not worth mending.


def variance_scale(forecasts: Sequence[Matched]) -> float:
    """Return the factor on the variances with which 95% intervals cover 95% of the targets.

    Intervals are never narrowed: those that cover too much mostly make room for rare, large errors.
    """

    def excess(log_scale: float) -> float:
        return _coverage(forecasts, math.exp(log_scale)) - _LEVEL

    if excess(0.0) >= 0:
        return 1.0
    if excess(math.log(_WIDEST)) < 0:
        return _WIDEST
    return math.exp(bisect(excess, 0.0, math.log(_WIDEST), xtol=1e-3))


def _coverage(forecasts: Sequence[Matched], scale: float) -> float:
    """Return the share of an individual's targets inside its intervals, on average."""
    shares = [
        np.bincount(fold.targets.owner, fold.widened(scale).covered(_LEVEL)) / fold.targets.lengths
        for fold in forecasts
    ]
    return float(np.concatenate(shares).mean())
