"""Raw parameters that suit any optimiser in any units.

A positive value is held as a logarithm. Once a fit has started, a raw value is the distance from
that start, so a step or a weight decay means the same whatever the data's units.
"""

from __future__ import annotations

import math
from typing import Any

import torch
from gpytorch.constraints import Interval
from torch import Tensor

# As under GPyTorch's softplus, a raw 0 stands for log 2. So before the start a raw 0 always means
# "never set", and a user who sets a value to 1 is not mistaken for one who did not.
_INITIAL = math.log(2)


class Anchored(Interval):
    """Any real number, as `origin + unit * raw`."""

    origin: Tensor
    unit: Tensor

    def __init__(self, lower_bound: float = -math.inf) -> None:
        super().__init__(lower_bound, math.inf, _exp, _log)
        self.register_buffer("origin", torch.zeros(()))
        self.register_buffer("unit", torch.ones(()))

    def transform(self, tensor: Tensor) -> Tensor:
        return self.origin.addcmul(tensor, self.unit)

    def inverse_transform(self, transformed_tensor: Tensor) -> Tensor:
        return (transformed_tensor - self.origin) / self.unit

    def absolute(self, raw: Tensor) -> Tensor:
        """Return what `raw` would be with the origin at 0 and a unit of 1."""
        return Anchored.transform(self, raw)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        # Before format 4, raw values were absolute.
        plain = {"origin": torch.zeros_like(self.origin), "unit": torch.ones_like(self.unit)}
        is_whole = f"{prefix}lower_bound" in state_dict  # Or else only parameters are loaded.
        defaults = {prefix + name: value for name, value in plain.items() if is_whole}
        super()._load_from_state_dict(defaults | state_dict, prefix, *args)


class Logarithm(Anchored):
    """A number above `lower_bound`, whose excess has an anchored logarithm. Its `unit` is 1."""

    def transform(self, tensor: Tensor) -> Tensor:
        return self.lower_bound.add((self.origin + tensor).exp(), alpha=_INITIAL)

    def inverse_transform(self, transformed_tensor: Tensor) -> Tensor:
        return super().inverse_transform(_log(transformed_tensor - self.lower_bound))


def positive() -> Logarithm:
    return Logarithm(0.0)


# Pickles of earlier releases name these two.
def _exp(raw: Tensor) -> Tensor:
    return _INITIAL * raw.exp()


def _log(value: Tensor) -> Tensor:
    return (value / _INITIAL).log()
