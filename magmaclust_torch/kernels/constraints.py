"""Positive parameters on a log scale, which suits any optimiser in any units."""

from __future__ import annotations

import math

from gpytorch.constraints import GreaterThan, Positive
from torch import Tensor

# As under GPyTorch's softplus, a raw 0 stands for log 2. So a raw 0 always means "never set",
# and a user who sets a value to 1 is not mistaken for one who did not.
_INITIAL = math.log(2)


def positive() -> Positive:
    """Return a constraint whose raw parameter is a logarithm."""
    return Positive(_exp, _log)


def greater_than(bound: float) -> GreaterThan:
    """Return a constraint whose raw parameter is the logarithm of the excess over `bound`."""
    return GreaterThan(bound, _exp, _log)


def _exp(raw: Tensor) -> Tensor:
    return _INITIAL * raw.exp()


def _log(value: Tensor) -> Tensor:
    return (value / _INITIAL).log()
