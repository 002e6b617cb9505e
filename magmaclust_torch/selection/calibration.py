"""Widening intervals that held-out individuals show to be too narrow."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
from scipy.optimize import brentq

from ..metrics import Matched

_LEVEL = 0.95  # The level at which intervals are reported.
_WIDEST = 100.0  # A model that needs more is not worth mending.
_BODY = (0.5, 0.8)  # The levels by which the centre of a forecast is judged.
_MOST_UNCERTAINTY = 0.25  # Four degrees of freedom.
# The hyper-parameters have seen the held-out individuals. In trials with honest refits, that hid
# about these logarithms of the variance and of the misses, times parameters per individual.
_HIDDEN_VARIANCE, _HIDDEN_MISSES, _MOST_PER_INDIVIDUAL = 0.4, 0.8, 0.8


def variance_scale(
    forecasts: Sequence[Matched], level: float = _LEVEL, variance_uncertainty: float = 0.0
) -> float:
    """Return the factor on the variances with which intervals cover their `level` of the targets.

    Intervals are never narrowed: those that cover too much mostly make room for rare, large errors.
    """
    return math.exp(
        _least(
            lambda s: _coverage(forecasts, math.exp(s), variance_uncertainty, level) - level,
            math.log(_WIDEST),
        )
    )


def calibrate(
    forecasts: Sequence[Matched], parameters_per_individual: float
) -> tuple[float, float]:
    """Return a `variance_scale` for the centre, and then its uncertainty for the tails."""
    load = min(parameters_per_individual, _MOST_PER_INDIVIDUAL)
    scale = math.prod(variance_scale(forecasts, level) for level in _BODY) ** (1 / len(_BODY))
    scale = min(scale, variance_scale(forecasts)) * math.exp(_HIDDEN_VARIANCE * load)
    level = 1 - (1 - _LEVEL) * math.exp(-_HIDDEN_MISSES * load)
    variance_uncertainty = _least(
        lambda d: _coverage(forecasts, scale, d, level) - level, _MOST_UNCERTAINTY
    )
    return max(scale, variance_scale(forecasts, _LEVEL, variance_uncertainty)), variance_uncertainty


def _least(excess: Callable[[float], float], most: float) -> float:
    """Return where an increasing function reaches zero, between 0 and `most`."""
    excess = cache(excess)
    if excess(0.0) >= 0:
        return 0.0
    return most if excess(most) < 0 else brentq(excess, 0.0, most, xtol=0.01)


def _coverage(
    forecasts: Sequence[Matched], scale: float, variance_uncertainty: float, level: float
) -> float:
    """Return the share of an individual's targets inside its intervals, on average."""
    shares = [
        np.bincount(fold.targets.owner, fold.widened(scale, variance_uncertainty).covered(level))
        / fold.targets.lengths
        for fold in forecasts
    ]
    return float(np.concatenate(shares).mean())
